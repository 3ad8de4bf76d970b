import { LRUCache } from 'lru-cache';
import { within } from '../lib/async/deadline.ts';
import { type Digest, isDigest } from '../lib/oci/digest.ts';
import { asRegistryError, RegistryError } from '../lib/oci/errors.ts';
import type { Descriptor, Manifest } from '../lib/oci/manifest.ts';
import { formatRepository } from '../lib/oci/reference.ts';
import type { BlobStream, ByteRange, ImageSource } from '../lib/oci/repository.ts';
import type { Pull } from '../lib/oci/server/pull.ts';
import { HEDGE_DELAY_MS } from '../lib/upstream/breaker.ts';
import type { Upstreams } from '../lib/upstream/upstreams.ts';
import { type Access, type Pass, resolveTag } from './access/access.ts';
import type { Identities } from './access/identity.ts';
import type { Inquiries, Question } from './access/inquiries.ts';
import type { Blobs } from './content/blobs.ts';
import type { Fills } from './content/fills.ts';
import type { Manifests } from './content/manifests.ts';
import type { GcRoots } from './gc/roots.ts';
import type { MetadataIndex } from './metadata/metadata-index.ts';
import { storedReferrers, storedTags } from './records/images.ts';

interface Dependencies {
  readonly access: Access;
  readonly identities: Identities;
  readonly inquiries: Inquiries;
  readonly upstreams: Upstreams;
  readonly metadata: MetadataIndex;
  readonly manifests: Manifests;
  readonly blobs: Blobs;
  readonly fills: Fills;
  readonly gcRoots: GcRoots;
}

/** The longest that the proxy and the handler repeat an answer without coming back here. */
const LONGEST_REPEAT_MS = 1000;
/** A runtime resolves a tag and then asks for its digest. Within this time, that is no sign of a pinned digest. */
const TAG_THEN_DIGEST_MS = 60_000;

/** What a client's pull means for the cache: the access check, the choice of source, and the fill that it sets off. */
export class Pulls {
  readonly #deps: Dependencies;
  readonly #justResolved = new LRUCache<string, true>({ max: 20_000, ttl: TAG_THEN_DIGEST_MS });

  constructor(deps: Dependencies) {
    this.#deps = deps;
  }

  readonly open = (pull: Pull): ImageSource => ({
    // The manifest is needed for the fill, so a HEAD fetches it too, and so never disagrees with a GET.
    resolve: (tagOrDigest) => this.#orOnceRead(pull, () => this.#manifest(pull, tagOrDigest)),
    manifest: (tagOrDigest) => this.#orOnceRead(pull, () => this.#manifest(pull, tagOrDigest)),
    blobSize: (digest) => this.#orOnceRead(pull, () => this.#blobSize(pull, digest)),
    blob: (digest, call) => this.#orOnceRead(pull, () => this.#blob(pull, digest, call?.range)),
    tags: () => this.#tags(pull),
    referrers: (digest) => this.#referrers(pull, digest),
  });

  /** A pull does not wait long for its record, but when upstream fails it too, the record is all that is left. */
  async #orOnceRead<T>({ route }: Pull, serve: () => Promise<T>): Promise<T> {
    const started = performance.now();
    try {
      return await serve();
    } catch (error) {
      const { reason, cause } = asRegistryError(error);
      const refusedByUpstream = reason === 'LoginRefused' && !(cause instanceof RegistryError);
      if (refusedByUpstream || !(await this.#deps.metadata.catchUp(route.name, started))) throw error;
      return serve();
    }
  }

  #admit(pull: Pull, question: Question): Promise<Pass> {
    const { access, identities } = this.#deps;
    const { name } = pull.route;
    pull.result = 'miss';
    return access.admit(name, identities.of(name, pull.credential ? [pull.credential] : []), question);
  }

  async #manifest(pull: Pull, tagOrDigest: string): Promise<Manifest> {
    const { metadata, fills, gcRoots, manifests } = this.#deps;
    const started = performance.now();
    const pass = await this.#admit(pull, { kind: 'manifest', tagOrDigest });
    const rootManifest = isDigest(tagOrDigest)
      ? await manifests.get(pass, tagOrDigest)
      : await this.#byTag(pass, tagOrDigest, started);
    if (!isDigest(tagOrDigest)) this.#justResolved.set(`${formatRepository(pass.name)}@${rootManifest.digest}`, true);

    const fill = {
      name: pass.name,
      rootManifest,
      tagOrDigest: this.#rootFor(pull, tagOrDigest, rootManifest),
      platforms: gcRoots.platforms(),
    };
    const record = metadata.of(pass.name);
    const stored = isDigest(tagOrDigest)
      ? record.manifests.has(tagOrDigest)
      : record.roots.get(tagOrDigest)?.digest === rootManifest.digest;
    if (stored) {
      pull.result = 'hit';
      const tagFreshMs = isDigest(tagOrDigest)
        ? LONGEST_REPEAT_MS
        : (pass.inquiry?.freshUntil ?? 0) - performance.now();
      pull.freshMs = Math.max(0, Math.min(LONGEST_REPEAT_MS, pass.freshMs, tagFreshMs));
      metadata.touch(pass.name, tagOrDigest);
    }
    if (!fills.isDone(fill)) void fills.start(pass, fill);
    return rootManifest;
  }

  /** Where upstream says that the tag points. On any failure, or when that takes too long, the stored image. */
  async #byTag(pass: Pass, tag: string, started: number): Promise<Manifest> {
    const { metadata, manifests, fills } = this.#deps;
    const stored = metadata.of(pass.name).roots.get(tag)?.digest;
    if (!stored) return manifests.get(pass, (await resolveTag(pass, tag)).digest);

    const current = (await pass.inquiry?.promptly())?.descriptor?.digest;
    if (!current || current === stored) return manifests.get(pass, stored);
    const moved = manifests.get(pass, current);
    const rootManifest = await within(
      Math.max(0, started + HEDGE_DELAY_MS - performance.now()),
      moved.catch(() => undefined),
      undefined,
    );
    if (rootManifest && !fills.hasFailed(pass.name, current)) return rootManifest;
    if (rootManifest)
      void fills.start(pass, {
        name: pass.name,
        rootManifest,
        tagOrDigest: tag,
        platforms: this.#deps.gcRoots.platforms(),
      });
    return manifests.get(pass, stored).catch(() => moved);
  }

  /** A digest is kept under its own name unless it is only a step in the pull of something else. */
  #rootFor({ route: { name }, method }: Pull, tagOrDigest: string, rootManifest: Manifest): string | undefined {
    if (!isDigest(tagOrDigest)) return tagOrDigest;
    const record = this.#deps.metadata.of(name);
    const root = record.roots.get(tagOrDigest);
    if (root && !root.superseded) return tagOrDigest;
    if (rootManifest.subject && record.manifests.has(rootManifest.subject.digest)) return undefined;
    // containerd begins the pull of a pinned digest with a HEAD, and GETs all else.
    if (method === 'HEAD') return tagOrDigest;
    const isStep =
      this.#deps.manifests.roleOf(name, tagOrDigest) === 'child' ||
      this.#justResolved.has(`${formatRepository(name)}@${tagOrDigest}`);
    return isStep ? undefined : tagOrDigest;
  }

  async #blobSize(pull: Pull, digest: Digest): Promise<number | undefined> {
    const { size, hit } = await this.#deps.blobs.size(
      await this.#admit(pull, this.#about(pull, digest)),
      digest,
      pull.signal,
    );
    if (hit) pull.result = 'hit';
    return size;
  }

  async #blob(pull: Pull, digest: Digest, range: ByteRange | undefined): Promise<BlobStream> {
    const blob = await this.#deps.blobs.read(
      await this.#admit(pull, this.#about(pull, digest)),
      digest,
      range,
      pull.signal,
    );
    if (blob.hit) pull.result = 'hit';
    pull.intact = blob.intact;
    return blob;
  }

  /** Registries are at their most exact about manifests, so access is asked about one where there is one. */
  #about({ route: { name } }: Pull, blob?: Digest): Question {
    return this.#deps.inquiries.witness(name) ?? (blob ? { kind: 'blob', tagOrDigest: blob } : { kind: 'tags' });
  }

  async #tags(pull: Pull): Promise<string[]> {
    const pass = await this.#admit(pull, this.#about(pull));
    return this.#listed(pull, storedTags(this.#deps.metadata.of(pass.name)), () => pass.upstream.tags(pull));
  }

  async #referrers(pull: Pull, digest: Digest): Promise<Descriptor[]> {
    const pass = await this.#admit(pull, this.#about(pull));
    const record = this.#deps.metadata.of(pass.name);
    const stored = record.manifests.has(digest) ? storedReferrers(record, digest) : undefined;
    return this.#listed(pull, stored, () => pass.upstream.referrers(digest, pull));
  }

  /** Upstream's list if it comes promptly, and else what is stored, if anything is. */
  async #listed<T>(pull: Pull, stored: T[] | undefined, ask: () => Promise<T[]>): Promise<T[]> {
    if (!stored) return ask();
    const { hedgeDelayMs } = this.#deps.upstreams.breaker(pull.route.name.registry);
    const listed = await within(
      hedgeDelayMs,
      ask().catch(() => undefined),
      undefined,
    );
    if (!listed) pull.result = 'hit';
    return listed ?? stored;
  }
}

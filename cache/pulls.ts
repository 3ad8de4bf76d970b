import { LRUCache } from 'lru-cache';
import { type Digest, isDigest } from '../lib/oci/digest.ts';
import { asRegistryError, ListTooLongError, RegistryError } from '../lib/oci/errors.ts';
import type { Descriptor, Manifest } from '../lib/oci/manifest.ts';
import { formatRepository, type RepositoryName } from '../lib/oci/reference.ts';
import type { BlobStream, ByteRange } from '../lib/oci/repository.ts';
import type { Pull, PullSource, Redirect } from '../lib/oci/server/pull.ts';
import type { Route } from '../lib/oci/server/route.ts';
import type { Upstreams } from '../lib/upstream/upstreams.ts';
import type { Access } from './access/access.ts';
import { type Authorization, resolveUpstream } from './access/authorization.ts';
import type { Identities } from './access/identity.ts';
import type { AccessRequest } from './access/request.ts';
import { namespaceWithLogin } from './access/salvaged.ts';
import type { Blobs } from './content/blobs.ts';
import type { Fills } from './content/fills.ts';
import type { Manifests } from './content/manifests.ts';
import type { Tags } from './content/tags.ts';
import { failureOf } from './control/images.ts';
import type { GcRoots } from './gc/roots.ts';
import { isComplete } from './record.ts';
import { storedReferrers, storedTags } from './records/images.ts';
import type { MetadataIndex } from './records/metadata-index.ts';
import { storedDigestOf } from './records/visibility.ts';
import type { BlobCopies } from './replicas/blob-copies.ts';
import type { Peers } from './replicas/peers.ts';
import type { Redirects } from './replicas/redirects.ts';
import type { StoredPullListener } from './status/outage-pulls.ts';

interface Dependencies {
  readonly access: Access;
  readonly upstreams: Upstreams;
  readonly identities: Identities;
  readonly metadata: MetadataIndex;
  readonly manifests: Manifests;
  readonly tags: Tags;
  readonly blobs: Blobs;
  readonly redirects: Redirects;
  readonly copies: BlobCopies;
  readonly peers: Peers;
  readonly fills: Fills;
  readonly gcRoots: GcRoots;
  readonly onStoredPull: StoredPullListener;
  /** The repository that a request's path stands for. */
  readonly nameOf: (route: Route) => RepositoryName | Promise<RepositoryName>;
}

/** The longest that the proxy and the handler repeat a response without coming back here. */
const LONGEST_REPEAT_MS = 1000;
/** A runtime resolves a tag and then asks for its digest. Within this time, that is no sign of a pinned digest. */
const TAG_THEN_DIGEST_MS = 60_000;

/** Serves a client's requests: it authorizes each, chooses its source, and starts the fill that it calls for. */
export class Pulls {
  readonly #deps: Dependencies;
  readonly #justResolved = new LRUCache<string, true>({ max: 20_000, ttl: TAG_THEN_DIGEST_MS });

  constructor(deps: Dependencies) {
    this.#deps = deps;
  }

  readonly open = async (pull: Pull): Promise<PullSource> => {
    const name = await this.#deps.nameOf(pull.route);
    const serve = <T>(request: () => Promise<T>): Promise<T> => this.#serve(pull, name, request);
    return {
      // The fill needs the manifest, so a HEAD fetches it too, and therefore never disagrees with a GET.
      resolve: (tagOrDigest) =>
        serve(() => (pull.dryRun ? this.#dryRun(pull, name, tagOrDigest) : this.#manifest(pull, name, tagOrDigest))),
      manifest: (tagOrDigest) => serve(() => this.#manifest(pull, name, tagOrDigest)),
      blobSize: (digest) => serve(() => this.#blobSize(pull, name, digest)),
      blob: (digest, options) => serve(() => this.#blob(pull, name, digest, options?.range)),
      redirect: (digest, range) => serve(() => this.#redirect(pull, name, digest, range)),
      tags: () => serve(() => this.#tags(pull, name)),
      referrers: (digest) => serve(() => this.#referrers(pull, name, digest)),
    };
  };

  /** A request does not wait long for a slow store to give its record. If upstream then fails, it waits and retries. */
  async #serve<T>(pull: Pull, name: RepositoryName, request: () => Promise<T>): Promise<T> {
    const started = performance.now();
    try {
      return await request();
    } catch (error) {
      if (await this.#deps.metadata.catchUp(name, started)) return request();
      if (!pull.credential && asRegistryError(error).reason === 'NotFound')
        pull.tryCredential = this.#deps.access.mayNeedCredential(name);
      throw error;
    }
  }

  async #authorize(pull: Pull, name: RepositoryName, request: AccessRequest): Promise<Authorization> {
    const { access, identities, metadata, upstreams } = this.#deps;
    if (request.kind === 'manifest') upstreams.assertAllowed(name, request.tagOrDigest);
    const options = { dryRun: pull.dryRun };
    pull.result = 'miss';
    const namespace = identities.namespaceOf(pull.credential);
    if (namespace) return access.authorizeNamespace(name, namespace, request, options);
    const credentials = identities.of(name, pull.credential ? [pull.credential] : []);
    const owner = await namespaceWithLogin(metadata.of(name), credentials[0], request);
    if (!owner) return access.authorize(name, credentials, request, options);

    const asOwner = (): Promise<Authorization> => access.authorizeNamespace(name, owner, request, options);
    if (request.kind !== 'manifest' || isDigest(request.tagOrDigest)) return asOwner();
    // Upstream may give this credential a newer image. If it refuses it, it may still give one to the node's own.
    return access
      .authorize(name, credentials, request, options)
      .catch((error: unknown) => (failureOf(error).reason === 'LoginRefused' ? Promise.reject(error) : asOwner()));
  }

  async #manifest(pull: Pull, name: RepositoryName, tagOrDigest: string): Promise<Manifest> {
    const { access, metadata, fills, gcRoots, manifests, tags } = this.#deps;
    // containerd begins the pull of a pinned digest with a HEAD, and GETs all else.
    const listed = pull.method === 'GET' && isDigest(tagOrDigest) && this.#isListed(name, tagOrDigest);
    const authorization = await this.#authorize(pull, name, { kind: 'manifest', tagOrDigest, listed });
    const { manifest, rateLimited } = isDigest(tagOrDigest)
      ? { manifest: await manifests.get(authorization, tagOrDigest), rateLimited: false }
      : await tags.get(authorization, tagOrDigest);
    if (!isDigest(tagOrDigest)) {
      this.#justResolved.set(`${formatRepository(name)}@${manifest.digest}`, true);
      // The tag may have moved, which only a credential could find out.
      pull.tryCredential = !pull.credential && (rateLimited || access.mayNeedCredential(name));
    }

    const record = metadata.of(name);
    if (storedDigestOf(record, tagOrDigest, authorization.seesFrom) === manifest.digest) {
      const probeFreshMs =
        (authorization.probe?.freshUntil ?? (listed ? Number.POSITIVE_INFINITY : 0)) - performance.now();
      pull.result = 'hit';
      pull.freshMs = Math.max(0, Math.min(LONGEST_REPEAT_MS, authorization.freshMs, probeFreshMs));
      metadata.touch(name, tagOrDigest);
      this.#deps.onStoredPull(pull, authorization, tagOrDigest, listed);
      // The public image of a tag that has since moved in private must not move the tag back.
      const current = record.roots.get(tagOrDigest)?.digest ?? manifest.digest;
      if (current !== manifest.digest && record.visibility !== 'public') return manifest;
    }
    const root = this.#rootFor(name, tagOrDigest, manifest, listed);
    fills.ensure(authorization, { name, rootManifest: manifest, tagOrDigest: root, platforms: gcRoots.platforms() });
    return manifest;
  }

  /** Answers as a pull's first request would be answered, with no GET upstream, since those count against a quota. */
  async #dryRun(pull: Pull, name: RepositoryName, tagOrDigest: string): Promise<Descriptor> {
    const authorization = await this.#authorize(pull, name, { kind: 'manifest', tagOrDigest });
    const { metadata, upstreams } = this.#deps;
    const record = metadata.of(name);
    const digest = storedDigestOf(record, tagOrDigest, authorization.seesFrom);
    const isServed = digest && isComplete(record, digest) && upstreams.allows(name, digest);
    const entry = isServed ? record.manifests.get(digest) : undefined;
    if (!digest || !entry) {
      const found = await resolveUpstream(authorization, tagOrDigest);
      upstreams.assertAllowed(name, found.digest);
      return found;
    }
    pull.result = 'hit';
    return { digest, mediaType: entry.mediaType, size: entry.size };
  }

  #isListed(name: RepositoryName, digest: Digest): boolean {
    return (
      this.#deps.manifests.roleOf(name, digest) === 'child' ||
      this.#justResolved.has(`${formatRepository(name)}@${digest}`)
    );
  }

  /** The name to store a manifest under. A digest that only continues another pull, or is a referrer, gets none. */
  #rootFor(name: RepositoryName, tagOrDigest: string, { subject }: Manifest, listed: boolean): string | undefined {
    const { roots, manifests } = this.#deps.metadata.of(name);
    const root = roots.get(tagOrDigest);
    if (!isDigest(tagOrDigest) || (root && !root.superseded)) return tagOrDigest;
    return listed || (subject && manifests.has(subject.digest)) ? undefined : tagOrDigest;
  }

  #authorizeBlob(pull: Pull, name: RepositoryName, digest: Digest): Promise<Authorization> {
    const listed = this.#deps.manifests.roleOf(name, digest) === 'blob';
    return this.#authorize(pull, name, { kind: 'blob', digest, listed });
  }

  async #blobSize(pull: Pull, name: RepositoryName, digest: Digest): Promise<number | undefined> {
    const { size, hit } = await this.#deps.blobs.size(
      await this.#authorizeBlob(pull, name, digest),
      digest,
      pull.signal,
    );
    if (hit) pull.result = 'hit';
    return size;
  }

  async #redirect(
    pull: Pull,
    name: RepositoryName,
    digest: Digest,
    range: ByteRange | undefined,
  ): Promise<Redirect | undefined> {
    if (!this.#deps.redirects.arePossible) return undefined;
    return this.#deps.redirects.find(await this.#authorizeBlob(pull, name, digest), digest, range, pull);
  }

  async #blob(pull: Pull, name: RepositoryName, digest: Digest, range: ByteRange | undefined): Promise<BlobStream> {
    const { peers, copies, blobs } = this.#deps;
    const owner = pull.owner && peers.connectionTo(pull.owner);
    if (owner) return copies.read(pull, name, digest, range, owner);
    const blob = await blobs.read(await this.#authorizeBlob(pull, name, digest), digest, range, pull.signal);
    if (blob.hit) pull.result = 'hit';
    pull.intact = blob.intact;
    return blob;
  }

  async #tags(pull: Pull, name: RepositoryName): Promise<string[]> {
    const { upstream, seesFrom } = await this.#authorize(pull, name, { kind: 'tags' });
    const stored = (): string[] | undefined => {
      const record = this.#deps.metadata.of(name);
      const visible = storedTags(record)?.filter((tag) => storedDigestOf(record, tag, seesFrom));
      return visible?.length ? visible : undefined;
    };
    // A stored tag that upstream has deleted can still be pulled.
    return [...new Set([...(await listOrStored(pull, upstream.tags(pull), stored)), ...(stored() ?? [])])];
  }

  async #referrers(pull: Pull, name: RepositoryName, digest: Digest): Promise<Descriptor[]> {
    const { upstream, seesFrom } = await this.#authorize(pull, name, { kind: 'referrers', digest });
    const stored = (): Descriptor[] | undefined => {
      const record = this.#deps.metadata.of(name);
      const isVisible = (each: Digest): boolean => !!storedDigestOf(record, each, seesFrom);
      return isVisible(digest) ? storedReferrers(record, digest).filter((each) => isVisible(each.digest)) : undefined;
    };
    // An empty list says that the image is unsigned, which an outage must not be taken to show.
    const known = (): Descriptor[] | undefined => {
      const part = stored();
      return part?.length || this.#deps.metadata.of(name).manifests.get(digest)?.searched ? part : undefined;
    };
    const listed = await listOrStored(pull, upstream.referrers(digest, pull), known);
    // A registry that has lost the image lists no referrers for it, and the stored ones are then all there are.
    return listed.length > 0 ? listed : (stored() ?? listed);
  }
}

/** Upstream's whole list, however long it takes. If upstream cannot give it, the stored part, if there is one. */
async function listOrStored<T>(pull: Pull, listing: Promise<T[]>, stored: () => T[] | undefined): Promise<T[]> {
  try {
    return await listing;
  } catch (error) {
    const part = error instanceof RegistryError && !(error instanceof ListTooLongError) ? stored() : undefined;
    if (!part) throw error;
    pull.result = 'hit';
    return part;
  }
}

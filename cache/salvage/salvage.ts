import { mapBounded } from '../../lib/base/concurrency.ts';
import { within } from '../../lib/base/deadline.ts';
import type { SalvageRequest, SalvageResult } from '../../lib/control/api.ts';
import { type Digest, isDigest } from '../../lib/oci/digest.ts';
import { DocumentBudget, type Share } from '../../lib/oci/document-budget.ts';
import { BlockedError, isPolicyRefusal, RegistryError, unlessMissing } from '../../lib/oci/errors.ts';
import { type Descriptor, isIndex, type Manifest } from '../../lib/oci/manifest.ts';
import { type Platform, parsePlatform } from '../../lib/oci/platform.ts';
import { parseReference, type Reference, type RepositoryName, tagOrDigestOf } from '../../lib/oci/reference.ts';
import type { Upstreams } from '../../lib/upstream/upstreams.ts';
import type { Access } from '../access/access.ts';
import { resolveUpstream } from '../access/authorization.ts';
import type { Identities, Identity } from '../access/identity.ts';
import { hashLogins, withoutProbe } from '../access/salvaged.ts';
import type { Blobs } from '../content/blobs.ts';
import { commitImage } from '../content/commit.ts';
import { planImage, wantedChildren } from '../content/plan.ts';
import type { StoredContent } from '../content/stored.ts';
import { failureOf, identitiesFor } from '../control/images.ts';
import { SlowCalls } from '../control/slow-calls.ts';
import type { Capacity } from '../gc/capacity.ts';
import { contentOf, isComplete, type ManifestEntry, type RepositoryRecord, storedBlobsOf } from '../record.ts';
import { type Edit, setEntry } from '../records/cells.ts';
import { setRoot, storedImage } from '../records/images.ts';
import type { MetadataIndex } from '../records/metadata-index.ts';
import { EVERYTHING, isSharable, setVisibility } from '../records/visibility.ts';
import type { StoreMonitor } from '../store/monitor.ts';
import type { Store } from '../store/store.ts';
import type { WriteBarrier } from '../store/write-barrier.ts';
import { Sources } from './sources.ts';

interface Dependencies {
  readonly access: Access;
  readonly identities: Identities;
  readonly upstreams: Upstreams;
  readonly metadata: MetadataIndex;
  readonly store: Store;
  readonly barrier: WriteBarrier;
  readonly stored: StoredContent;
  readonly blobs: Blobs;
  readonly capacity: Capacity;
  readonly monitor: StoreMonitor;
}

/** How long upstream may take to say whether it has an image. The fill that came before has waited longer. */
const UPSTREAM_WITHIN_MS = 5000;
const BLOBS_AT_ONCE = 4;
/** How many stored images, and how many tags, are tried as proof that a repository is public. */
const MAX_WITNESSES = 3;
const SILENT = new RegistryError('Unreachable', 'upstream does not answer');

/**
 * Stores an image that upstream does not give, under the digest that pods run. A node is trusted for that digest alone,
 * and only where neither upstream nor the store has another.
 */
export class Salvage {
  readonly #deps: Dependencies;
  readonly #manifestBudget = new DocumentBudget('of the images that are being taken from nodes');
  readonly #slowCalls = new SlowCalls<SalvageResult>();

  constructor(deps: Dependencies) {
    this.#deps = deps;
  }

  readonly call = async (request: SalvageRequest): Promise<SalvageResult> => {
    const reference = parseReference(request.image);
    try {
      const result = await this.#slowCalls.answer(request, () => this.#salvage(reference, request));
      return result === 'late' ? { state: 'filling' } : result;
    } catch (error) {
      return { state: 'failed', failure: failureOf(error) };
    }
  };

  async #salvage(name: Reference, request: SalvageRequest): Promise<SalvageResult> {
    const { upstreams, metadata, monitor } = this.#deps;
    const { digest, namespaces } = request;
    const tagOrDigest = tagOrDigestOf(name);
    for (const each of [tagOrDigest, digest]) upstreams.assertAllowed(name, each);
    if (monitor.failure) throw monitor.failure;
    await metadata.refresh(name);
    if (!mayPoint(metadata.of(name), tagOrDigest, digest))
      throw new RegistryError('Rejected', `${request.image} already stands for another digest than ${digest}`);

    const credentials = identitiesFor(this.#deps, name, request);
    const approved = await this.#consultUpstream(name, credentials, digest);
    using sources = this.#sources(name, credentials, request);
    using share = this.#manifestBudget.share();
    const plan = await findComplete(sources, digest, request.platforms.map(parsePlatform), share);
    if (!plan || !(await this.#download(name, digest, plan, sources)))
      return { state: 'incomplete', survey: sources.survey };

    const owners = (request.owners ?? []).flatMap(({ namespace, credentials: own }) =>
      this.#deps.identities.of(name, own).map((who) => ({ namespace, who })),
    );
    const logins = await hashLogins(metadata.of(name), owners);
    const salvaged = approved ? undefined : { nodes: [...sources.usedNodes].sort(), namespaces, logins };
    metadata.change(name, keep(metadata.of(name), tagOrDigest, digest, salvaged));
    await metadata.saveNow(name);
    const stored = storedImage(metadata.of(name), tagOrDigest);
    return stored ? { state: 'stored', stored } : { state: 'filling' };
  }

  /**
   * Throws if upstream has another image under the name, or may have one, or blocks it. Otherwise it says whether
   * upstream gives the digest. If it does not, the repository is closed unless upstream shows it to be public.
   */
  async #consultUpstream(name: Reference, credentials: readonly Identity[], digest: Digest): Promise<boolean> {
    const { metadata } = this.#deps;
    const current = await this.#resolve(name, credentials, tagOrDigestOf(name));
    if (current === digest) return true;
    if (typeof current === 'string') throw new RegistryError('Rejected', `upstream has ${current} under this name`);
    const { reason } = failureOf(current);
    if (current instanceof BlockedError || isPolicyRefusal(current) || reason === 'RateLimited') throw current;

    const answers = reason === 'NotFound' || reason === 'LoginRefused' || reason === 'Rejected';
    if (answers && !name.digest && (await this.#resolve(name, credentials, digest)) === digest) return true;
    // While upstream is down, its last answer stands.
    const isPublic = answers ? await this.#servesAnyone(name) : metadata.of(name).visibility === 'public';
    if (!isPublic) metadata.change(name, setVisibility(metadata.of(name), 'private'));
    return false;
  }

  /** Asks upstream as a pull would, so that its answer is recorded. It gives the digest or the failure. */
  #resolve(name: RepositoryName, credentials: readonly Identity[], tagOrDigest: string): Promise<Digest | Error> {
    const resolving = this.#deps.access
      .authorize(name, credentials, { kind: 'manifest', tagOrDigest }, { background: true, refresh: true })
      .then((authorization) => resolveUpstream(authorization, tagOrDigest))
      .then(
        ({ digest }) => digest,
        (error: Error) => error,
      );
    return within(UPSTREAM_WITHIN_MS, resolving, SILENT);
  }

  /** Whether upstream gives an anonymous client any image of the repository. */
  async #servesAnyone(name: RepositoryName): Promise<boolean> {
    const { upstreams, metadata } = this.#deps;
    const origin = upstreams.open(name, [undefined], { mirrors: 'moved', optional: true });
    const tags = await origin.tags({ signal: AbortSignal.timeout(UPSTREAM_WITHIN_MS) }).catch(() => []);
    const stored = [...metadata.of(name).roots.values()].map(({ digest }) => digest);
    for (const witness of [...tags.slice(-MAX_WITNESSES), ...stored.slice(-MAX_WITNESSES)]) {
      if (typeof (await this.#resolve(name, [], witness)) === 'string') return true;
    }
    return false;
  }

  #sources(name: RepositoryName, credentials: readonly Identity[], { readers }: SalvageRequest): Sources {
    const { upstreams, metadata, stored } = this.#deps;
    const options = [...credentials.map(({ credential }) => credential), undefined];
    const registries = [upstreams.open(name, options, { mirrors: 'none' }), ...upstreams.openMirrors(name)];
    const held = {
      manifest: async (digest: Digest) =>
        metadata.of(name).manifests.has(digest) ? stored.manifest(name, digest) : undefined,
      // A manifest can name any digest, so another repository's private layer is not taken.
      hasBlob: (digest: Digest) =>
        metadata.of(name).blobs.has(digest) ||
        metadata.holdersOf(digest).some((holder) => holder.blobs.has(digest) && isSharable(holder, digest)),
    };
    return new Sources(held, registries, readers);
  }

  /** Stores an image's content with no name, and says whether every blob came intact. */
  async #download(name: RepositoryName, image: Digest, plan: readonly Manifest[], sources: Sources): Promise<boolean> {
    const { capacity, blobs, upstreams } = this.#deps;
    const origin = upstreams.open(name, [undefined], { mirrors: 'none', optional: true });
    using _ = await capacity.reserveImage(name, plan);
    const needed = new Map(plan.flatMap(storedBlobsOf).map((blob) => [blob.digest, blob]));
    const taken = await mapBounded(needed.values(), BLOBS_AT_ONCE, (blob) =>
      sources.takeBlob(blob.digest, (upstream) =>
        blobs.obtain({ ...withoutProbe(name, origin), upstream }, blob, image),
      ),
    );
    if (taken.includes(false)) return false;
    await commitImage(this.#deps, name, plan, undefined, { seesFrom: EVERYTHING });
    return true;
  }
}

/** Plans an image for those of the platforms whose parts can all be had. It is undefined if there is none. */
async function findComplete(
  sources: Sources,
  digest: Digest,
  platforms: readonly Platform[],
  share: Share,
): Promise<Manifest[] | undefined> {
  const root = await unlessMissing(sources.manifest(digest));
  if (!root) return undefined;
  // A node has only its own platform's manifest, so one that is missing rules out no other.
  const children: Descriptor[] = [];
  for (const child of wantedChildren(root, platforms))
    if (await unlessMissing(sources.manifest(child.digest))) children.push(child);
  const plan = await unlessMissing(
    planImage({ ...root, children }, platforms, (child) => sources.manifest(child), share),
  );

  const complete = new Map<Digest, Manifest>();
  for (const manifest of plan ?? []) {
    const found = await mapBounded(storedBlobsOf(manifest), BLOBS_AT_ONCE, (blob) =>
      sources.hasBlob(blob, blob.digest === manifest.config?.digest ? 'config' : 'layer'),
    );
    const hasImage = !isIndex(manifest) || manifest.children.some((child) => complete.has(child.digest));
    if (hasImage && !found.includes(false)) complete.set(manifest.digest, manifest);
  }
  return complete.has(digest) ? [...complete.set(digest, root).values()] : undefined;
}

/** A name may get a node's digest if the store has no other for it, or only one that came from a node too. */
function mayPoint({ roots, manifests }: RepositoryRecord, tagOrDigest: string, digest: Digest): boolean {
  const current = isDigest(tagOrDigest) ? tagOrDigest : (roots.get(tagOrDigest)?.digest ?? digest);
  return current === digest || (!isDigest(tagOrDigest) && manifests.get(current)?.salvaged !== undefined);
}

/** Names a stored image. One that the store already kept under any name stays open to the same clients as before. */
function keep(
  record: RepositoryRecord,
  tagOrDigest: string,
  digest: Digest,
  salvaged: ManifestEntry['salvaged'],
): Edit[] {
  const entry = record.manifests.get(digest);
  if (!entry || !isComplete(record, digest) || !mayPoint(record, tagOrDigest, digest)) return [];
  const kept = contentOf(
    record,
    Array.from(record.roots.values(), (root) => root.digest),
  );
  const mark = salvaged && !kept.has(digest) ? setEntry(record, 'manifests', digest, { ...entry, salvaged }) : [];
  return [...mark, ...setRoot(record, tagOrDigest, digest, Date.now())];
}

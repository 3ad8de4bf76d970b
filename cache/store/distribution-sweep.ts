/** Works out what a sweep of Distribution's storage deletes. It only reads. */
import { mapBounded } from '../../lib/base/concurrency.ts';
import { cachePath } from '../../lib/oci/cache-name.ts';
import { type Digest, isDigest } from '../../lib/oci/digest.ts';
import type { Manifest } from '../../lib/oci/manifest.ts';
import { emptyRecord, lists, type RepositoryRecord } from '../record.ts';
import { type ListedRepository, type Listing, tagsOf, targetOf } from './distribution-layout.ts';
import { manifestHolding, nameAt, STATE_PREFIX, UNREADABLE } from './distribution-state.ts';
import type { StoredObject } from './storage/storage.ts';

/** Asks Distribution for a manifest of one repository. */
type Read = (tagOrDigest: string) => Promise<Manifest | typeof UNREADABLE | undefined>;
export type ReadManifest = (path: string, tagOrDigest: string) => ReturnType<Read>;

/**
 * The objects to delete, in this order. No tag then names what is missing, and the links outlast the content, so that a
 * sweep which is cut short is finished by the next.
 */
export interface SweepPlan {
  readonly tags: StoredObject[];
  readonly content: StoredObject[];
  readonly links: StoredObject[];
}

const REPOSITORIES_AT_ONCE = 8;

/**
 * Repositories give up their links to what is dead in them, and content goes once no repository links it and no record
 * lists it. So what another repository or program uses is safe, whatever the records lack.
 */
export async function planSweep(
  listing: Listing,
  records: readonly RepositoryRecord[],
  read: ReadManifest,
  signal: AbortSignal,
): Promise<SweepPlan> {
  await assertComplete(listing, records, read);
  const byPath = new Map(records.map((record) => [cachePath(record), record]));
  const plan: SweepPlan = { tags: [], content: [], links: listing.leftovers.filter(({ recent }) => !recent) };
  const dropped = new Set(records.flatMap(({ garbage }) => [...garbage.keys()]));
  const used = new Set(records.flatMap(({ manifests, blobs }) => [...manifests.keys(), ...blobs.keys()]));

  const sweep = async ([path, repository]: [string, ListedRepository]): Promise<void> => {
    // A manifest that is stored, and that Distribution does not give, may name anything.
    const isStored = (digest: string): boolean =>
      isDigest(digest) && repository.manifests.has(digest) && listing.content.has(digest);
    const readHere: Read = async (tagOrDigest) =>
      (await read(path, tagOrDigest)) ?? (isStored(tagOrDigest) ? UNREADABLE : undefined);
    const isRecord = path.startsWith(STATE_PREFIX);
    const dead = isRecord
      ? await deadParts(listing, repository, readHere, dropped)
      : await deadImages(repository, byPath.get(path) ?? emptyRecordAt(path), readHere);
    for (const [digest, link] of [...repository.manifests, ...repository.layers]) {
      (dead.has(digest) ? dropped : used).add(digest);
      if (dead.has(digest)) plan.links.push(link);
    }
    if (isRecord || dead.size > 0) await planTags(plan, repository, dead, readHere);
  };
  await mapBounded(listing.repositories, REPOSITORIES_AT_ONCE, sweep, signal);

  // Content that nothing has a link to is from an upload that ended just before its last step.
  for (const [digest, object] of listing.content)
    if (!used.has(digest) && (dropped.has(digest) || !object.recent)) plan.content.push(object);
  return plan;
}

/** A listing that leaves out a manifest of Larder's own may leave out the links of others too. */
async function assertComplete(
  { repositories }: Listing,
  records: readonly RepositoryRecord[],
  read: ReadManifest,
): Promise<void> {
  for (const record of records) {
    const path = cachePath(record);
    for (const digest of record.manifests.keys()) {
      if (!repositories.get(path)?.manifests.has(digest) && (await read(path, digest)))
        throw new Error(`the storage's listing leaves out ${path}@${digest}`);
    }
  }
}

function emptyRecordAt(path: string): RepositoryRecord | undefined {
  const name = nameAt(path);
  return name && emptyRecord(name, '');
}

/** The record's garbage, and layers whose upload no manifest or record has followed, less what unknown manifests need. */
async function deadImages(
  { manifests, layers }: ListedRepository,
  record: RepositoryRecord | undefined,
  read: Read,
): Promise<Set<Digest>> {
  if (!record) return new Set();
  const garbage = new Set(record.garbage.keys().filter((digest) => !lists(record, digest)));
  const unknown = [...manifests.keys()].filter((digest) => !record.manifests.has(digest) && !garbage.has(digest));
  // Reading another program's manifests costs calls, so it is done only where Larder has dropped something.
  if (unknown.length > 0 && garbage.size === 0) return garbage;

  const named = new Set(record.manifests.values().flatMap(({ blobs, foreign = [] }) => [...blobs, ...foreign]));
  const loose = [...layers].flatMap(([digest, { recent }]) =>
    recent || lists(record, digest) || named.has(digest) ? [] : digest,
  );
  const needed = await neededBy(unknown, read);
  return needed ? garbage.union(new Set(loose)).difference(needed) : new Set();
}

/**
 * The old versions of a record's parts. Distribution removes only the link to a manifest that Larder deletes, so each
 * leaves a layer's link, from which that manifest can be worked out. It is added to `dropped`.
 */
async function deadParts(
  { content }: Listing,
  repository: ListedRepository,
  read: Read,
  dropped: Set<Digest>,
): Promise<Set<Digest>> {
  const live = new Set<Digest>();
  for (const tag of tagsOf(repository)) {
    const target = targetOf(repository, tag) ?? (await read(tag));
    if (target === UNREADABLE) return new Set();
    if (target) live.add(typeof target === 'string' ? target : target.digest);
  }
  const holders = new Map<Digest, Digest>();
  for (const digest of repository.layers.keys()) {
    const size = content.get(digest)?.size;
    if (size !== undefined) holders.set(manifestHolding({ digest, size }).digest, digest);
  }
  const needed = await neededBy(live.difference(holders), read);
  if (!needed) return new Set();
  for (const [manifest, layer] of holders) {
    if (live.has(manifest)) needed.add(manifest).add(layer);
    else dropped.add(manifest);
  }
  return new Set([...repository.manifests.keys(), ...repository.layers.keys(), ...holders.keys()]).difference(needed);
}

/** These manifests, and all that they lead to. The result is undefined if one of them cannot be understood. */
async function neededBy(roots: Iterable<Digest>, read: Read): Promise<Set<Digest> | undefined> {
  const [manifests, blobs] = [new Set(roots), new Set<Digest>()];
  // A set is iterated through what is added to it on the way.
  for (const digest of manifests) {
    const manifest = await read(digest);
    if (manifest === UNREADABLE) return undefined;
    for (const child of manifest?.children ?? []) manifests.add(child.digest);
    for (const blob of manifest?.blobs ?? []) blobs.add(blob.digest);
  }
  return manifests.union(blobs);
}

/** A tag goes with its manifest. One that stays forgets the manifests that are gone, so that a listing shows its target. */
async function planTags(
  plan: SweepPlan,
  { tags, manifests }: ListedRepository,
  dead: ReadonlySet<Digest>,
  read: Read,
): Promise<void> {
  // A tag that another program has just set can be in the listing without its manifest.
  const isGone = ([digest, { recent }]: [Digest, StoredObject]): boolean =>
    dead.has(digest) || !(recent || manifests.has(digest));
  for (const [tag, { current, history }] of tags) {
    const gone = [...history].filter(isGone).map(([, link]) => link);
    if (gone.length === 0) continue;
    const target = gone.length < history.size ? await read(tag) : undefined;
    if (target === UNREADABLE) continue;
    const stays = target !== undefined && !dead.has(target.digest);
    plan.links.push(...(stays ? gone : history.values()));
    if (current && !stays) plan.tags.push(current);
  }
}

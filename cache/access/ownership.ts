/**
 * A repository's name can pass to another owner, whom upstream approves as it did the last. So a credential opens the
 * private images that were stored before its first approval only if it shows that it belongs with them.
 */
import type { Digest } from '../../lib/oci/digest.ts';
import type { RepositoryName } from '../../lib/oci/reference.ts';
import type { Upstreams } from '../../lib/upstream/upstreams.ts';
import type { RepositoryRecord } from '../record.ts';
import type { MetadataIndex } from '../records/metadata-index.ts';
import { isPublicManifest } from '../records/visibility.ts';
import { ownerSinceFor, type Ties } from './decision.ts';
import { firstFound } from './follow-up.ts';
import { ownerSinceOfAccount } from './grants.ts';
import { ANONYMOUS, type Identity } from './identity.ts';
import type { AccessRecorder, Standing } from './recorder.ts';
import type { Witnesses } from './witnesses.ts';

interface Dependencies {
  readonly upstreams: Upstreams;
  readonly metadata: MetadataIndex;
  readonly recorder: AccessRecorder;
  readonly witnesses: Witnesses;
}

const MAX_IMAGES_TO_TRY = 3;
const NO_TIE = Number.POSITIVE_INFINITY;

/** The `ownerSince` of a stored private manifest. Any other proves nothing, since anyone could have pushed it. */
function ownerSinceOf(record: RepositoryRecord, digest: Digest): number {
  const entry = isPublicManifest(record, digest) ? undefined : record.manifests.get(digest);
  return entry ? (entry.ownerSince ?? 0) : NO_TIE;
}

/** Whether the record has a private manifest from before `ownerSince`. */
export function hasEarlierImages(record: RepositoryRecord, ownerSince: number): boolean {
  return ownerSince > 0 && record.manifests.keys().some((digest) => ownerSinceOf(record, digest) < ownerSince);
}

/** Finds a credential's ties, now that upstream has given it the manifest `given`. It asks upstream only while that could open more. */
export async function findTies(
  deps: Dependencies,
  name: RepositoryName,
  who: Identity,
  given: Digest,
  { ownerSince = NO_TIE, renewable, earlierOwners }: Standing,
): Promise<Ties> {
  const { upstreams, metadata } = deps;
  const record = (): RepositoryRecord => metadata.of(name);
  const ties = {
    nothingPrivate: ownerSince > 0 && !hasEarlierImages(record(), NO_TIE) && metadata.isKnown(name),
    account: ownerSince && Math.min(ownerSince, ownerSinceOfAccount(record(), who)),
    image: ownerSinceOf(record(), given),
    witness: NO_TIE,
  };
  const earliest = (): number => ownerSinceFor(ties, Date.now());
  if (earliest() === 0 || (!renewable && !earlierOwners)) return ties;

  const newestFirst = [...record().roots.values()].sort((a, b) => b.storedAt - a.storedAt).map(({ digest }) => digest);
  const earlier = [...new Set(newestFirst)].filter((digest) => ownerSinceOf(record(), digest) < earliest());
  const origin = upstreams.open(name, [who.credential], { mirrors: 'none' });
  const found = await firstFound(origin, earlier.slice(0, MAX_IMAGES_TO_TRY));
  if (found) ties.image = Math.min(ties.image, ownerSinceOf(record(), found.digest));

  if (hasEarlierImages(record(), earliest())) ties.witness = await findWitness(deps, name, who, given, earliest());
  return ties;
}

/** The earliest `ownerSince` below `before` of the other credentials that upstream still gives a manifest. */
async function findWitness(
  { recorder, witnesses }: Dependencies,
  name: RepositoryName,
  who: Identity,
  digest: Digest,
  before: number,
): Promise<number> {
  let earliest = NO_TIE;
  for (const { who: other } of witnesses.besides(name, who)) {
    const { granted, ownerSince = NO_TIE } = await recorder.read(name, other, {
      kind: 'manifest',
      tagOrDigest: digest,
    });
    const isApproved =
      granted && ownerSince < Math.min(before, earliest) && (await witnesses.gets(name, other, digest));
    // A repository that has just turned public approves any credential.
    if (isApproved && !(await witnesses.gets(name, ANONYMOUS, digest))) earliest = ownerSince;
  }
  return earliest;
}

/** Access to the images that were taken from nodes. No upstream can decide it, so it goes by namespace. */
import { within } from '../../lib/base/deadline.ts';
import { type Digest, isDigest } from '../../lib/oci/digest.ts';
import type { RepositoryName } from '../../lib/oci/reference.ts';
import type { ImageSource } from '../../lib/oci/repository.ts';
import { HEDGE_DELAY_MS } from '../../lib/upstream/breaker.ts';
import type { Upstreams } from '../../lib/upstream/upstreams.ts';
import { contentOf, type ManifestEntry, type RepositoryRecord } from '../record.ts';
import type { MetadataIndex } from '../records/metadata-index.ts';
import { EVERYTHING, storedDigestOf } from '../records/visibility.ts';
import type { Authorization } from './authorization.ts';
import { GrantKeys } from './grants.ts';
import type { Identity } from './identity.ts';
import type { AccessRequest } from './request.ts';

interface Dependencies {
  readonly metadata: MetadataIndex;
  readonly upstreams: Upstreams;
}

const loginKeys = new GrantKeys();

/** Whether a request is for an image that a namespace was running when it was taken from a node, or for a part of one. */
export function wasRunning(record: RepositoryRecord, namespace: string, request: AccessRequest): boolean {
  const images = record.manifests
    .entries()
    .flatMap(([image, { salvaged, blocked }]) => (salvaged?.namespaces.includes(namespace) && !blocked ? [image] : []));
  return isPartOf(record, images, request);
}

function isPartOf(record: RepositoryRecord, images: Iterable<Digest>, request: AccessRequest): boolean {
  if (request.kind !== 'manifest' && request.kind !== 'blob') return false;
  const digest = request.kind === 'blob' ? request.digest : storedDigestOf(record, request.tagOrDigest, EVERYTHING);
  return digest !== undefined && contentOf(record, images).has(digest);
}

/** Hashes the credentials that stand for the namespaces which were running an image. */
export async function hashLogins(
  record: RepositoryRecord,
  owners: readonly { readonly namespace: string; readonly who: Identity }[],
): Promise<NonNullable<ManifestEntry['salvaged']>['logins']> {
  const hashed = owners.map(async ({ namespace, who }) => [await loginKeys.of(record, who), namespace] as const);
  return owners.length > 0
    ? { salt: record.salt, namespaces: Object.fromEntries(await Promise.all(hashed)) }
    : undefined;
}

/** The namespace whose pods had this credential when the requested image was taken from a node. */
export async function namespaceWithLogin(
  record: RepositoryRecord,
  who: Identity | undefined,
  request: AccessRequest,
): Promise<string | undefined> {
  if (!who) return undefined;
  for (const [image, { salvaged }] of record.manifests) {
    const { logins } = salvaged ?? {};
    if (!logins || !isPartOf(record, [image], request)) continue;
    const namespace = logins.namespaces[await loginKeys.of({ ...record, salt: logins.salt }, who)];
    if (namespace && wasRunning(record, namespace, request)) return namespace;
  }
  return undefined;
}

/** Authorizes a request for what a namespace was running. Any other is left to `anonymous`. */
export async function authorizeNamespace(
  { metadata, upstreams }: Dependencies,
  { name, namespace, request }: { name: RepositoryName; namespace: string; request: AccessRequest },
  anonymous: () => Promise<Authorization>,
): Promise<Authorization> {
  upstreams.assertAllowed(name);
  await metadata.refresh(name);
  if (!wasRunning(metadata.of(name), namespace, request)) return anonymous();

  const own = withoutProbe(name, upstreams.open(name, [undefined], { mirrors: 'none' }));
  if (request.kind !== 'manifest' || isDigest(request.tagOrDigest)) return own;
  // A tag that upstream has again is upstream's.
  const current = anonymous().then(async (found) => ((await found.probe?.result)?.descriptor ? found : own));
  const allowed = await within(
    HEDGE_DELAY_MS,
    current.catch(() => own),
    own,
  );
  // The tag may have moved to a private image during that wait.
  return allowed !== own || wasRunning(metadata.of(name), namespace, request) ? allowed : anonymous();
}

/** An authorization that upstream had no part in. */
export function withoutProbe(name: RepositoryName, origin: ImageSource): Authorization {
  return { name, upstream: origin, origin, seesFrom: EVERYTHING, probe: undefined, freshMs: 0 };
}

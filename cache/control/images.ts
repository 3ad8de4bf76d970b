/** The calls of the control API that store an image, check it upstream, or say who may pull it. */
import { within } from '../../lib/base/deadline.ts';
import type {
  AccessReport,
  CheckResult,
  Failure,
  FillRequest,
  FillResult,
  ImageRequest,
} from '../../lib/control/api.ts';
import { type Digest, isDigest } from '../../lib/oci/digest.ts';
import { asRegistryError, RegistryError } from '../../lib/oci/errors.ts';
import { isIndex } from '../../lib/oci/manifest.ts';
import { formatPlatform, parsePlatform } from '../../lib/oci/platform.ts';
import { parseReference, type RepositoryName, tagOrDigestOf } from '../../lib/oci/reference.ts';
import type { Upstreams } from '../../lib/upstream/upstreams.ts';
import type { Access, OutageAccess } from '../access/access.ts';
import { type Authorization, resolveUpstream } from '../access/authorization.ts';
import { ANONYMOUS, type Identities, type Identity } from '../access/identity.ts';
import { namespaceWithLogin, wasRunning } from '../access/salvaged.ts';
import type { Fills } from '../content/fills.ts';
import type { Manifests } from '../content/manifests.ts';
import { wantedChildren } from '../content/plan.ts';
import type { StoredContent } from '../content/stored.ts';
import type { GcRoots } from '../gc/roots.ts';
import { isComplete } from '../record.ts';
import { storedImage } from '../records/images.ts';
import type { MetadataIndex } from '../records/metadata-index.ts';
import { EVERYTHING, storedDigestOf } from '../records/visibility.ts';
import type { StoreMonitor } from '../store/monitor.ts';
import { StoreError } from '../store/store.ts';
import { SlowCalls } from './slow-calls.ts';

interface Dependencies {
  readonly access: Access;
  readonly identities: Identities;
  readonly upstreams: Upstreams;
  readonly metadata: MetadataIndex;
  readonly stored: StoredContent;
  readonly manifests: Manifests;
  readonly fills: Fills;
  readonly gcRoots: GcRoots;
  readonly monitor: StoreMonitor;
}

export interface ImageCalls {
  readonly fill: (request: FillRequest) => Promise<FillResult>;
  readonly check: (request: ImageRequest) => Promise<CheckResult>;
  readonly access: (request: ImageRequest) => Promise<AccessReport>;
}

/** A check answers without waiting longer for upstream to approve the remaining credentials. */
const PREAUTHORIZE_WITHIN_MS = 5000;

export function imageCalls(deps: Dependencies): ImageCalls {
  const slowCalls = new SlowCalls<unknown>();
  return {
    fill: (request) => fill(deps, request, slowCalls),
    check: (request) => check(deps, request),
    access: (request) => reportAccess(deps, request),
  };
}

/**
 * Gives the identities to try for the operator: the request's credentials and every cluster-wide one. A grant to a
 * cluster-wide credential helps only those who hold its scoped token.
 */
export function identitiesFor(
  { identities }: Pick<Dependencies, 'identities'>,
  name: RepositoryName,
  { logins = [] }: ImageRequest,
): Identity[] {
  const all = [...identities.of(name, logins), ...identities.shared(name)];
  return [...new Map(all.map((identity) => [identity.key, identity])).values()];
}

async function fill(deps: Dependencies, request: FillRequest, slowCalls: SlowCalls<unknown>): Promise<FillResult> {
  const reference = parseReference(request.image);
  if (request.tentative) deps.upstreams.doubt(reference.registry);
  else deps.upstreams.confirm(reference.registry);
  const stored = (): FillResult['stored'] => storedImage(deps.metadata.of(reference), tagOrDigestOf(reference));
  try {
    // A part may be found damaged just as a fill that was under way ends. A second fill then fetches it.
    const start = (): Promise<unknown> => complete(deps, request).then(async () => stored() ?? complete(deps, request));
    const late = (await slowCalls.answer(request, start)) === 'late';
    const image = stored();
    return image && !late ? { state: 'stored', stored: image } : { state: 'filling', stored: image };
  } catch (error) {
    return { state: 'failed', stored: stored(), failure: failureOf(error) };
  }
}

async function complete(deps: Dependencies, request: FillRequest): Promise<void> {
  const { access, metadata, gcRoots, fills, manifests, monitor } = deps;
  const name = parseReference(request.image);
  const tagOrDigest = tagOrDigestOf(name);
  const { refresh } = request;
  const credentials = identitiesFor(deps, name, request);
  const platforms = gcRoots.platforms(request.platforms?.map(parsePlatform));
  const preauthorize = (): Promise<void> =>
    within(PREAUTHORIZE_WITHIN_MS, access.preauthorize(name, credentials, tagOrDigest), undefined);
  deps.upstreams.assertAllowed(name, tagOrDigest);
  if (monitor.failure) throw monitor.failure;

  await metadata.refresh(name);
  const known = refresh ? undefined : storedDigestOf(metadata.of(name), tagOrDigest, EVERYTHING);
  const storedManifest = known && (await deps.stored.manifest(name, known).catch(() => undefined));
  const isDone = storedManifest && fills.isDone({ name, rootManifest: storedManifest, tagOrDigest, platforms });
  if (isDone && isComplete(metadata.of(name), storedManifest.digest)) return preauthorize();

  const options = { background: true, refresh };
  const authorization = await access.authorize(name, credentials, { kind: 'manifest', tagOrDigest }, options);
  const digest = await currentDigest(authorization, tagOrDigest, known);
  const wanted = { name, rootManifest: await manifests.get(authorization, digest), tagOrDigest, platforms };
  if (fills.isDone(wanted)) fills.attach(authorization, wanted.rootManifest);
  else await fills.start(authorization, wanted);
  await preauthorize();
  if (isIndex(wanted.rootManifest) && wantedChildren(wanted.rootManifest, platforms).length === 0) {
    throw new RegistryError(
      'NotFound',
      `${request.image} has no image for ${platforms.map(formatPlatform).join(', ')}`,
    );
  }
}

/** Gives the digest that upstream has for a tag. If upstream has none, it gives `known`, whose parts may still be there. */
async function currentDigest(
  authorization: Authorization,
  tagOrDigest: string,
  known: Digest | undefined,
): Promise<Digest> {
  try {
    return isDigest(tagOrDigest) ? tagOrDigest : (await resolveUpstream(authorization, tagOrDigest)).digest;
  } catch (error) {
    if (known) return known;
    throw error;
  }
}

async function check(deps: Dependencies, request: ImageRequest): Promise<CheckResult> {
  const { access, upstreams, fills } = deps;
  const name = parseReference(request.image);
  const tagOrDigest = tagOrDigestOf(name);
  const credentials = identitiesFor(deps, name, request);
  upstreams.confirm(name.registry);
  const options = { background: true, refresh: true };
  let found: { digest: Digest } | { failure: Failure };
  try {
    const authorization = await access.authorize(name, credentials, { kind: 'manifest', tagOrDigest }, options);
    const { digest } = await resolveUpstream(authorization, tagOrDigest);
    const isStored = deps.metadata.of(name).manifests.has(digest);
    const stored = isStored && (await deps.manifests.get(authorization, digest).catch(() => undefined));
    if (stored) fills.attach(authorization, stored);
    found = { digest };
  } catch (error) {
    found = { failure: failureOf(error) };
  }
  // A credential can earn its grant by another image, and keeps it in an outage by being in use.
  if ('digest' in found || !['LoginRefused', 'Forbidden'].includes(found.failure.reason))
    await within(PREAUTHORIZE_WITHIN_MS, access.preauthorize(name, credentials, tagOrDigest), undefined);
  return { ...found, quota: upstreams.quota(name.registry) };
}

async function reportAccess(deps: Dependencies, { image, logins = [] }: ImageRequest): Promise<AccessReport> {
  const { access, identities, metadata } = deps;
  const name = parseReference(image);
  await metadata.refresh(name);
  const inOutage = (who: Identity | undefined): Promise<OutageAccess> =>
    access.inOutage(name, tagOrDigestOf(name), who);
  const [anonymous, own] = await Promise.all([
    inOutage(ANONYMOUS),
    Promise.all(
      logins.map(async (credential): Promise<OutageAccess> => {
        const [record, [who]] = [metadata.of(name), identities.of(name, [credential])];
        const request = { kind: 'manifest', tagOrDigest: tagOrDigestOf(name) } as const;
        const namespace = identities.namespaceOf(credential) ?? (await namespaceWithLogin(record, who, request));
        return namespace ? { allowed: wasRunning(record, namespace, request) } : inOutage(who);
      }),
    ),
  ]);
  const all = [anonymous, ...own];
  const until = Math.min(...all.map((each) => each.until ?? Number.POSITIVE_INFINITY));
  return {
    anonymous: anonymous.allowed,
    logins: own.map(({ allowed }) => allowed),
    blocked: all.find(({ blocked }) => blocked)?.blocked,
    until: Number.isFinite(until) ? new Date(until).toISOString() : undefined,
  };
}

export function failureOf(error: unknown): Failure {
  if (error instanceof StoreError) return { reason: error.reason, message: error.message };
  const failure = asRegistryError(error);
  // A client is refused when its credential cannot be checked. The operator is told why it could not be.
  const { reason, message } =
    failure.reason === 'LoginRefused' && failure.cause instanceof RegistryError ? failure.cause : failure;
  return { reason, message };
}

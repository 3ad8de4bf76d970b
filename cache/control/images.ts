/** The calls of the control API that store an image or check it upstream. */
import { within } from '../../lib/async/deadline.ts';
import type { CheckResult, Failure, FillRequest, FillResult, ImageRequest } from '../../lib/control/api.ts';
import { type Digest, isDigest } from '../../lib/oci/digest.ts';
import { asRegistryError, RegistryError } from '../../lib/oci/errors.ts';
import { isIndex } from '../../lib/oci/manifest.ts';
import { formatPlatform, parsePlatform } from '../../lib/oci/platform.ts';
import { parseReference, type RepositoryName, tagOrDigestOf } from '../../lib/oci/reference.ts';
import type { Tasks } from '../../lib/service/tasks.ts';
import type { Upstreams } from '../../lib/upstream/upstreams.ts';
import { type Access, type Pass, resolveTag } from '../access/access.ts';
import type { Identities, Identity } from '../access/identity.ts';
import type { Fills } from '../content/fills.ts';
import type { Manifests } from '../content/manifests.ts';
import { wantedChildren } from '../content/plan.ts';
import type { StoredContent } from '../content/stored.ts';
import type { GcRoots } from '../gc/roots.ts';
import type { MetadataIndex } from '../metadata/metadata-index.ts';
import { storedImage } from '../records/images.ts';
import { isComplete } from '../records/record.ts';
import type { StoreMonitor } from '../store/monitor.ts';
import { StoreError } from '../store/store.ts';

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
  readonly tasks: Tasks;
}

export interface ImageCalls {
  readonly fill: (request: FillRequest) => Promise<FillResult>;
  readonly check: (request: ImageRequest) => Promise<CheckResult>;
}

const ANSWER_WITHIN_MS = 20_000;

export function imageCalls(deps: Dependencies): ImageCalls {
  return { fill: (request) => fill(deps, request), check: (request) => check(deps, request) };
}

/** The operator may use every cluster-wide credential. A grant to one helps only those who hold its scoped token. */
function identitiesFor({ identities }: Dependencies, name: RepositoryName, { logins = [] }: ImageRequest): Identity[] {
  const all = [...identities.of(name, logins), ...identities.shared(name)];
  return [...new Map(all.map((identity) => [identity.key, identity])).values()];
}

async function fill(deps: Dependencies, request: FillRequest): Promise<FillResult> {
  const reference = parseReference(request.image);
  const stored = (): FillResult['stored'] => storedImage(deps.metadata.of(reference), tagOrDigestOf(reference));
  try {
    // A part may be found damaged just as a fill that was under way ends. A second fill then fetches it.
    const filled = complete(deps, request).then(async () => stored() ?? complete(deps, request));
    const late = (await within(ANSWER_WITHIN_MS, filled, 'late')) === 'late';
    const image = stored();
    return image && !late ? { state: 'stored', stored: image } : { state: 'filling', stored: image };
  } catch (error) {
    return { state: 'failed', stored: stored(), failure: failureOf(error) };
  }
}

async function complete(deps: Dependencies, request: FillRequest): Promise<void> {
  const { access, metadata, gcRoots, fills, manifests, monitor, tasks } = deps;
  const name = parseReference(request.image);
  const tagOrDigest = tagOrDigestOf(name);
  const question = { kind: 'manifest', tagOrDigest } as const;
  const logins = identitiesFor(deps, name, request);
  const platforms = gcRoots.platforms(request.platforms?.map(parsePlatform));
  if (monitor.failure) throw monitor.failure;

  await metadata.refresh(name);
  const known = isDigest(tagOrDigest) ? tagOrDigest : metadata.of(name).roots.get(tagOrDigest)?.digest;
  const storedManifest =
    known && !request.refresh ? await deps.stored.manifest(name, known).catch(() => undefined) : undefined;
  const isDone = storedManifest && fills.isDone({ name, rootManifest: storedManifest, tagOrDigest, platforms });
  if (isDone && isComplete(metadata.of(name), storedManifest.digest)) return access.enrol(name, logins, question);

  const pass = await access.admit(name, logins, question, request.refresh);
  const digest = await currentDigest(pass, tagOrDigest, request.refresh ? undefined : known);
  const wanted = { name, rootManifest: await manifests.get(pass, digest), tagOrDigest, platforms };
  if (fills.isDone(wanted)) void tasks.run((signal) => fills.attach(pass, digest, signal));
  else await fills.start(pass, wanted);
  await access.enrol(name, logins, question);
  if (isIndex(wanted.rootManifest) && wantedChildren(wanted.rootManifest, platforms).length === 0) {
    throw new RegistryError(
      'NotFound',
      `${request.image} has no image for ${platforms.map(formatPlatform).join(', ')}`,
    );
  }
}

/** Upstream or a mirror may still have the missing parts of a tag that is gone, so `known` stands in for that. */
async function currentDigest(pass: Pass, tagOrDigest: string, known: Digest | undefined): Promise<Digest> {
  try {
    return isDigest(tagOrDigest) ? tagOrDigest : (await resolveTag(pass, tagOrDigest)).digest;
  } catch (error) {
    if (known) return known;
    throw error;
  }
}

async function check(deps: Dependencies, request: ImageRequest): Promise<CheckResult> {
  const { access, upstreams } = deps;
  const name = parseReference(request.image);
  const tagOrDigest = tagOrDigestOf(name);
  const logins = identitiesFor(deps, name, request);
  const question = { kind: 'manifest', tagOrDigest } as const;
  try {
    const { digest } = await resolveTag(await access.admit(name, logins, question, true), tagOrDigest);
    await access.enrol(name, logins, question);
    return { digest, quota: upstreams.quota(name.registry) };
  } catch (error) {
    return { failure: failureOf(error), quota: upstreams.quota(name.registry) };
  }
}

function failureOf(error: unknown): Failure {
  if (error instanceof StoreError) return { reason: error.reason, message: error.message };
  const failure = asRegistryError(error);
  // A client is refused when its credential cannot be checked. The operator is told why it could not be.
  const { reason, message } =
    failure.reason === 'LoginRefused' && failure.cause instanceof RegistryError ? failure.cause : failure;
  return { reason, message };
}

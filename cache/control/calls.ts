import { within } from '../../lib/async/deadline.ts';
import type {
  CallName,
  CheckResult,
  Failure,
  FillRequest,
  FillResult,
  ImageRequest,
  RequestOf,
  ResponseOf,
} from '../../lib/control/api.ts';
import { type Digest, isDigest } from '../../lib/oci/digest.ts';
import { asRegistryError, RegistryError } from '../../lib/oci/errors.ts';
import { isIndex } from '../../lib/oci/manifest.ts';
import { formatPlatform, parsePlatform } from '../../lib/oci/platform.ts';
import { parseReference, type RepositoryName, tagOrDigestOf } from '../../lib/oci/reference.ts';
import type { Pass } from '../access/access.ts';
import type { Identity } from '../access/identity.ts';
import { storedImage, storedImages } from '../catalog/images.ts';
import { isWhole } from '../catalog/record.ts';
import { wantedChildren } from '../content/plan.ts';
import type { CacheParts } from '../parts.ts';
import { resolveTag } from '../pulls.ts';
import { statusOf } from '../status.ts';
import { StoreError } from '../store/store.ts';

export type Calls = {
  readonly [Name in CallName]: (request: RequestOf<Name>) => ResponseOf<Name> | Promise<ResponseOf<Name>>;
};

const ANSWER_WITHIN_MS = 20_000;

/** What each call of the control API does. */
export function controlCalls(parts: CacheParts): Calls {
  const { catalog, claims, collector, pauses, peers, monitor } = parts;
  return {
    fill: (request) => fill(parts, request),
    check: (request) => check(parts, request),
    async images({ among }) {
      if (among) await peers.takeOverAmong(among);
      if (!catalog.complete)
        throw monitor.failure ?? new StoreError('StoreUnavailable', 'the records have not been read yet');
      return { images: catalog.all().flatMap(storedImages) };
    },
    async remove({ image }) {
      const reference = parseReference(image);
      await catalog.refresh(reference);
      const tagOrDigest = tagOrDigestOf(reference);
      if (catalog.of(reference).roots.has(tagOrDigest))
        catalog.change(reference, `root ${tagOrDigest}`, ({ roots }) => void roots.delete(tagOrDigest));
      return {};
    },
    publish({ repository }) {
      catalog.change(parseReference(repository), 'visibility', (record) => {
        record.visibility = 'declared';
      });
      return {};
    },
    needs(needs) {
      claims.setNeeds(needs);
      return {};
    },
    collect: ({ trigger }) => collector.collect(trigger),
    async pause({ by, forMs }) {
      await (forMs > 0 ? pauses.hold(by, forMs) : pauses.release(by));
      return { holds: claims.holds };
    },
    greet({ from }) {
      peers.greetedBy(from);
      return { collecting: collector.running };
    },
    status: () => statusOf(parts),
  };
}

/** The operator may use every cluster-wide credential. A grant to one helps only those who hold its scoped token. */
function identitiesFor({ identities }: CacheParts, name: RepositoryName, { logins = [] }: ImageRequest): Identity[] {
  const all = [...identities.of(name, logins), ...identities.shared(name)];
  return [...new Map(all.map((identity) => [identity.key, identity])).values()];
}

async function fill(parts: CacheParts, request: FillRequest): Promise<FillResult> {
  const reference = parseReference(request.image);
  const stored = (): FillResult['stored'] => storedImage(parts.catalog.of(reference), tagOrDigestOf(reference));
  try {
    // A part may be found damaged just as a fill that was under way ends. A second fill then fetches it.
    const filled = complete(parts, request).then(async () => stored() ?? complete(parts, request));
    const late = (await within(ANSWER_WITHIN_MS, filled, 'late')) === 'late';
    const image = stored();
    return image && !late ? { state: 'stored', stored: image } : { state: 'filling', stored: image };
  } catch (error) {
    return { state: 'failed', stored: stored(), failure: failureOf(error) };
  }
}

async function complete(parts: CacheParts, request: FillRequest): Promise<void> {
  const { access, catalog, claims, fills, manifests, monitor, tasks } = parts;
  const name = parseReference(request.image);
  const tagOrDigest = tagOrDigestOf(name);
  const question = { kind: 'manifest', tagOrDigest } as const;
  const logins = identitiesFor(parts, name, request);
  const platforms = claims.platforms(request.platforms?.map(parsePlatform));
  if (monitor.failure) throw monitor.failure;

  await catalog.refresh(name);
  const known = isDigest(tagOrDigest) ? tagOrDigest : catalog.of(name).roots.get(tagOrDigest)?.digest;
  const storedTop =
    known && !request.refresh ? await parts.stored.manifest(name, known).catch(() => undefined) : undefined;
  const isDone = storedTop && fills.isDone({ name, top: storedTop, tagOrDigest, platforms });
  if (isDone && isWhole(catalog.of(name), storedTop.digest)) return access.enrol(name, logins, question);

  const pass = await access.admit(name, logins, question, request.refresh);
  const digest = await currentDigest(pass, tagOrDigest, request.refresh ? undefined : known);
  const wanted = { name, top: await manifests.get(pass, digest), tagOrDigest, platforms };
  if (fills.isDone(wanted)) void tasks.run((signal) => fills.attach(pass, digest, signal));
  else await fills.start(pass, wanted);
  await access.enrol(name, logins, question);
  if (isIndex(wanted.top) && wantedChildren(wanted.top, platforms).length === 0) {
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

async function check(parts: CacheParts, request: ImageRequest): Promise<CheckResult> {
  const { access, upstreams } = parts;
  const name = parseReference(request.image);
  const tagOrDigest = tagOrDigestOf(name);
  const logins = identitiesFor(parts, name, request);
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

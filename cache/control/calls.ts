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
import { within } from '../../lib/oci/abort.ts';
import { isDigest } from '../../lib/oci/digest.ts';
import { asRegistryError, RegistryError } from '../../lib/oci/errors.ts';
import { formatPlatform, parsePlatform } from '../../lib/oci/platform.ts';
import { parseReference, type RepositoryName, selectorOf } from '../../lib/oci/reference.ts';
import type { Identity } from '../access/identity.ts';
import { storedImage, storedImages } from '../catalog/images.ts';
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
  const { catalog, claims, collector, peers, monitor } = parts;
  return {
    fill: (request) => fill(parts, request),
    check: (request) => check(parts, request),
    images() {
      if (!catalog.complete)
        throw monitor.failure ?? new StoreError('StoreUnavailable', 'the records have not been read yet');
      return { images: catalog.all().flatMap(storedImages) };
    },
    async remove({ image }) {
      const reference = parseReference(image);
      await catalog.refresh(reference);
      const selector = selectorOf(reference);
      if (catalog.of(reference).roots.has(selector))
        catalog.change(reference, `root ${selector}`, ({ roots }) => void roots.delete(selector));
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
    async pause({ forMs }) {
      await peers.pauseFor(forMs);
      return {};
    },
    status: () => statusOf(parts),
  };
}

/** The operator may use every cluster-wide login. A grant to one helps only those who hold its voucher. */
function identitiesFor({ identities }: CacheParts, name: RepositoryName, { logins = [] }: ImageRequest): Identity[] {
  const all = [...identities.of(name, logins), ...identities.shared(name)];
  return [...new Map(all.map((identity) => [identity.key, identity])).values()];
}

async function fill(parts: CacheParts, request: FillRequest): Promise<FillResult> {
  const reference = parseReference(request.image);
  const stored = (): FillResult['stored'] => storedImage(parts.catalog.of(reference), selectorOf(reference));
  try {
    const filled = await within(ANSWER_WITHIN_MS, complete(parts, request), 'late');
    const image = stored();
    if (filled === 'late') return { state: 'filling', stored: image };
    if (image) return { state: 'stored', stored: image };
    throw new RegistryError('NotFound', `${request.image} has no image for ${filled}`);
  } catch (error) {
    return { state: 'failed', stored: stored(), failure: failureOf(error) };
  }
}

/** Gives the platforms that it filled for. */
async function complete(parts: CacheParts, request: FillRequest): Promise<string> {
  const { access, catalog, claims, fills, manifests, monitor, tasks } = parts;
  const name = parseReference(request.image);
  const selector = selectorOf(name);
  const question = { kind: 'manifest', selector } as const;
  const logins = identitiesFor(parts, name, request);
  const platforms = claims.platforms(request.platforms?.map(parsePlatform));
  const names = platforms.map(formatPlatform).join(', ');
  if (monitor.failure) throw monitor.failure;

  await catalog.refresh(name);
  const known = isDigest(selector) ? selector : catalog.of(name).roots.get(selector)?.digest;
  const storedTop =
    known && !request.refresh ? await parts.stored.manifest(name, known).catch(() => undefined) : undefined;
  if (storedTop && fills.isDone({ name, top: storedTop, selector, platforms })) {
    await access.enrol(name, logins, question);
    return names;
  }

  const pass = await access.admit(name, logins, question, request.refresh);
  const digest = isDigest(selector)
    ? selector
    : await resolveTag(pass, selector).then(
        (current) => current.digest,
        (error: unknown) => {
          // A mirror or upstream may still have the missing parts of a tag that is gone.
          if (!known || request.refresh) throw error;
          return known;
        },
      );
  const wanted = { name, top: await manifests.get(pass, digest), selector, platforms };
  if (fills.isDone(wanted)) void tasks.run((signal) => fills.attach(pass, digest, signal));
  else await fills.start(pass, wanted);
  await access.enrol(name, logins, question);
  return names;
}

async function check(parts: CacheParts, request: ImageRequest): Promise<CheckResult> {
  const { access, upstreams } = parts;
  const name = parseReference(request.image);
  const selector = selectorOf(name);
  const logins = identitiesFor(parts, name, request);
  const question = { kind: 'manifest', selector } as const;
  try {
    const { digest } = await resolveTag(await access.admit(name, logins, question, true), selector);
    await access.enrol(name, logins, question);
    return { digest, quota: upstreams.quota(name.registry) };
  } catch (error) {
    return { failure: failureOf(error), quota: upstreams.quota(name.registry) };
  }
}

function failureOf(error: unknown): Failure {
  if (error instanceof StoreError) return { reason: error.reason, message: error.message };
  const failure = asRegistryError(error);
  // A client is refused when its login cannot be checked. The operator is told why it could not be.
  const { reason, message } =
    failure.reason === 'LoginRefused' && failure.cause instanceof RegistryError ? failure.cause : failure;
  return { reason, message };
}

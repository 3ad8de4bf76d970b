import { type CachedImage, PREVIOUS_REVISION } from '../../crds/cachedimage.ts';
import { isReady } from '../../lib/kube/readiness.ts';
import type { Event } from '../../lib/kube/resources.ts';
import { isAllowed } from '../../lib/oci/name-pattern.ts';
import { parseReference } from '../../lib/oci/reference.ts';
import { awaitsSalvage, type Cause, cause, notStored, riskIn } from './causes.ts';
import { type CacheAnswer, type Installation, rewrites } from './installation.ts';
import { copiesOf, lastCopyOf } from './last-copies.ts';
import type { Route } from './route.ts';

/** One pod's or workload's use of an image. */
export interface Use extends Route {
  /** `Kind/namespace/name`. */
  readonly user: string;
  /** Whether a container has started from the image, which shows that the user can pull it. */
  readonly started?: boolean;
}

/**
 * Whether a new pod with this image would start while its registry is down. An image whose namespaces fare differently
 * has a cover for each outcome.
 */
export interface Cover extends Partial<Cause> {
  readonly image: string;
  /** `leftOut` means that someone chose not to cache the image, or that an outage would change nothing for its users. */
  readonly state: 'safe' | 'atRisk' | 'leftOut';
  readonly users: readonly string[];
  /** How many stores hold it. */
  readonly copies: number;
  /** Whether it is stored, and upstream does not give it. */
  readonly lastCopy: boolean;
}

type Verdict = Pick<Cover, 'state' | keyof Cause> & { readonly uses: readonly Use[] };

export interface Evidence {
  readonly installation: Installation;
  readonly cache: CacheAnswer;
  readonly cachedImages: readonly CachedImage[];
  readonly pulls: readonly Event[];
}

/** The reasons for skipping a pod that its owner did not choose. */
const UNWANTED = new Set(['PullSecret', 'NodeIdentity', 'RecreateLoop', 'AdmissionPolicy']);
/** The reasons that also fit a stranger to a private image. */
const NO_ACCESS = new Set(['PullSecret', 'NodeIdentity', 'NoApprovedCredential']);
const ORDER: readonly Cover['state'][] = ['safe', 'atRisk', 'leftOut'];

/** Indexes CachedImages by image. When several name one image, a stored one is preferred. */
export function byImage(all: readonly CachedImage[]): Map<string | undefined, CachedImage> {
  const stored = (image: CachedImage): number => Number(!!image.status?.isCached);
  return new Map(all.toSorted((a, b) => stored(a) - stored(b)).map((image) => [image.status?.image, image]));
}

export function coverOf(uses: readonly Use[], evidence: Evidence): Cover[] {
  const cachedImages = byImage(evidence.cachedImages);
  const covers = [...Map.groupBy(uses, ({ image }) => image)].flatMap(([image, all]) => {
    const cachedImage = cachedImages.get(image);
    const copies = copiesOf(cachedImage, evidence.installation);
    const lastCopy = !!lastCopyOf(cachedImage, evidence.installation);
    const alike = Map.groupBy(
      verdictsOf(all, cachedImage, evidence),
      (each) => `${each.state} ${each.reason} ${each.message}`,
    );
    return [...alike.values()].flatMap((group) =>
      group.slice(0, 1).map(({ state, reason, message, next }): Cover => {
        const users = [...new Set(group.flatMap((each) => each.uses.map(({ user }) => user)))].sort();
        return { image, state, reason, message, next, users, copies, lastCopy };
      }),
    );
  });
  return covers.sort((a, b) => a.image.localeCompare(b.image) || ORDER.indexOf(a.state) - ORDER.indexOf(b.state));
}

/** Judges each namespace by itself, so that no tenant can put another's image at risk. */
function verdictsOf(all: readonly Use[], cachedImage: CachedImage | undefined, evidence: Evidence): Verdict[] {
  const counted = all.filter(({ route, skip }) => route !== 'skipped' || UNWANTED.has(skip?.reason ?? ''));
  if (counted.length === 0) return [{ state: 'leftOut', ...skipOf(all), uses: all }];
  if (isDenied(cachedImage, evidence.installation))
    return [{ state: 'leftOut', ...cause('RegistryDenied', 'upstreams.deny lists its digest.'), uses: all }];
  const verdicts = Array.from(
    Map.groupBy(counted, ({ user }) => user.split('/')[1] ?? ''),
    ([namespace, uses]) => judge(namespace, uses, cachedImage, evidence),
  );
  const isStranger = ({ reason = '', uses }: Verdict): boolean =>
    NO_ACCESS.has(reason) && !uses.some(({ started }) => started);
  if (!cachedImage?.status?.private) return verdicts;
  const state = verdicts.every(isStranger) ? 'atRisk' : 'leftOut';
  const message = 'It is private, and they have neither started from it nor a credential that is known to open it.';
  return verdicts.map((verdict) =>
    isStranger(verdict) && (state === 'leftOut' || verdict.reason === 'NodeIdentity')
      ? { state, ...cause('NoAccess', message), uses: verdict.uses }
      : verdict,
  );
}

function isDenied(cachedImage: CachedImage | undefined, { config }: Installation): boolean {
  const { image, digest } = cachedImage?.status ?? {};
  return !!image && !isAllowed(config.upstreams, parseReference(image), digest);
}

function judge(
  namespace: string,
  uses: readonly Use[],
  cachedImage: CachedImage | undefined,
  evidence: Evidence,
): Verdict {
  const { installation, pulls } = evidence;
  const unwanted = uses.filter(({ skip }) => UNWANTED.has(skip?.reason ?? '') && !awaitsSalvage(cachedImage, skip));
  if (unwanted.length > 0) return { state: 'atRisk', ...skipOf(unwanted), uses: unwanted };
  const own = notStored(cachedImage, pulls, installation) ?? riskIn(cachedImage, namespace);
  // An undo that would fail with upstream up, as to a mistyped image, is nothing that an outage causes.
  const wasLost = !cachedImage?.status?.isCached && !!cachedImage?.status?.lastSuccessfulPull;
  if (own && !wasLost && uses.every(({ user }) => user.endsWith(PREVIOUS_REVISION)))
    return { state: 'leftOut', ...own, uses };
  const risk = obstacleToAll(evidence) ?? own ?? singleCopy(cachedImage, evidence);
  return { state: risk ? 'atRisk' : 'safe', ...risk, uses };
}

function skipOf([first]: readonly Use[]): Cause {
  return cause(first?.skip?.reason ?? '', first?.skip?.explanation ?? '');
}

/** Finds that one drain or lost pod would take the image for good. */
function singleCopy(cachedImage: CachedImage | undefined, { installation, cache }: Evidence): Cause | undefined {
  if (!cache.status?.store.ephemeral || lastCopyOf(cachedImage, installation)?.copies !== 1) return undefined;
  return cause('SingleCopy', "Upstream does not give it, and its only copy would go with the cache's pod.");
}

/** Finds a fault in the installation that would stop a new pod from pulling even a stored image. */
function obstacleToAll({ installation: { config, pods }, cache }: Evidence): Cause | undefined {
  const failure = cache.status?.store.failure;
  if (!pods.cache.some(isReady)) return cause('CacheUnreachable', 'No pod of the cache is ready.');
  if (failure?.reason === 'StoreUnavailable') return cause(failure.reason, failure.message);
  if (!pods.proxy.some(isReady)) return cause('NoHealthyProxy', 'No node has a ready proxy.');
  if (rewrites(config) && !pods.webhook.some(isReady))
    return cause('WebhookDown', 'No pod of the webhook is ready, so new pods pull from upstream.');
  return undefined;
}

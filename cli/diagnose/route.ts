import { readByImage, rescuedContainers, restoredContainers, SKIPPED_ANNOTATION } from '../../lib/admission/markers.ts';
import { CachingPolicy } from '../../lib/admission/policy.ts';
import type { Config } from '../../lib/config/schema.ts';
import { fromProxyReference } from '../../lib/oci/cache-name.ts';
import { canonicalImage, tryParseReference } from '../../lib/oci/reference.ts';
import type { Labels, Pod, PodImage } from '../../lib/rewrite/pod.ts';

/** How one image of a pod is pulled. */
export interface Route {
  /** The upstream image, as `canonicalImage` writes it. */
  readonly image: string;
  /** A `missed` image may be rewritten if the pod is recreated. A `rescued` one was rewritten after a failed pull. */
  readonly route: 'rewritten' | 'rescued' | 'mirrored' | 'restored' | 'missed' | 'skipped';
  readonly skip?: { readonly reason: string; readonly explanation: string };
}

/** The skip reasons that come from a passing state at admission, and not from the pod itself. */
const TRANSIENT = new Set([
  'NoHealthyProxy',
  'NamespaceUnknown',
  'Restored',
  'CacheUnreachable',
  'CacheCannotServe',
  'DryRunFailed',
]);
const NOT_ADMITTED = {
  reason: 'NotAdmitted',
  explanation: 'the pod is older than Larder or its present settings, or the webhook did not answer',
};

/** Reads what the webhook recorded on a pod. Where it recorded nothing, it asks the webhook's own policy. */
export class Routes {
  readonly #policy: CachingPolicy;
  readonly #config: Config;

  constructor(config: Config, ownNamespace: string | undefined) {
    this.#policy = new CachingPolicy(config, ownNamespace);
    this.#config = config;
  }

  of(pod: Pod, place: PodImage, namespaceLabels?: Labels): Route {
    const proxied = fromProxyReference(place.image, ...this.#policy.proxies);
    const rescued = rescuedContainers(pod).includes(place.key);
    if (proxied) return { image: canonicalImage(proxied), route: rescued ? 'rescued' : 'rewritten' };
    const reference = tryParseReference(place.image);
    const image = reference ? canonicalImage(reference) : place.image;
    if (!this.#config.webhook.caching)
      return { image, route: 'skipped', skip: { reason: 'CachingOff', explanation: 'Larder only applies rules here' } };
    if (restoredContainers(pod).includes(place.key)) return { image, route: 'restored' };

    const [, reason, explanation = ''] =
      /^(\w+): (.*)/s.exec(readByImage(pod, SKIPPED_ANNOTATION).get(place.key) ?? '') ?? [];
    if (reason) return { image, route: TRANSIENT.has(reason) ? 'missed' : 'skipped', skip: { reason, explanation } };
    const decision = this.#policy.judge(pod, place, namespaceLabels);
    if ('reason' in decision) return { image, route: 'skipped', skip: decision };
    return this.#config.proxy.mode === 'mirror'
      ? { image, route: 'mirrored' }
      : { image, route: 'missed', skip: NOT_ADMITTED };
  }
}

import { ORIGINAL_IMAGES_ANNOTATION, readByImage } from '../lib/admission/markers.ts';
import { isPlaceholder } from '../lib/admission/pod-checks.ts';
import type { CachingPolicy } from '../lib/admission/policy.ts';
import type { Skip } from '../lib/admission/skip.ts';
import { toProxyReference } from '../lib/oci/cache-name.ts';
import { formatReference, type Reference, tryParseReference } from '../lib/oci/reference.ts';
import { type Pod, type PodImage, podImages } from '../lib/rewrite/pod.ts';

/** What the webhook does with one image of a pod. */
export interface ImageDecision {
  readonly place: PodImage;
  /** The image as the user wrote it. One that names the proxy counts as its upstream name. */
  readonly written: string;
  /** The image after the rules, which the pod gets unless it is cached. It never names the proxy. */
  readonly mapped: string;
  /** The name at the proxy that the user or a rule chose for `mapped`. It stays if admission would take `mapped`. */
  readonly chosen?: string | undefined;
  /** On an update, the image that the container had before. */
  readonly previous?: string | undefined;
  readonly ruleFailure?: string | undefined;
  /** Set when the image goes through the cache. */
  readonly cached?: Reference | undefined;
  /** Why the image may lose the cache's name at its binding, for the sake of a node's copy. */
  readonly unserved?: Skip | undefined;
  readonly skip?: Skip | undefined;
}

/**
 * Applies the rules to each image that the request brings. An image that `before` already had gets no decision,
 * since changing it would restart its container.
 */
export function applyRules(pod: Pod, before: Pod | undefined, policy: CachingPolicy): ImageDecision[] {
  const earlier = new Map(podImages(before ?? {}).map(({ key, image }) => [key, image]));
  const recorded = readByImage(pod, ORIGINAL_IMAGES_ANNOTATION);
  const recordedBefore = readByImage(before ?? {}, ORIGINAL_IMAGES_ANNOTATION);
  const excluded = policy.exclusion(pod) !== undefined;

  function afterRules(written: string): Pick<ImageDecision, 'written' | 'mapped' | 'chosen' | 'ruleFailure'> {
    if (excluded || isPlaceholder(written)) return { written, mapped: written };
    const { image, failure } = policy.rules.tryApply(written);
    const mapped = policy.withoutProxy(image);
    return { written, mapped, chosen: mapped === image ? undefined : image, ruleFailure: failure };
  }

  /** The image that the request brought. An earlier call for it may have taken the proxy out of the name. */
  function requested({ key, image }: PodImage): string {
    const claim = recorded.get(key);
    return claim && claim !== recordedBefore.get(key) && policy.withoutProxy(claim) === image ? claim : image;
  }

  function names(key: string, image: string): ReturnType<typeof afterRules> {
    const upstream = policy.withoutProxy(image);
    const claim = recorded.get(key);
    // The annotation is believed only if it leads to the real image, as it does when the webhook is called again.
    if (claim !== undefined && !excluded && policy.withoutProxy(claim) === claim) {
      const claimed = { ...afterRules(claim), ruleFailure: undefined };
      if (claimed.mapped === upstream || (upstream !== image && fullName(claimed.mapped) === upstream)) return claimed;
    }
    const ruled = afterRules(upstream);
    return upstream !== image && ruled.mapped === upstream ? { ...ruled, chosen: image } : ruled;
  }

  return podImages(pod)
    .filter((place) => earlier.get(place.key) !== requested(place))
    .map((place) => ({ place, previous: earlier.get(place.key), ...names(place.key, requested(place)) }));
}

/** On an update that names again the image that a container has under one of the cache's names, that name. */
export function runningName({ cached, previous }: ImageDecision, proxies: readonly string[]): string | undefined {
  return cached && proxies.map((proxy) => toProxyReference(cached, proxy)).find((name) => name === previous);
}

/** Keeps an image that was going to be cached on its upstream name, if there is a reason to. */
export function skipFor(decision: ImageDecision, reason: Skip | undefined): ImageDecision {
  return reason && decision.cached ? { ...decision, cached: undefined, unserved: undefined, skip: reason } : decision;
}

function fullName(image: string): string | undefined {
  const parsed = tryParseReference(image);
  return parsed && formatReference(parsed);
}

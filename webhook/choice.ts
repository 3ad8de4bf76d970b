import { fromProxyReference } from '../lib/oci/cache-name.ts';
import { formatReference, type Reference, tryParseReference } from '../lib/oci/reference.ts';
import { ORIGINAL_IMAGES_ANNOTATION, readByImage, restoredContainers } from '../lib/rewrite/markers.ts';
import { type Pod, type PodImage, podImages } from '../lib/rewrite/pod.ts';
import type { CachingPolicy } from '../lib/rewrite/policy.ts';
import type { Skip } from '../lib/rewrite/skip.ts';

/** What becomes of one image of a pod. */
export interface Choice {
  readonly place: PodImage;
  /** As the user wrote it. */
  readonly written: string;
  /** After the rules: what the pod gets unless it is cached. */
  readonly mapped: string;
  readonly ruleFailure?: string | undefined;
  /** Set when the image goes through the cache. */
  readonly cached?: Reference | undefined;
  readonly skip?: Skip | undefined;
}

/**
 * Applies the rules to each image that the request brings. An image that `before` already had gets no choice, since
 * changing it would restart its container.
 */
export function chooseNames(pod: Pod, before: Pod | undefined, policy: CachingPolicy): Choice[] {
  const earlier = new Map(podImages(before ?? {}).map(({ key, image }) => [key, image]));
  const recorded = readByImage(pod, ORIGINAL_IMAGES_ANNOTATION);
  const restored = restoredContainers(pod);
  const excluded = policy.exclusion(pod) !== undefined;

  return podImages(pod)
    .filter(({ key, image }) => !isSame(earlier.get(key), image, policy.proxy))
    .map((place) => {
      const { key, image } = place;
      const rescued = restored.includes(key) && fromProxyReference(earlier.get(key) ?? '', policy.proxy);
      if (excluded) return { place, written: image, mapped: image };

      const claim = recorded.get(key);
      const claimed = claim === undefined ? '' : policy.rules.tryApply(claim).image;
      const proxied = fromProxyReference(image, policy.proxy);
      // The annotation is believed only if it leads to the real image, as it does when the webhook is called again.
      if (claim !== undefined && (claimed === image || (proxied && names(claimed, proxied)))) {
        return { place, written: claim, mapped: claimed };
      }
      if (proxied || rescued) return { place, written: image, mapped: image };
      const { image: mapped, failure } = policy.rules.tryApply(image);
      return { place, written: image, mapped, ruleFailure: failure };
    });
}

/** The operator ends a pod's back-off by adding the stored digest to a rewritten image. That is no new image. */
function isSame(earlier: string | undefined, image: string, proxy: string): boolean {
  return earlier === image || (image.startsWith(`${proxy}/`) && image.startsWith(`${earlier}@`));
}

function names(text: string, reference: Reference): boolean {
  const parsed = tryParseReference(text);
  return parsed !== undefined && formatReference(parsed) === formatReference(reference);
}

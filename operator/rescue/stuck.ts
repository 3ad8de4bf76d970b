import type { Pod } from '../../lib/kube/resources.ts';
import { fromProxyReference } from '../../lib/oci/cache-name.ts';
import { canonicalImage } from '../../lib/oci/reference.ts';
import { upstreamImage } from '../../lib/rewrite/markers.ts';
import { type PodImage, podImages } from '../../lib/rewrite/pod.ts';
import { failedPulls } from '../cluster/pull-failures.ts';

/** A place in a pod whose image points at the proxy and could not be pulled. */
export interface Stuck extends PodImage {
  /** The upstream image, as the user wrote it. */
  readonly original: string;
  /** The same, as `canonicalImage` writes it. */
  readonly canonical: string;
  readonly message: string;
}

/** The kubelet reports a volume's failure on each container that mounts it, and only the message tells them apart. */
export function stuckImages(pod: Pod, proxy: string): Stuck[] {
  const images = podImages(pod);
  const found = failedPulls(pod).flatMap(({ container, message }) => {
    const own = images.find(({ key }) => key === container);
    const volume = images.find(
      ({ list, image }) => list === 'volumes' && image !== own?.image && names(message, image),
    );
    const place = volume ?? own;
    const reference = place && fromProxyReference(place.image, proxy);
    const original = place && upstreamImage(pod, place, proxy);
    return reference && original ? [{ ...place, original, canonical: canonicalImage(reference), message }] : [];
  });
  return [...new Map(found.map((stuck) => [stuck.key, stuck])).values()];
}

/** Runtimes quote the image, with `latest` filled in and without the tag beside a digest. */
function names(message: string, image: string): boolean {
  return [image, `${image}:latest`, image.replace(/:[^:/@]+@/, '@')].some((text) => message.includes(`"${text}"`));
}

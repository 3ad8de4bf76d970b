import { rescuedContainers, restoredContainers, upstreamImage } from '../../lib/admission/markers.ts';
import type { Pod } from '../../lib/kube/resources.ts';
import { fromProxyReference } from '../../lib/oci/cache-name.ts';
import { type Reference, tryParseReference } from '../../lib/oci/reference.ts';
import { type PodImage, podImages } from '../../lib/rewrite/pod.ts';
import { type FailedPull, failedPulls } from '../cluster/pull-failures.ts';
import { isSignatureFailure, lacksCause, namesAnyImage, namesImage } from './kubelet-messages.ts';

/** An image of a pod that could not be pulled. */
export interface StuckImage extends PodImage {
  /** Whether `image` points at the proxy. */
  readonly rewritten: boolean;
  /** The upstream image. */
  readonly reference: Reference;
  /** The upstream image, as the user wrote it. */
  readonly original: string;
  /** The kubelet's error. */
  readonly message: string;
}

/** The last failure of each container whose cause the kubelet gave, by the container's name. */
export type Causes = Map<string, FailedPull>;

/** Notes why pulls failed. A rejected signature is never forgotten, since a later outage would hide it. */
export function rememberCauses(causes: Causes, failures: readonly FailedPull[]): void {
  for (const failure of failures) {
    if (!lacksCause(failure.message) && !isRejected(causes.get(failure.container)))
      causes.set(failure.container, failure);
  }
}

function isRejected(failure: FailedPull | undefined): boolean {
  return !!failure && isSignatureFailure(failure.reason, failure.message);
}

/** Returns the images that a pod failed to pull, and that might work under another name. */
export function stuckImages(pod: Pod, proxies: readonly string[], causes: Causes = new Map()): StuckImage[] {
  const images = podImages(pod);
  const found = failedPulls(pod).flatMap((failure): StuckImage[] => {
    const { container, message } = failure;
    // The kubelet reports a volume's failure on each container that mounts it, and only the message tells them apart.
    const own = images.find(({ key }) => key === container);
    const volume = images.find(
      ({ list, image }) => list === 'volumes' && image !== own?.image && namesImage(message, image),
    );
    const place = volume ?? own;
    const reference = place && upstreamReference(place.image, proxies);
    if (!place || !reference || !isAboutCurrentImage(pod, place, message)) return [];

    const original = upstreamImage(pod, place, proxies);
    // A node's signature policy goes by name, so the cache's name would get around it.
    const cause = causes.get(container);
    if (!original && (isRejected(failure) || isRejected(cause))) return [];
    const explained = cause && lacksCause(message) ? `${message}: ${cause.message}` : message;
    return [{ ...place, rewritten: !!original, reference, original: original ?? place.image, message: explained }];
  });
  return [...new Map(found.map((stuck) => [stuck.key, stuck])).values()];
}

/**
 * After a change of image, a pod's status keeps the old image's error until the kubelet has tried the new one. An error
 * that names no image could be about either, so a container that Larder renamed waits for its back-off, which names one.
 */
function isAboutCurrentImage(pod: Pod, { key, image }: PodImage, message: string): boolean {
  if (namesImage(message, image)) return true;
  const renamed = [...rescuedContainers(pod), ...restoredContainers(pod)].includes(key);
  return !renamed && !namesAnyImage(message);
}

/** Returns the upstream image for either its own name or the cache's name for it. */
function upstreamReference(image: string, proxies: readonly string[]): Reference | undefined {
  return fromProxyReference(image, ...proxies) ?? tryParseReference(image);
}

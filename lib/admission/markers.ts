import { fromProxyReference } from '../oci/cache-name.ts';
import { formatReference, tryParseReference } from '../oci/reference.ts';
import type { Pod, PodImage } from '../rewrite/pod.ts';

/** The label that opts a pod or namespace out with `ignore`. On a pod, `always` overrules Larder's default skips. */
export const CACHING_LABEL = 'larder.dev/caching';
export const KUIK_CACHING_LABEL = 'kube-image-keeper.enix.io/image-caching-policy';
/** The annotation that lists containers and image volumes to leave out, separated by commas. */
export const IGNORE_CONTAINERS_ANNOTATION = 'larder.dev/ignore-containers';
/** The annotation that holds each changed image as the user wrote it, as a JSON map by `PodImage.key`. */
export const ORIGINAL_IMAGES_ANNOTATION = 'larder.dev/original-images';
/** The annotation that says why each image was skipped, as a JSON map from `PodImage.key` to `Reason: explanation`. */
export const SKIPPED_ANNOTATION = 'larder.dev/skipped';
/**
 * The annotation that says, in the same form, why an image's name depends on its node, although it has got the cache's.
 * Its binding then chooses the name under which the node has a copy.
 */
export const UNSERVED_ANNOTATION = 'larder.dev/unserved';
/**
 * The annotation that lists, in JSON, the containers that got their upstream image back. They are never rewritten
 * again.
 */
export const RESTORED_ANNOTATION = 'larder.dev/restored';
/**
 * The annotation that lists, in JSON, the containers that got the cache's name after a failed pull, once for each time.
 */
export const RESCUED_ANNOTATION = 'larder.dev/rescued';
/** The annotation that the kubelet puts on the API server's copy of a static pod. */
export const MIRROR_POD_ANNOTATION = 'kubernetes.io/config.mirror';

/**
 * The label, `derived` or `shared`, on each pull secret that Larder made. Larder never writes a Secret that lacks it.
 */
export const PULL_SECRET_LABEL = 'larder.dev/pull-secret';
/** The annotation that names a derived secret's source. */
export const SOURCE_SECRET_ANNOTATION = 'larder.dev/source';
/** The annotation that says for which of the proxy's names a derived secret was made, separated by commas. */
export const PROXIES_ANNOTATION = 'larder.dev/proxies';
/** The annotation that lists the registries for which a derived secret's globs were expanded, separated by commas. */
export const REGISTRIES_ANNOTATION = 'larder.dev/registries';

/** Reads a JSON map of strings. Anyone may write an annotation, so values of any other shape are ignored. */
export function readByImage(pod: Pod, annotation: string): Map<string, string> {
  const value = readJson(pod, annotation);
  const entries = typeof value === 'object' && value !== null && !Array.isArray(value) ? Object.entries(value) : [];
  return new Map(entries.filter((entry): entry is [string, string] => typeof entry[1] === 'string'));
}

export function restoredContainers(pod: Pod): string[] {
  return readList(pod, RESTORED_ANNOTATION);
}

export function rescuedContainers(pod: Pod): string[] {
  return readList(pod, RESCUED_ANNOTATION);
}

function readList(pod: Pod, annotation: string): string[] {
  const value = readJson(pod, annotation);
  return Array.isArray(value) ? value.filter((name) => typeof name === 'string') : [];
}

/**
 * Returns the upstream image behind one that points at the proxy, or undefined for any other. It is derived from the
 * pod's image. The annotation only supplies the user's spelling, and is ignored unless it names the same image.
 */
export function upstreamImage(pod: Pod, { key, image }: PodImage, proxies: readonly string[]): string | undefined {
  const reference = fromProxyReference(image, ...proxies);
  if (!reference) return undefined;
  const spelling = readByImage(pod, ORIGINAL_IMAGES_ANNOTATION).get(key) ?? '';
  const claimed = tryParseReference(spelling);
  return claimed && formatReference(claimed) === formatReference(reference) ? spelling : formatReference(reference);
}

function readJson(pod: Pod, annotation: string): unknown {
  try {
    return JSON.parse(pod.metadata?.annotations?.[annotation] ?? 'null');
  } catch {
    return undefined;
  }
}

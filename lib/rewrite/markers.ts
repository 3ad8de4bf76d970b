import { fromProxyReference } from '../oci/cache-name.ts';
import { formatReference, tryParseReference } from '../oci/reference.ts';
import type { Pod, PodImage } from './pod.ts';

/** On a pod or namespace: `ignore` opts out. On a pod, `always` overrules the skips that Larder makes by default. */
export const CACHING_LABEL = 'larder.dev/caching';
export const KUIK_CACHING_LABEL = 'kube-image-keeper.enix.io/image-caching-policy';
/** Names of containers and image volumes to leave out, with commas between. */
export const IGNORE_CONTAINERS_ANNOTATION = 'larder.dev/ignore-containers';
/** JSON: each changed image as the user wrote it, by `PodImage.key`. */
export const ORIGINAL_IMAGES_ANNOTATION = 'larder.dev/original-images';
/** JSON: why each image that is not cached was skipped, by `PodImage.key`, as `Reason: explanation`. */
export const SKIPPED_ANNOTATION = 'larder.dev/skipped';
/** JSON list of the containers that got their upstream image back. The webhook never rewrites them again. */
export const RESTORED_ANNOTATION = 'larder.dev/restored';
/** JSON list of the containers that got the cache's name after a failed pull, with one entry for each time. */
export const RESCUED_ANNOTATION = 'larder.dev/rescued';
/** The kubelet puts this on the API server's copy of a static pod. */
export const MIRROR_POD_ANNOTATION = 'kubernetes.io/config.mirror';

/** On each pull secret that Larder made: `derived` or `shared`. No Secret without it is ever written. */
export const PULL_SECRET_LABEL = 'larder.dev/pull-secret';
/** On a derived secret: the name of its source. */
export const SOURCE_SECRET_ANNOTATION = 'larder.dev/source';
/** On a derived secret: the registries that its source's globs were expanded for, with commas between. */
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
 * The upstream image behind one that points at the proxy, or undefined for any other. It comes from the real image:
 * the annotation supplies the user's spelling, and only when it names the same image.
 */
export function upstreamImage(pod: Pod, { key, image }: PodImage, proxy: string): string | undefined {
  const reference = fromProxyReference(image, proxy);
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

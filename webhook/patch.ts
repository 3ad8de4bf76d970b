import jsonPatch, { type Operation } from 'fast-json-patch';
import { toProxyReference } from '../lib/oci/cache-name.ts';
import { ORIGINAL_IMAGES_ANNOTATION, readByImage, SKIPPED_ANNOTATION } from '../lib/rewrite/markers.ts';
import { type Pod, podImages } from '../lib/rewrite/pod.ts';
import { pullSecretNames } from '../lib/rewrite/pull-secret.ts';
import { formatSkip } from '../lib/rewrite/skip.ts';
import type { Choice } from './choice.ts';
import type { Marks } from './marks.ts';

/** The API server refuses a pod whose annotations are larger in all. */
const MAX_ANNOTATION_BYTES = 256 * 1024;

function imageOf({ cached, mapped }: Choice, proxy: string): string {
  return cached ? toProxyReference(cached, proxy) : mapped;
}

export function patchImages(choices: readonly Choice[], proxy: string): Operation[] {
  return choices.flatMap((choice) => {
    const value = imageOf(choice, proxy);
    return value === choice.place.image ? [] : [{ op: 'replace', path: choice.place.pointer, value }];
  });
}

export function patchPullSecrets(pod: Pod, names: readonly string[]): Operation[] {
  const present = pullSecretNames(pod);
  const missing = names.filter((name) => !present.includes(name)).map((name) => ({ name }));
  if (missing.length === 0) return [];
  if (!pod.spec?.imagePullSecrets) return [{ op: 'add', path: '/spec/imagePullSecrets', value: missing }];
  return missing.map((value) => ({ op: 'add', path: '/spec/imagePullSecrets/-', value }));
}

/** Records the choices on the pod, and adds the user's own marks. */
export function patchMetadata(pod: Pod, choices: readonly Choice[], proxy: string, added: Partial<Marks>): Operation[] {
  const annotations: Record<string, string> = { ...pod.metadata?.annotations, ...added.annotations };
  const record = (annotation: string, textOf: (choice: Choice) => string | undefined): void => {
    const texts = new Map<string, string | undefined>(readByImage(pod, annotation));
    for (const choice of choices) texts.set(choice.place.key, textOf(choice));
    const entries = podImages(pod).flatMap(({ key }) => (texts.get(key) ? [[key, texts.get(key)]] : []));
    if (entries.length > 0) annotations[annotation] = JSON.stringify(Object.fromEntries(entries));
    else delete annotations[annotation];
  };
  record(ORIGINAL_IMAGES_ANNOTATION, (choice) =>
    imageOf(choice, proxy) === choice.written ? undefined : choice.written,
  );
  record(SKIPPED_ANNOTATION, ({ skip }) => skip && formatSkip(skip));

  const size = Buffer.byteLength(Object.entries(annotations).flat().join(''));
  const labels = { ...pod.metadata?.labels, ...added.labels };
  const metadata = {
    ...pod.metadata,
    ...((pod.metadata?.annotations || size > 0) && size <= MAX_ANNOTATION_BYTES && { annotations }),
    ...(Object.keys(labels).length > 0 && { labels }),
  };
  if (!pod.metadata) return Object.keys(metadata).length > 0 ? [{ op: 'add', path: '/metadata', value: metadata }] : [];
  return jsonPatch.compare({ metadata: pod.metadata }, { metadata });
}

import jsonPatch, { type Operation } from 'fast-json-patch';
import {
  ORIGINAL_IMAGES_ANNOTATION,
  readByImage,
  SKIPPED_ANNOTATION,
  UNSERVED_ANNOTATION,
} from '../lib/admission/markers.ts';
import type { CachingPolicy } from '../lib/admission/policy.ts';
import { formatSkip } from '../lib/admission/skip.ts';
import { toProxyReference } from '../lib/oci/cache-name.ts';
import { type Pod, podImages } from '../lib/rewrite/pod.ts';
import type { ExtraMetadata } from './extra-metadata.ts';
import { type ImageDecision, runningName } from './image-decision.ts';

/** The API server refuses a pod whose annotations are larger than this in total. */
const MAX_ANNOTATION_BYTES = 256 * 1024;

type Names = Pick<CachingPolicy, 'proxy' | 'proxies'>;

function finalImage(decision: ImageDecision, { proxy, proxies }: Names): string {
  const { cached, chosen, mapped } = decision;
  return cached ? (chosen ?? runningName(decision, proxies) ?? toProxyReference(cached, proxy)) : mapped;
}

export function patchImages(decisions: readonly ImageDecision[], names: Names): Operation[] {
  return decisions.flatMap((decision) => {
    const value = finalImage(decision, names);
    return value === decision.place.image ? [] : [{ op: 'replace', path: decision.place.pointer, value }];
  });
}

export function patchPullSecrets(pod: Pod, names: readonly string[]): Operation[] {
  const missing = names.map((name) => ({ name }));
  if (missing.length === 0) return [];
  if (!pod.spec?.imagePullSecrets) return [{ op: 'add', path: '/spec/imagePullSecrets', value: missing }];
  return missing.map((value) => ({ op: 'add', path: '/spec/imagePullSecrets/-', value }));
}

/** Records the decisions on the pod, and adds the user's extra labels and annotations. */
export function patchMetadata(
  pod: Pod,
  decisions: readonly ImageDecision[],
  names: Names,
  added: Partial<ExtraMetadata>,
): Operation[] {
  const annotations: Record<string, string> = { ...pod.metadata?.annotations, ...added.annotations };
  const record = (annotation: string, describe: (decision: ImageDecision) => string | undefined): void => {
    const values = new Map<string, string | undefined>(readByImage(pod, annotation));
    for (const decision of decisions) values.set(decision.place.key, describe(decision));
    const entries = podImages(pod).flatMap(({ key }) => (values.get(key) ? [[key, values.get(key)]] : []));
    if (entries.length > 0) annotations[annotation] = JSON.stringify(Object.fromEntries(entries));
    else delete annotations[annotation];
  };
  record(ORIGINAL_IMAGES_ANNOTATION, (decision) => {
    const { written, mapped, chosen, cached } = decision;
    if ((chosen ? mapped : finalImage(decision, names)) !== written) return written;
    return cached ? undefined : chosen;
  });
  record(UNSERVED_ANNOTATION, ({ unserved }) => unserved && formatSkip(unserved));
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

import { patchPodImages } from '../../lib/admission/image-patch.ts';
import { RESCUED_ANNOTATION, rescuedContainers } from '../../lib/admission/markers.ts';
import type { KubeClient } from '../../lib/kube/client.ts';
import { ApiError } from '../../lib/kube/errors.ts';
import type { Pod } from '../../lib/kube/resources.ts';
import { toProxyReference } from '../../lib/oci/cache-name.ts';
import type { StuckImage } from './stuck.ts';

/** What can be done for a stuck image. These are the reasons of Events, and the values of a metric's label. */
export const ACTION_REASONS = [
  'ImageRestored',
  'ImageRescued',
  'PullRetried',
  'WaitingForCache',
  'PodReplaced',
  'CannotRestore',
  'CannotRescue',
] as const;

export interface Action {
  readonly reason: (typeof ACTION_REASONS)[number];
  /** In the Event, this follows the name of the container or volume. */
  readonly message: string;
}

/** Whether the action changed or deleted the pod, so that the caller's copy is out of date. */
export function changedPod({ reason }: Action): boolean {
  return reason !== 'WaitingForCache' && !gaveUp({ reason });
}

export function gaveUp({ reason }: Pick<Action, 'reason'>): boolean {
  return reason === 'CannotRestore' || reason === 'CannotRescue';
}

/** Resolves to the API server's message if admission refused a patch. Any other failure is thrown. */
export async function refusedByAdmission(patching: Promise<void>): Promise<string | undefined> {
  try {
    await patching;
    return undefined;
  } catch (error) {
    // A webhook's denial is a 400 unless it says otherwise, and a ValidatingAdmissionPolicy's is a 422.
    if (error instanceof ApiError && [400, 403, 422].includes(error.code)) return error.message;
    throw error;
  }
}

/** Gives a container the cache's name for its image, and counts that on the pod. Resolves as `refusedByAdmission` does. */
export function giveCacheName(
  client: Pick<KubeClient, 'patch'>,
  pod: Pod,
  stuck: StuckImage,
  proxy: string,
  signal: AbortSignal,
): Promise<string | undefined> {
  const change = { place: stuck, image: toProxyReference(stuck.reference, proxy) };
  const annotations = { [RESCUED_ANNOTATION]: JSON.stringify([...rescuedContainers(pod), stuck.name]) };
  return refusedByAdmission(patchPodImages(client, pod, [change], { annotations, signal }));
}

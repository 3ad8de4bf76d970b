import { type Exemptions, exemptionKey } from '../../lib/admission/exemptions.ts';
import type { KubeClient } from '../../lib/kube/client.ts';
import { type Pod, Pods } from '../../lib/kube/resources.ts';

const EXEMPT_MS = 10 * 60_000;
/** How long to wait for the webhook's informer to see the exemption. */
const PROPAGATION_MS = 3000;
/** Owners that replace a deleted pod without counting it as a failure, which a Job would do. */
const REPLACING_OWNERS = new Set(['ReplicaSet', 'ReplicationController', 'StatefulSet', 'DaemonSet']);

/** The UID of the owner that would replace a pod, if the pod has not started and so loses nothing by that. */
export function replacingOwner({ metadata, status }: Pod): string | undefined {
  const owner = metadata.ownerReferences?.find(({ controller }) => controller);
  const isWaiting = status?.phase === 'Pending' && !status.containerStatuses?.some(({ state }) => state?.running);
  return isWaiting && owner && REPLACING_OWNERS.has(owner.kind) ? owner.uid : undefined;
}

/**
 * Takes the next step in replacing a pod whose image volume cannot be pulled, since volumes are immutable. It exempts
 * the pod's owner from rewriting, and then deletes the pod. After `exempted`, call it again shortly.
 */
export async function replacePod(
  { client, exemptions }: { client: KubeClient; exemptions: Exemptions },
  pod: Pod,
  signal: AbortSignal,
): Promise<'exempted' | 'deleted' | 'impossible'> {
  const { metadata } = pod;
  const owner = replacingOwner(pod);
  if (!owner) return 'impossible';

  const key = exemptionKey.owner(owner);
  const leftMs = (exemptions.get(key)?.until ?? 0) - Date.now();
  if (leftMs <= EXEMPT_MS / 2) {
    await exemptions.set(key, { until: Date.now() + EXEMPT_MS, detail: '' }, signal);
    return 'exempted';
  }
  if (leftMs > EXEMPT_MS - PROPAGATION_MS) return 'exempted';
  // No disruption budget counts a Pending pod, and the chart's policy can confine a deletion but not an eviction.
  await client.delete(Pods, metadata, signal);
  return 'deleted';
}

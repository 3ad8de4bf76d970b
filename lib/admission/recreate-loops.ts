/**
 * Notices an operator that deletes its pod because the image is not the one that it asked for, makes another, and so
 * on for ever. The sign is a chain of young, unfinished, rewritten pods, each made after the one before was deleted.
 */
import { type Pod, podImages } from '../rewrite/pod.ts';
import { type Exemptions, exemptionKey } from './exemptions.ts';
import { insistsOnCaching } from './pod-checks.ts';
import { type Skip, skip } from './skip.ts';

interface DeletedPod extends Pod {
  readonly metadata?: Pod['metadata'] & { readonly creationTimestamp?: string; readonly deletionTimestamp?: string };
  readonly status?: { readonly phase?: string };
}

export interface Deletion {
  readonly pod: DeletedPod;
  /** The user who deleted the pod. */
  readonly user: string;
  readonly at: number;
}

const ROUNDS = 3;
/**
 * The longest life of a pod, or pause between deletions, that counts towards a loop. Some operators resync only hourly.
 */
const ROUND_MS = 2 * 3_600_000;
/** How long a loop is remembered. It is long, because detecting the loop again costs its owner three more restarts. */
const REMEMBER_MS = 90 * 24 * 3_600_000;

/**
 * The owner kinds that cannot cause a loop: their controllers never compare images, and nobody manages their pods one
 * by one.
 */
const INTERCHANGEABLE = new Set(['ReplicaSet', 'ReplicationController', 'DaemonSet', 'Job']);
const KUBERNETES_ITSELF = /^system:(?:node:|kube-|serviceaccount:kube-system:)/;

/** Why a pod's images must not be changed, if its owner has been seen in a loop. */
export function recreateLoop(pod: Pod, exemptions: Pick<Exemptions, 'get'>, now = Date.now()): Skip | undefined {
  if (insistsOnCaching(pod) || readChain(pod, exemptions, now).rounds < ROUNDS) return undefined;
  return skip('RecreateLoop', `the ${ROUNDS} rewritten pods before this one were each deleted and made again`);
}

/** Counts a deletion where every replica can see it. Resolves to whether it completed a loop. */
export async function countDeletion(
  deletion: Deletion,
  proxy: string,
  exemptions: Pick<Exemptions, 'get' | 'set'>,
  signal: AbortSignal,
): Promise<boolean> {
  const { pod, at } = deletion;
  const createdAt = Date.parse(pod.metadata?.creationTimestamp ?? '');
  if (!isSuspect(deletion, proxy) || !(at - createdAt < ROUND_MS)) return false;

  const { rounds, deletedAt } = readChain(pod, exemptions, at);
  // A pod whose deletion was refused is older than that deletion, so it counts once. Creation times are in whole seconds.
  if (rounds >= ROUNDS || createdAt + 1000 <= deletedAt) return false;
  const complete = rounds + 1 === ROUNDS;
  const entry = { until: at + (complete ? REMEMBER_MS : ROUND_MS), detail: `${rounds + 1} ${ownerKey(pod)}` };
  await exemptions.set(exemptionKey.recreated(ownerKey(pod)), entry, signal);
  return complete;
}

/**
 * Reads an owner's chain of deletions. The time of the last one is derived from the expiry, which is `ROUND_MS` later.
 */
function readChain(pod: Pod, exemptions: Pick<Exemptions, 'get'>, now: number): { rounds: number; deletedAt: number } {
  const entry = exemptions.get(exemptionKey.recreated(ownerKey(pod)), now);
  if (!entry) return { rounds: 0, deletedAt: 0 };
  return { rounds: Number.parseInt(entry.detail, 10) || 0, deletedAt: entry.until - ROUND_MS };
}

/** Whether a deletion could be part of a loop. */
function isSuspect({ pod, user }: Deletion, proxy: string): boolean {
  const rewritten = podImages(pod).some(({ image }) => image.startsWith(`${proxy}/`));
  const kind = controllerOf(pod)?.kind;
  if (isEnding(pod) || !rewritten || KUBERNETES_ITSELF.test(user) || INTERCHANGEABLE.has(kind ?? '')) return false;
  // With no owner and a generated name, nothing ties a pod to its successor.
  if (kind === undefined && pod.metadata?.generateName) return false;
  // People also delete bare pods and StatefulSet pods by hand, so for those only a service account's deletions count.
  return kind === undefined || kind === 'StatefulSet' ? user.startsWith('system:serviceaccount:') : true;
}

function isEnding({ metadata, status }: DeletedPod): boolean {
  return !!metadata?.deletionTimestamp || ['Succeeded', 'Failed'].includes(status?.phase ?? '');
}

function controllerOf({ metadata }: Pod): { kind: string; uid?: string } | undefined {
  return metadata?.ownerReferences?.find(({ controller }) => controller) ?? metadata?.ownerReferences?.[0];
}

/** Identifies a pod and its successors. */
function ownerKey(pod: Pod): string {
  return `${pod.metadata?.namespace}/${controllerOf(pod)?.uid ?? pod.metadata?.name}`;
}

import { LRUCache } from 'lru-cache';
import { CACHING_LABEL } from '../lib/rewrite/markers.ts';
import { type Pod, podImages } from '../lib/rewrite/pod.ts';
import { type Skip, skip } from '../lib/rewrite/skip.ts';
import type { AdmittedPod } from './review.ts';

const ROUNDS = 3;
/** A pod that lived longer, or a longer pause between two deletions, is no sign of a loop. */
const ROUND_MS = 10 * 60_000;
const REMEMBER_MS = 24 * 3_600_000;

/** Kubernetes' own controllers never compare images, and nobody manages their pods one by one. */
const INTERCHANGEABLE = new Set(['ReplicaSet', 'ReplicationController', 'DaemonSet', 'Job']);
const KUBERNETES_ITSELF = /^system:(?:node:|kube-|serviceaccount:kube-system:)/;

/**
 * Notices an operator that deletes its pod because the image is not the one it asked for, makes another, and so on
 * for ever. The sign is a chain of young, unfinished, rewritten pods, each made after the one before was deleted.
 */
export class RecreateLoops {
  readonly #chains = new LRUCache<string, { rounds: number; deletedAt: number }>({
    max: 10_000,
    ttl: REMEMBER_MS,
    updateAgeOnGet: true,
  });
  readonly #now: () => number;

  constructor(now: () => number = Date.now) {
    this.#now = now;
  }

  /** Takes note that `user` asked to delete a pod. Says whether that completed a loop. */
  noteDeletion(pod: AdmittedPod, user: string, proxy: string): boolean {
    const now = this.#now();
    const createdAt = Date.parse(pod.metadata?.creationTimestamp ?? '');
    if (!isSuspect(pod, user, proxy) || !(now - createdAt < ROUND_MS)) return false;

    const { rounds, deletedAt } = this.#chains.get(chainOf(pod)) ?? { rounds: 0, deletedAt: 0 };
    // Creation times are in whole seconds.
    if (rounds >= ROUNDS || createdAt + 1000 <= deletedAt) return false;
    const next = now - deletedAt < ROUND_MS ? rounds + 1 : 1;
    this.#chains.set(chainOf(pod), { rounds: next, deletedAt: now });
    return next === ROUNDS;
  }

  check(pod: Pod): Skip | undefined {
    if (pod.metadata?.labels?.[CACHING_LABEL] === 'always') return undefined;
    if ((this.#chains.get(chainOf(pod))?.rounds ?? 0) < ROUNDS) return undefined;
    return skip('RecreateLoop', `the ${ROUNDS} rewritten pods before this one were each deleted and made again`);
  }
}

function isSuspect(pod: AdmittedPod, user: string, proxy: string): boolean {
  const ending = pod.metadata?.deletionTimestamp || ['Succeeded', 'Failed'].includes(pod.status?.phase ?? '');
  const rewritten = podImages(pod).some(({ image }) => image.startsWith(`${proxy}/`));
  const kind = controllerOf(pod)?.kind;
  if (ending || !rewritten || KUBERNETES_ITSELF.test(user) || INTERCHANGEABLE.has(kind ?? '')) return false;
  // People delete these pods by hand too, so only a program's deletions count.
  return kind === undefined || kind === 'StatefulSet' ? user.startsWith('system:serviceaccount:') : true;
}

function controllerOf({ metadata }: Pod): { kind: string; uid?: string } | undefined {
  return metadata?.ownerReferences?.find(({ controller }) => controller) ?? metadata?.ownerReferences?.[0];
}

function chainOf(pod: Pod): string {
  return `${pod.metadata?.namespace}/${controllerOf(pod)?.uid ?? pod.metadata?.name}`;
}

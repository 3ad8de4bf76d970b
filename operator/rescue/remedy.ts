import type { ComponentPod } from '../cluster/component-pods.ts';
import type { Failure } from '../images/failure.ts';

/** How long a part of Larder may be on its way before it counts as broken. */
export const RESTORE_AFTER_MS = 5 * 60_000;

/** Failures that the node would meet too. After any other, its own identity or trust may get it further. */
const OUTAGES = new Set(['NotFound', 'Unreachable', 'RateLimited', 'BrokenReply']);

/** What is known when a pull through the proxy has failed. */
export interface Situation {
  /** Whether the store held the image when the cache last answered. */
  readonly stored: boolean;
  /** What the cache found upstream just now. None when the cache could not be asked. */
  readonly upstream: { readonly failure?: Failure } | undefined;
  /** On the pod's node. */
  readonly proxy: 'ready' | 'starting' | 'missing';
  /** The kubelet's account of the failure. */
  readonly message: string;
  readonly stuckForMs: number;
}

/**
 * - `restore`: give the pod its upstream image back. There is no way back from that, so it is not done while the store
 *   is the pod's only hope.
 * - `retry`: the way to the store is open again, so end the kubelet's back-off.
 * - `wait`: it will be open soon.
 */
export type Remedy = 'restore' | 'retry' | 'wait';

export function remedyFor({ stored, upstream, proxy, message, stuckForMs }: Situation): Remedy {
  if (!stored || proxy === 'missing') return 'restore';
  if (upstream) {
    if (!OUTAGES.has(upstream.failure?.reason ?? '')) return 'restore';
    // A pod whose credential was refused would only be refused again.
    return proxy === 'ready' && !/authoriz|denied|forbidden/i.test(message) ? 'retry' : 'wait';
  }
  // With the cache away, a working proxy went upstream itself. These answers mean that upstream failed it too.
  const upstreamFailed = proxy === 'ready' && /\b(?:429|50[234]) [A-Z]/.test(message);
  return upstreamFailed && stuckForMs < RESTORE_AFTER_MS ? 'wait' : 'restore';
}

/** From a node's proxy pods. One that has just crashed is about to be back, however old its pod is. */
export function proxyState(
  pods: readonly ComponentPod[],
  nodeCreatedAt: number | undefined,
  now: number,
): Situation['proxy'] {
  if (pods.some(({ ready }) => ready)) return 'ready';
  const latest = Math.max(nodeCreatedAt ?? 0, ...pods.map(({ since }) => since));
  return now - latest < RESTORE_AFTER_MS ? 'starting' : 'missing';
}

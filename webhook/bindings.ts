import type { Logger } from 'pino';
import { type Exemptions, exemptionKey } from '../lib/admission/exemptions.ts';
import { type ImageChange, isMutable, patchPodImages } from '../lib/admission/image-patch.ts';
import {
  ORIGINAL_IMAGES_ANNOTATION,
  readByImage,
  UNSERVED_ANNOTATION,
  upstreamImage,
} from '../lib/admission/markers.ts';
import type { NodeCopies } from '../lib/admission/node-copies.ts';
import { parseSkip } from '../lib/admission/skip.ts';
import { pause } from '../lib/base/sleep.ts';
import type { KubeClient } from '../lib/kube/client.ts';
import { hasCode } from '../lib/kube/errors.ts';
import type { ObjectName } from '../lib/kube/objects.ts';
import { type Pod, Pods } from '../lib/kube/resources.ts';
import { parseReference } from '../lib/oci/reference.ts';
import { podImages } from '../lib/rewrite/pod.ts';
import type { WebhookMetrics } from './metrics.ts';
import type { Nodes } from './nodes.ts';
import { type AdmissionRequest, parseBinding } from './review.ts';

interface Dependencies {
  readonly client: KubeClient;
  readonly log: Logger;
  readonly metrics: Pick<WebhookMetrics, 'countBinding'>;
  readonly cluster: {
    readonly nodes: Pick<Nodes, 'proxyFault' | 'waitForProxy'>;
    readonly copies: Pick<NodeCopies, 'nodesWithCacheName' | 'nodesWithOwnNameOnly'>;
    readonly exemptions: Pick<Exemptions, 'get'>;
    /** How many replicas of the webhook answer. */
    readonly replicas: number;
  };
  /** The proxy's names in images. */
  readonly proxies: readonly string[];
  /** How long a binding waits for a new node's proxy. */
  readonly holdMs: number;
  /** Aborts when the webhook is told to stop, which ends every hold. */
  readonly stopping: AbortSignal;
}

/**
 * The longest that a binding is held. The API server waits for a webhook for 30 s at most, and the pod must be restored within
 * that time.
 */
const MAX_HOLD_MS = 24_000;
const API_CALL_MS = 2500;
/**
 * How many bindings all replicas together hold at once. Some schedulers send only 16 at a time, and each takes one of the
 * scheduler's seats in the API server, so other pods need the rest.
 */
const MAX_HELD = 12;
/** How long the webhook sees a namespace's bindings after it has asked for them. */
const ASKED_MS = 10 * 60_000;
/** How long the operator and the API servers take to act on such a request. */
const PROPAGATION_MS = 1500;

/** Has the operator send the webhook a namespace's bindings for some minutes, and resolves when that should be in force. */
export async function askForBindings(
  namespace: string,
  exemptions: Pick<Exemptions, 'get' | 'set'>,
  signal: AbortSignal,
): Promise<void> {
  const key = exemptionKey.bindings(namespace);
  const known = exemptions.get(key);
  const since = Date.parse(known?.detail ?? '') || Date.now();
  if (!known || known.until - Date.now() < ASKED_MS / 2) {
    const entry = { until: Date.now() + ASKED_MS, detail: new Date(since).toISOString() };
    // If this fails, a pod on a node with no copy pulls through the proxy, and is rescued if need be.
    await exemptions.set(key, entry, signal).catch(() => undefined);
  }
  await pause(Math.min(PROPAGATION_MS, since + PROPAGATION_MS - Date.now()), signal);
}

/** Keeps a rewritten image from reaching a kubelet that can neither pull it nor has it. It never refuses a binding. */
export class Bindings {
  readonly #deps: Dependencies;
  #held = 0;

  constructor(deps: Dependencies) {
    this.#deps = deps;
  }

  /** Resolves when the pod may be bound: its node can start it, or it has its original images back. */
  async prepare(request: AdmissionRequest, { hold }: { hold: boolean }): Promise<void> {
    const { client, metrics, cluster } = this.#deps;
    const { nodes, exemptions } = cluster;
    const node = parseBinding(request.object).target.name;
    const name = { namespace: request.namespace, name: request.name ?? '' };
    const needsLook = (): boolean =>
      !!nodes.proxyFault(node) || !!exemptions.get(exemptionKey.bindings(name.namespace ?? ''));
    if (request.dryRun) return;

    if (hold && nodes.proxyFault(node) && this.#mayHold()) {
      const pod = await client.get(Pods, name, AbortSignal.timeout(API_CALL_MS));
      if (!pod || this.#unusableImages(pod, node).length === 0) return;
      await this.#hold(node);
      if (!nodes.proxyFault(node)) metrics.countBinding('held');
    }
    if (needsLook()) await this.#restore(name, node);
  }

  #mayHold(): boolean {
    return (this.#held + 1) * this.#deps.cluster.replicas <= MAX_HELD;
  }

  async #hold(node: string): Promise<void> {
    if (!this.#mayHold()) return;
    const timeout = new AbortController();
    const timer = setTimeout(() => timeout.abort(), Math.min(this.#deps.holdMs, MAX_HOLD_MS));
    this.#held++;
    await this.#deps.cluster.nodes.waitForProxy(node, AbortSignal.any([this.#deps.stopping, timeout.signal]));
    this.#held--;
    clearTimeout(timer);
  }

  async #restore(name: ObjectName, node: string): Promise<void> {
    const { client, log, metrics } = this.#deps;
    const signal = AbortSignal.timeout(API_CALL_MS);
    for (;;) {
      const pod = await client.get(Pods, name, signal);
      if (!pod || pod.spec?.nodeName) return;
      const changes = this.#unusableImages(pod, node).filter(({ place }) => isMutable(place));
      if (changes.length === 0) return;
      try {
        await patchPodImages(client, pod, changes, { signal });
        const reason = changes[0]?.skip?.reason;
        log.info({ namespace: name.namespace, pod: name.name, node, reason }, 'restored a pod before its binding');
        return metrics.countBinding('restored');
      } catch (error) {
        // After a conflict the pod is read again. The signal ends the attempts.
        if (!hasCode(error, 409)) throw error;
      }
    }
  }

  /**
   * Returns the original of each image that the webhook rewrote, and that the node can neither pull nor has, or of which it has an earlier
   * version. An image that
   * the user pointed at the proxy is left out.
   */
  #unusableImages(pod: Pod, node: string): ImageChange[] {
    const { cluster, proxies } = this.#deps;
    const originals = readByImage(pod, ORIGINAL_IMAGES_ANNOTATION);
    const unserved = readByImage(pod, UNSERVED_ANNOTATION);
    return podImages(pod).flatMap((place) => {
      const image = originals.has(place.key) ? upstreamImage(pod, place, proxies) : undefined;
      const skip = cluster.nodes.proxyFault(node) ?? parseSkip(unserved.get(place.key));
      if (!image || !skip) return [];
      const reference = parseReference(image);
      const keeps =
        skip.reason === 'OlderOnNode'
          ? !cluster.copies.nodesWithOwnNameOnly(reference).has(node)
          : place.pullPolicy !== 'Always' &&
            cluster.copies.nodesWithCacheName({ pod, reference, reason: skip.reason }).has(node);
      return keeps ? [] : [{ place, image, skip }];
    });
  }
}

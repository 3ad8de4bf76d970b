import { type Exemptions, exemptionKey } from '../../lib/admission/exemptions.ts';
import { isMutable, patchPodImages } from '../../lib/admission/image-patch.ts';
import { CACHING_LABEL, RESTORED_ANNOTATION, restoredContainers } from '../../lib/admission/markers.ts';
import { skip } from '../../lib/admission/skip.ts';
import type { Pod } from '../../lib/kube/resources.ts';
import { fromProxyReference } from '../../lib/oci/cache-name.ts';
import { formatRepository } from '../../lib/oci/reference.ts';
import type { ComponentPodStore } from '../cluster/component-pods.ts';
import type { NodeStore } from '../cluster/nodes.ts';
import type { Usage } from '../cluster/usage.ts';
import type { Environment } from '../runtime/environment.ts';
import { type Action, giveCacheName, refusedByAdmission } from './actions.ts';
import { isConnectionFailure } from './kubelet-messages.ts';
import { chooseRemedy, proxyState } from './remedy.ts';
import { replacePod } from './replace.ts';
import type { StoredImages } from './stored-images.ts';
import type { StuckImage } from './stuck.ts';

interface Dependencies extends Pick<Environment, 'client' | 'log'> {
  readonly usage: Pick<Usage, 'proxy' | 'policy'>;
  readonly nodes: NodeStore;
  readonly proxies: ComponentPodStore;
  readonly exemptions: Exemptions;
  readonly storedImages: StoredImages;
}

/** How long the webhook avoids what made a pod fail. Rescue still protects the pods that it leaves alone. */
const EXEMPT_MS = 3_600_000;

const WAITING: Action = {
  reason: 'WaitingForCache',
  message: 'keeps waiting for the stored copy, as upstream is failing too.',
};
const IMMUTABLE: Action = {
  reason: 'CannotRestore',
  message: `cannot pull through Larder, and cannot be changed. Make the pod again with ${CACHING_LABEL}=ignore.`,
};

/** Handles a rewritten image that could not be pulled: it gets its upstream name back, unless only the store has it. */
export class ToUpstream {
  readonly #deps: Dependencies;

  constructor(deps: Dependencies) {
    this.#deps = deps;
  }

  /** Tries to rescue an image. It resolves to undefined after a first step, when there is nothing to report yet. */
  async handle(pod: Pod, stuck: StuckImage, stuckForMs: number, signal: AbortSignal): Promise<Action | undefined> {
    const { usage, nodes, proxies, storedImages } = this.#deps;
    const { reference, message } = stuck;
    if (!fromProxyReference(stuck.image, ...usage.policy.proxies)) return this.#leaveFormerPort(pod, stuck, signal);
    const node = pod.spec?.nodeName ?? '';
    const stored = storedImages.isStored(reference);
    const [{ served }, upstream] = await Promise.all([
      storedImages.probe(pod, reference, usage.proxy),
      stored ? storedImages.checkUpstream(reference, signal) : undefined,
    ]);
    const proxy = proxyState(proxies.by('node', node), nodes.get(node)?.createdAt, Date.now());
    const remedy = chooseRemedy({ stored, served, upstream, proxy, message, stuckForMs });
    if (remedy === 'wait') return WAITING;
    if (remedy === 'retry') return this.#retry(pod, stuck, signal);
    await this.#exemptCause(pod, stuck, served, signal);
    return this.#restore(pod, stuck, signal);
  }

  /** Ends the exemption of a restored container that fails upstream too, since Larder was not the cause. */
  async noteUpstreamFailure(pod: Pod, { key, reference }: StuckImage, signal: AbortSignal): Promise<void> {
    const { exemptions } = this.#deps;
    const repository = exemptionKey.repository(reference);
    if (restoredContainers(pod).includes(key) && exemptions.get(repository))
      await exemptions.delete(repository, signal);
  }

  async #leaveFormerPort(pod: Pod, stuck: StuckImage, signal: AbortSignal): Promise<Action | undefined> {
    const { client, usage } = this.#deps;
    if (!isMutable(stuck) || (await giveCacheName(client, pod, stuck, usage.proxy, signal)))
      return this.#restore(pod, stuck, signal);
    return { reason: 'ImageRescued', message: `tries again at ${usage.proxy}, as the proxy's port has changed.` };
  }

  async #restore(pod: Pod, stuck: StuckImage, signal: AbortSignal): Promise<Action | undefined> {
    const { client, exemptions } = this.#deps;
    const { list, name, original, message } = stuck;
    if (list === 'volumes') {
      const step = await replacePod({ client, exemptions }, pod, signal);
      if (step !== 'deleted') return step === 'impossible' ? IMMUTABLE : undefined;
      return { reason: 'PodReplaced', message: `could not pull through Larder. The next pod will use ${original}.` };
    }
    if (!isMutable(stuck)) return IMMUTABLE;

    const change = { place: stuck, image: original, skip: skip('Restored', 'it was given back its upstream image') };
    const annotations = { [RESTORED_ANNOTATION]: JSON.stringify([...new Set([...restoredContainers(pod), name])]) };
    const refusal = await refusedByAdmission(patchPodImages(client, pod, [change], { annotations, signal }));
    if (refusal) return { reason: 'CannotRestore', message: `may not go back to ${original}. ${refusal}` };
    return {
      reason: 'ImageRestored',
      message: `could not pull through Larder, and is back on ${original}. ${message}`,
    };
  }

  /**
   * Makes the kubelet pull again at once, by adding the stored digest. It keeps a separate back-off for each spelling
   * of an image.
   */
  async #retry(pod: Pod, stuck: StuckImage, signal: AbortSignal): Promise<Action> {
    const { client, storedImages } = this.#deps;
    const digest = storedImages.digest(stuck.reference);
    if (!isMutable(stuck) || !digest || stuck.reference.digest) return WAITING;
    const change = { place: stuck, image: `${stuck.image}@${digest}` };
    if (await refusedByAdmission(patchPodImages(client, pod, [change], { signal }))) return WAITING;
    return { reason: 'PullRetried', message: 'tries again for the stored digest, as upstream is failing.' };
  }

  /**
   * Tells the webhook about a failure that it could not have foreseen, so that the next pod avoids it. The webhook
   * sees for itself when a proxy is not ready, or when the cache would not serve a pod.
   */
  async #exemptCause(pod: Pod, stuck: StuckImage, served: boolean, signal: AbortSignal): Promise<void> {
    const { log, proxies, exemptions } = this.#deps;
    const node = pod.spec?.nodeName ?? '';
    const startedAt = Date.parse(pod.status?.startTime ?? pod.metadata.creationTimestamp ?? '');
    const proxy = proxies.by('node', node).find(({ ready, since }) => ready && since <= startedAt);
    const unreachable = isConnectionFailure(stuck.message);
    if (!proxy || !(unreachable || served)) return;

    const key = unreachable ? exemptionKey.proxy(node, proxy.since) : exemptionKey.repository(stuck.reference);
    if (exemptions.get(key)) return;
    const detail = unreachable ? node : formatRepository(stuck.reference);
    await exemptions
      .set(key, { until: Date.now() + EXEMPT_MS, detail }, signal)
      .catch((error: unknown) => log.warn({ err: error, detail }, 'cannot save an exemption for the webhook'));
  }
}

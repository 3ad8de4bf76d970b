import { LRUCache } from 'lru-cache';
import type { Exemptions } from '../../lib/admission/exemptions.ts';
import { isMutable } from '../../lib/admission/image-patch.ts';
import { readByImage, rescuedContainers, restoredContainers, SKIPPED_ANNOTATION } from '../../lib/admission/markers.ts';
import type { NodeCopies } from '../../lib/admission/node-copies.ts';
import { derivedSecretName, pullSecretNames, sourceSecretNames } from '../../lib/admission/pull-secret.ts';
import { recreateLoop } from '../../lib/admission/recreate-loops.ts';
import { type Pod, Pods } from '../../lib/kube/resources.ts';
import type { Reference } from '../../lib/oci/reference.ts';
import type { Pod as AnyPod } from '../../lib/rewrite/pod.ts';
import { hasUsableProxy } from '../admission/binding-conditions.ts';
import type { ComponentPodStore } from '../cluster/component-pods.ts';
import type { NodeStore } from '../cluster/nodes.ts';
import type { Usage } from '../cluster/usage.ts';
import type { Environment } from '../runtime/environment.ts';
import { type Action, giveCacheName } from './actions.ts';
import { lacksCause } from './kubelet-messages.ts';
import { replacingOwner } from './replace.ts';
import type { StoredImages } from './stored-images.ts';
import type { StuckImage } from './stuck.ts';

interface Dependencies extends Pick<Environment, 'client' | 'config'> {
  readonly usage: Pick<Usage, 'policy' | 'namespaces'>;
  readonly nodes: NodeStore;
  readonly copies: NodeCopies;
  readonly proxies: ComponentPodStore;
  readonly exemptions: Exemptions;
  readonly storedImages: StoredImages;
}

/**
 * How many times a container may get the cache's name. Restores have no limit, so the container always ends on its
 * original image.
 */
const MAX_RESCUES = 2;
/** Kubernetes takes a little less than this to stop calling a replica whose node is lost. */
const REPLACE_AGAIN_MS = 60_000;

/** Handles an image that could not be pulled under its own name: it gets the cache's name if the store or its node has it. */
export class ToCache {
  readonly #deps: Dependencies;
  /** When each owner's pods began to be replaced. */
  readonly #replacedAt = new LRUCache<string, number>({ max: 10_000, ttl: REPLACE_AGAIN_MS });

  constructor(deps: Dependencies) {
    this.#deps = deps;
  }

  /** Whether a pod with the same pull secrets has run an image on this node, under the cache's name. */
  isOnNode(pod: AnyPod, reference: Reference, node = ''): boolean {
    return this.#deps.copies.nodesWithCacheName({ pod, reference, reason: 'NodeIdentity' }).has(node);
  }

  /**
   * Tries to rescue an image. It resolves to undefined when the store cannot help now, or Larder must leave the pod
   * alone.
   */
  async handle(pod: Pod, stuck: StuckImage, signal: AbortSignal): Promise<Action | undefined> {
    const { nodes, storedImages } = this.#deps;
    const node = pod.spec?.nodeName ?? '';
    // A restored container has failed under the cache's name, so the node's copy has gone.
    const mayUseCopy = stuck.pullPolicy !== 'Always' && !restoredContainers(pod).includes(stuck.name);
    const onNode = mayUseCopy && this.isOnNode(pod, stuck.reference, node);
    if (!(onNode || storedImages.digest(stuck.reference)) || this.#mustLeaveAlone(pod, stuck)) return undefined;
    if (!isMutable(stuck)) return cannotRescue('Kubernetes does not let this image change.');
    if (nodes.get(node)?.hasSignaturePolicy)
      return cannotRescue("another name would get around CRI-O's signature policy.");
    if (rescuedContainers(pod).filter((name) => name === stuck.name).length >= MAX_RESCUES) {
      return cannotRescue(`pulling it through Larder has failed ${MAX_RESCUES} times.`);
    }
    return onNode ? this.#rename(pod, stuck, "its node's", signal) : this.#fromStore(pod, stuck, signal);
  }

  #mustLeaveAlone(pod: Pod, stuck: StuckImage): boolean {
    const { usage, exemptions } = this.#deps;
    // Without the namespace's labels an opt-out could be missed, and without the cause a rejected signature.
    const namespace = usage.namespaces.get(pod.metadata.namespace ?? '');
    if (!namespace || lacksCause(stuck.message)) return true;
    return 'reason' in usage.policy.judgeRescue(pod, stuck, namespace.labels) || !!recreateLoop(pod, exemptions);
  }

  async #fromStore(pod: Pod, stuck: StuckImage, signal: AbortSignal): Promise<Action | undefined> {
    const { usage, proxies, exemptions, storedImages } = this.#deps;
    if (!hasUsableProxy(pod.spec?.nodeName ?? '', proxies, exemptions)) return undefined;
    const probe = await storedImages.probe(pod, stuck.reference, usage.policy.proxy);
    if (probe.served) return this.#rename(pod, stuck, 'the stored', signal);
    if (probe.status !== 401) return undefined;
    const owner = this.#wasMissed(pod, stuck) ? replacingOwner(pod) : undefined;
    return owner
      ? this.#replace(pod, owner, signal)
      : cannotRescue("the pod's pull secrets do not open it under the cache's name.");
  }

  /** Deletes a pod. A successor that the webhook has missed too waits a while, since the webhook is then still away. */
  async #replace({ metadata }: Pod, owner: string, signal: AbortSignal): Promise<Action | undefined> {
    const createdAt = Date.parse(metadata.creationTimestamp ?? '');
    const replacedAt = this.#replacedAt.get(owner);
    // Creation times are in whole seconds.
    if (replacedAt !== undefined && createdAt + 1000 > replacedAt) return undefined;
    if (replacedAt === undefined) this.#replacedAt.set(owner, Date.now());
    await this.#deps.client.delete(Pods, metadata, signal);
    return {
      reason: 'PodReplaced',
      message: 'lacks the pull secret for the stored copy, which the next pod will get.',
    };
  }

  /** Whether the webhook would have given the pod derived pull secrets, which only a new pod can get, had it been reached. */
  #wasMissed(pod: Pod, stuck: StuckImage): boolean {
    const { policy, namespaces } = this.#deps.usage;
    const names = pullSecretNames(pod);
    const lacksSecret = sourceSecretNames(pod).some((source) => !names.includes(derivedSecretName(source)));
    const judged = policy.judge(pod, stuck, namespaces.get(pod.metadata.namespace ?? '')?.labels);
    const rewrites = this.#deps.config.current.proxy.mode === 'rewrite' && 'reference' in judged;
    return rewrites && lacksSecret && !readByImage(pod, SKIPPED_ANNOTATION).has(stuck.key);
  }

  async #rename(pod: Pod, stuck: StuckImage, whose: string, signal: AbortSignal): Promise<Action> {
    const { client, usage } = this.#deps;
    const refusal = await giveCacheName(client, pod, stuck, usage.policy.proxy, signal);
    if (refusal) return cannotRescue(`the cluster refuses the cache's name. ${refusal}`);
    return {
      reason: 'ImageRescued',
      message: `could not pull ${stuck.image}, and now uses ${whose} copy. ${stuck.message}`,
    };
  }
}

function cannotRescue(cause: string): Action {
  return { reason: 'CannotRescue', message: `cannot pull an image that Larder has stored, but ${cause}` };
}

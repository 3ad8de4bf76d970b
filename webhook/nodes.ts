import { EventEmitter, once } from 'node:events';
import type { Logger } from 'pino';
import { componentSelector, servesPort } from '../crds/names.ts';
import { type Exemptions, exemptionKey } from '../lib/admission/exemptions.ts';
import { type NodeCopies, type Sighting, sightingOfNode } from '../lib/admission/node-copies.ts';
import { type Skip, skip } from '../lib/admission/skip.ts';
import type { KubeClient } from '../lib/kube/client.ts';
import { Informer } from '../lib/kube/informer.ts';
import { readySince } from '../lib/kube/readiness.ts';
import * as kinds from '../lib/kube/resources.ts';
import { canonicalImage, formatRepository, type Reference, tryParseReference } from '../lib/oci/reference.ts';

interface Dependencies {
  readonly client: KubeClient;
  readonly log: Logger;
  /** Where Larder is installed. */
  readonly namespace: string;
  /** The proxy's port. */
  readonly port: number;
  readonly exemptions: Pick<Exemptions, 'get'>;
  /** Is told of the images that nodes list. */
  readonly copies: Pick<NodeCopies, 'update'>;
}

interface ProxyPod {
  readonly node: string;
  /** When the proxy became ready, or undefined if it is not ready. */
  readonly readySince: number | undefined;
}

interface NodeFacts {
  readonly createdAt: number;
  readonly runsProxy: boolean;
  /** The tags that were loaded onto the node and not pulled, as `canonicalImage` writes them. */
  readonly preloaded: readonly string[];
  readonly images: Sighting;
}

/** A node that is older than this and has no proxy pod is not going to get one. */
const PROXY_POD_DUE_MS = 60_000;

/** What the webhook knows about nodes: the state of each one's proxy, and the images that were loaded onto it. */
export class Nodes {
  readonly #proxies: Informer<kinds.Pod, ProxyPod, 'node' | 'ready'>;
  readonly #nodes: Informer<kinds.Node, NodeFacts, 'preloaded'>;
  readonly #exemptions: Pick<Exemptions, 'get'>;
  readonly #changes = new EventEmitter().setMaxListeners(0);

  constructor({ client, log, namespace, port, exemptions, copies }: Dependencies) {
    this.#exemptions = exemptions;
    this.#proxies = new Informer(client, kinds.Pods, {
      log,
      namespace,
      labelSelector: componentSelector('proxy'),
      transform: (pod) => (servesPort(pod.metadata, port) ? toProxyPod(pod) : undefined),
      indexes: { node: ({ node }) => [node], ready: ({ readySince }) => [String(readySince !== undefined)] },
    });
    this.#nodes = new Informer(client, kinds.Nodes, {
      log,
      transform: toNodeFacts,
      indexes: { preloaded: ({ preloaded }) => preloaded },
    });
    this.#nodes.subscribe((_name, now, before) => copies.update(now?.images, before?.images));
    this.#proxies.subscribe(() => this.#changes.emit('proxy'));
  }

  get synced(): boolean {
    return this.#proxies.synced && this.#nodes.synced;
  }

  get hasReadyProxy(): boolean {
    return this.#proxies.keysBy('ready', 'true').size > 0;
  }

  async run(signal: AbortSignal): Promise<void> {
    await Promise.all([this.#proxies.run(signal), this.#nodes.run(signal)]);
  }

  /** Why a pull through a node's proxy would fail now, if it would. */
  proxyFault(node: string): Skip | undefined {
    const ready = this.#readyTimes(node);
    if (ready.length === 0) return skip('NoHealthyProxy', `the node ${node} had no ready proxy`);
    if (ready.some((since) => !this.#exemptions.get(exemptionKey.proxy(node, since)))) return undefined;
    return skip('NoHealthyProxy', `the container runtime of ${node} could not connect to its proxy for an earlier pod`);
  }

  /** Resolves when the node's proxy is ready, when the node is not going to have one, or when `signal` aborts. */
  async waitForProxy(node: string, signal: AbortSignal): Promise<void> {
    while (!signal.aborted && this.#isProxyStarting(node)) {
      await once(this.#changes, 'proxy', { signal }).catch(() => undefined);
    }
  }

  /** A node that has a local image of this name: `node`, or without it any node. */
  preloadedOn(reference: Reference, node: string | undefined): string | undefined {
    const holders = this.#nodes.keysBy('preloaded', canonicalImage(reference));
    return holders.values().find((holder) => !node || holder === node);
  }

  #readyTimes(node: string): number[] {
    return this.#proxies.by('node', node).flatMap(({ readySince }) => readySince ?? []);
  }

  #isProxyStarting(node: string): boolean {
    if (this.#proxies.keysBy('node', node).size > 0) return this.#readyTimes(node).length === 0;
    // The scheduler may hear of a node before this watch does.
    const facts = this.#nodes.get(node);
    return !facts || (facts.runsProxy && Date.now() - facts.createdAt < PROXY_POD_DUE_MS);
  }
}

/** Reduces a proxy pod to its state. A pod that is being deleted is left out, as it only finishes the pulls that it has. */
function toProxyPod(pod: kinds.Pod): ProxyPod | undefined {
  const node = pod.spec?.nodeName;
  return node && !pod.metadata.deletionTimestamp ? { node, readySince: readySince(pod) } : undefined;
}

function toNodeFacts(node: kinds.Node): NodeFacts {
  const { labels = {}, creationTimestamp = '' } = node.metadata;
  const virtual = labels.type === 'virtual-kubelet' || labels['eks.amazonaws.com/compute-type'] === 'fargate';
  return {
    createdAt: Date.parse(creationTimestamp),
    runsProxy: !virtual && labels['kubernetes.io/os'] !== 'windows',
    preloaded: (node.status?.images ?? []).flatMap(({ names }) => preloadedTags(names ?? [])),
    images: sightingOfNode(node),
  };
}

/**
 * Lists the tags that were imported onto a node. A runtime records `repository@digest` only for an image that it
 * pulled.
 */
function preloadedTags(names: readonly string[]): string[] {
  const references = names.flatMap((name) => tryParseReference(name) ?? []);
  const pulled = new Set(references.filter(({ digest }) => digest).map(formatRepository));
  return references.filter((reference) => !pulled.has(formatRepository(reference))).map(canonicalImage);
}

import type { Logger } from 'pino';
import { componentSelector, hasEphemeralStore } from '../crds/names.ts';
import { CacheProbe } from '../lib/admission/cache-probe.ts';
import { Exemptions } from '../lib/admission/exemptions.ts';
import { NodeCopies, sightingOfPod } from '../lib/admission/node-copies.ts';
import type { CachingPolicy } from '../lib/admission/policy.ts';
import { registrationName } from '../lib/admission/registration.ts';
import { formatAddress } from '../lib/base/network.ts';
import type { KubeClient } from '../lib/kube/client.ts';
import { Informer, withoutManagedFields } from '../lib/kube/informer.ts';
import { keyOf } from '../lib/kube/objects.ts';
import { isReady } from '../lib/kube/readiness.ts';
import {
  ConfigMaps,
  type MutatingWebhookConfiguration,
  MutatingWebhookConfigurations,
  type Namespace,
  Namespaces,
  type Pod,
  Pods,
} from '../lib/kube/resources.ts';
import type { Labels } from '../lib/rewrite/pod.ts';
import type { Cluster } from './caching-plan.ts';
import { Nodes } from './nodes.ts';
import { PullSecrets, WITHOUT_SECRET_ACCESS } from './pull-secrets.ts';

export interface WatchOptions {
  readonly client: KubeClient;
  readonly log: Logger;
  /** Where Larder is installed. */
  readonly namespace: string;
  readonly release: string;
  readonly cachePort: number;
  readonly policy: Pick<CachingPolicy, 'proxy' | 'proxies'>;
  /** The proxy's port. */
  readonly port: number;
  readonly secretAccess: boolean;
}

interface Watch {
  readonly synced: boolean;
  run(signal: AbortSignal): Promise<void>;
}

/** The cluster as the webhook's informers see it. While an informer is disconnected, what it saw last holds. */
export class WatchedCluster implements Cluster {
  readonly nodes: Nodes;
  readonly exemptions: Exemptions;
  readonly pullSecrets: Cluster['pullSecrets'];
  readonly copies: NodeCopies;
  readonly cache: CacheProbe;
  readonly #webhooks: Informer<Pod, true>;
  readonly #registrations: Informer<MutatingWebhookConfiguration>;
  readonly #client: KubeClient;
  readonly #namespaces: Informer<Namespace, Labels>;
  readonly #watches: Watch[] = [];
  readonly #stopping = new AbortController();
  readonly #watching: Promise<unknown>;

  constructor({ client, log, namespace, release, cachePort, policy, port, secretAccess }: WatchOptions) {
    const watchConfigMap = (name: string): (() => Record<string, string> | undefined) => {
      const fieldSelector = `metadata.name=${name}`;
      const informer = new Informer(client, ConfigMaps, {
        log,
        namespace,
        fieldSelector,
        transform: ({ data }) => data,
      });
      this.#watches.push(informer);
      return () => informer.get(keyOf({ namespace, name }));
    };
    const trust = watchConfigMap(`${release}-trust`);
    const exempt = { namespace, name: `${release}-exempt` };
    const secrets = secretAccess ? new PullSecrets(client, policy.proxies, log) : undefined;

    this.#client = client;
    this.exemptions = new Exemptions(client, exempt, watchConfigMap(exempt.name));
    this.copies = new NodeCopies(policy.proxy);
    const { exemptions, copies } = this;
    this.nodes = new Nodes({ client, log, namespace, port, exemptions, copies });
    const pods = new Informer(client, Pods, { log, fieldSelector: 'status.phase!=Pending', transform: sightingOfPod });
    pods.subscribe((_key, now, before) => copies.update(now, before));
    this.#registrations = new Informer(client, MutatingWebhookConfigurations, {
      log,
      fieldSelector: `metadata.name=${registrationName(release)}`,
      transform: withoutManagedFields,
    });
    this.#webhooks = new Informer(client, Pods, {
      log,
      namespace,
      labelSelector: componentSelector('webhook'),
      transform: (pod) => (isReady(pod) ? true : undefined),
    });
    this.pullSecrets = secrets ?? WITHOUT_SECRET_ACCESS;
    const replicas = new Informer(client, Pods, {
      log,
      namespace,
      labelSelector: componentSelector('cache'),
      transform: (pod) => readyReplica(pod, cachePort),
    });
    this.cache = new CacheProbe(() => ({
      addresses: Array.from(replicas.values(), ({ address }) => address),
      oneOwner: replicas.values().some(({ ephemeral }) => ephemeral),
      ca: trust()?.['ca.crt'] ?? '',
    }));
    this.#namespaces = new Informer(client, Namespaces, {
      log,
      metadataOnly: true,
      transform: ({ metadata }) => metadata.labels ?? {},
    });
    this.#watches.push(
      this.nodes,
      pods,
      this.#webhooks,
      this.#registrations,
      replicas,
      this.#namespaces,
      ...(secrets ? [secrets.informer] : []),
    );
    this.#watching = Promise.all(this.#watches.map((watch) => watch.run(this.#stopping.signal)));
  }

  get synced(): boolean {
    return this.#watches.every((watch) => watch.synced);
  }

  get registration(): MutatingWebhookConfiguration | undefined {
    return this.#registrations.values().next().value;
  }

  /** How many replicas of the webhook answer. */
  get replicas(): number {
    return Math.max(1, this.#webhooks.size);
  }

  async namespaceLabels(name: string, signal: AbortSignal): Promise<Labels> {
    // A namespace may get its first pod before the informer has heard of it.
    return this.#namespaces.get(name) ?? (await this.#client.get(Namespaces, { name }, signal))?.metadata.labels ?? {};
  }

  async stop(): Promise<void> {
    this.#stopping.abort();
    await this.#watching;
    this.cache.close();
  }
}

function readyReplica(pod: Pod, port: number): { address: string; ephemeral: boolean } | undefined {
  const ip = isReady(pod) && pod.status?.podIP;
  return ip ? { address: formatAddress(ip, port), ephemeral: hasEphemeralStore(pod.metadata) } : undefined;
}

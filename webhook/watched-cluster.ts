import type { Logger } from 'pino';
import type { KubeClient } from '../lib/kube/client.ts';
import { Informer } from '../lib/kube/informer.ts';
import {
  type ConfigMap,
  ConfigMaps,
  type DaemonSet,
  DaemonSets,
  type Namespace,
  Namespaces,
} from '../lib/kube/resources.ts';
import type { Labels } from '../lib/rewrite/pod.ts';
import type { Cluster } from './caching.ts';
import { DerivedSecrets } from './derived-secrets.ts';

export interface WatchOptions {
  readonly client: KubeClient;
  readonly log: Logger;
  /** Larder's own. */
  readonly namespace: string;
  readonly release: string;
  readonly proxy: string;
  readonly secretAccess: boolean;
}

/** The cluster as a few small watches see it. While a watch is down, what it saw last holds. */
export class WatchedCluster implements Cluster {
  readonly #client: KubeClient;
  readonly #readyProxies: Informer<DaemonSet, number>;
  readonly #namespaces: Informer<Namespace, Labels>;
  /** Until when each owner is exempt, by its UID. */
  readonly #exemptions: Informer<ConfigMap, Record<string, string>>;
  readonly #secrets: DerivedSecrets | undefined;
  readonly #stopping = new AbortController();
  readonly #watching: Promise<unknown>;

  constructor({ client, log, namespace, release, proxy, secretAccess }: WatchOptions) {
    this.#client = client;
    this.#readyProxies = new Informer(client, DaemonSets, {
      log,
      namespace,
      fieldSelector: `metadata.name=${release}-proxy`,
      transform: ({ metadata, status }) => (metadata.deletionTimestamp ? 0 : (status?.numberReady ?? 0)),
    });
    this.#namespaces = new Informer(client, Namespaces, {
      log,
      metadataOnly: true,
      transform: ({ metadata }) => metadata.labels ?? {},
    });
    this.#exemptions = new Informer(client, ConfigMaps, {
      log,
      namespace,
      fieldSelector: `metadata.name=${release}-exempt`,
      transform: ({ data }) => data,
    });
    this.#secrets = secretAccess ? new DerivedSecrets(client, proxy, log) : undefined;
    const { signal } = this.#stopping;
    this.#watching = Promise.all([
      this.#readyProxies.run(signal),
      this.#namespaces.run(signal),
      this.#exemptions.run(signal),
      this.#secrets?.known.run(signal),
    ]);
  }

  get synced(): boolean {
    return this.#readyProxies.synced && this.#namespaces.synced && (this.#secrets?.known.synced ?? true);
  }

  get hasReadyProxy(): boolean {
    return this.#readyProxies.values().some((ready) => ready > 0);
  }

  isExempt(ownerUid: string): boolean {
    return this.#exemptions.values().some((until) => Date.parse(until[ownerUid] ?? '') > Date.now());
  }

  async namespaceLabels(name: string, signal: AbortSignal): Promise<Labels> {
    // A namespace may get its first pod before the watch has heard of it.
    return this.#namespaces.get(name) ?? (await this.#client.get(Namespaces, { name }, signal))?.metadata.labels ?? {};
  }

  async derive(namespace: string, source: string, registries: readonly string[], signal: AbortSignal): Promise<void> {
    if (!this.#secrets) throw new Error('Larder is installed without access to Secrets');
    await this.#secrets.ensure(namespace, source, registries, signal);
  }

  async stop(): Promise<void> {
    this.#stopping.abort();
    await this.#watching;
  }
}

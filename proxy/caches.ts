import type { Live } from '../lib/base/live.ts';
import { repeat } from '../lib/base/sleep.ts';
import { cacheSettings, fetchPeers, NO_REPLICAS, type ReplicaSet, rankReplicas } from '../lib/control/replicas.ts';
import { RegistryClient } from '../lib/oci/client.ts';
import type { RepositoryName } from '../lib/oci/reference.ts';
import type { Logger } from '../lib/process/log.ts';
import { Replica } from './replica.ts';

/** Where the cache is, and whose certificate it must have. */
export interface CacheTrust {
  readonly address: string;
  /** The CA to trust. Without one, the proxy speaks plain HTTP. */
  readonly ca: string | undefined;
}

const PROBE_DOWN_EVERY_MS = 1000;
const DISCOVER_EVERY_MS = 5000;
const DISCOVER_WITHIN_MS = 2000;

/** The cache's replicas, as this node finds them without the API server or DNS. */
export class Caches {
  readonly #trust: Live<CacheTrust>;
  readonly #client: RegistryClient;
  /** Reaches the Service. It is closed after a failure, since its connections may lead to a pod that has gone. */
  readonly #discovery: RegistryClient;
  readonly #log: Logger;
  #replicas = new Map<string, Replica>();
  #oneOwner = false;

  constructor(trust: Live<CacheTrust>, log: Logger) {
    this.#trust = trust;
    this.#log = log;
    // The cache's own waits for upstream are shorter, so that its answer comes first.
    this.#client = new RegistryClient(() => ({
      ...cacheSettings(trust.current.ca),
      timeoutMs: 90_000,
    }));
    this.#discovery = new RegistryClient(() => cacheSettings(trust.current.ca));
    this.#use(NO_REPLICAS);
    trust.onChange(() => {
      this.#client.close();
      this.#discovery.close();
      this.#use(NO_REPLICAS);
    });
  }

  /** Gives the replicas in rendezvous order, with the repository's owner first. */
  for(name: RepositoryName): Replica[] {
    const replicas = { addresses: [...this.#replicas.keys()], oneOwner: this.#oneOwner };
    return rankReplicas(replicas, name).flatMap((address) => this.#replicas.get(address) ?? []);
  }

  /** The replica at an address that another has named. It may be too new to have been discovered. */
  at(address: string): Replica {
    return this.#replicas.get(address) ?? new Replica(address, () => this.#client.connection(address), this.#log);
  }

  get reachable(): boolean {
    return this.#replicas.values().some(({ down }) => !down);
  }

  /** Follows the set of replicas, and notices those that come back, until `signal` aborts. */
  async watch(signal: AbortSignal): Promise<void> {
    const probeDown = (): Promise<unknown> =>
      Promise.all(
        this.#replicas
          .values()
          .filter(({ down }) => down)
          .map((replica) => replica.probe()),
      );
    await Promise.all([
      this.#discover(),
      repeat(() => PROBE_DOWN_EVERY_MS, signal, probeDown),
      repeat(
        () => (this.reachable ? DISCOVER_EVERY_MS : PROBE_DOWN_EVERY_MS),
        signal,
        () => this.#discover(),
      ),
    ]);
    this.#client.close();
    this.#discovery.close();
  }

  async #discover(): Promise<void> {
    const { address } = this.#trust.current;
    try {
      this.#use(await fetchPeers(this.#discovery.connection(address), AbortSignal.timeout(DISCOVER_WITHIN_MS)));
      this.#replicas.get(address)?.heard();
    } catch {
      this.#discovery.close();
      // The replicas that are known stay, and their probes say which of them work.
      await Promise.all(this.#replicas.values().map((replica) => replica.probe()));
    }
  }

  #use({ addresses: peers, oneOwner }: ReplicaSet): void {
    this.#oneOwner = oneOwner;
    const addresses = peers.length > 0 ? peers : [this.#trust.current.address];
    if (peers.length > 0 && peers.join() !== [...this.#replicas.keys()].join())
      this.#log.info({ replicas: peers }, 'the replicas of the cache have changed');
    for (const replica of this.#replicas.values()) replica.unlisted = !addresses.includes(replica.address);
    this.#replicas = new Map(addresses.map((address) => [address, this.at(address)]));
  }
}

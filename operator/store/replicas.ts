import { ControlClient } from '../../lib/control/client.ts';
import { secretText } from '../../lib/kube/objects.ts';
import { type Secret, Secrets } from '../../lib/kube/resources.ts';
import { Store } from '../../lib/kube/store.ts';
import { formatAddress } from '../../lib/service/network.ts';
import { type ComponentPodStore, watchComponentPods } from '../cluster/component-pods.ts';
import type { Environment, Watch } from '../runtime/environment.ts';
import type { OwnObject, WatchOwnObject } from '../runtime/own-object.ts';

interface Dependencies extends Pick<Environment, 'namespace' | 'cachePort'> {
  readonly watch: Watch;
  readonly ownObject: WatchOwnObject;
}

/** The pods of the cache. They are dialled one by one, not through their Service, as each must be told what is needed. */
export class Replicas {
  /** When each replica that answered the last poll was started, by address. Calls go to these alone. */
  readonly starts = new Store<string>();
  readonly #port: number;
  readonly #pods: ComponentPodStore;
  readonly #secret: OwnObject<Secret>;
  #current: { token: string; client: ControlClient } | undefined;

  constructor({ namespace, cachePort, watch, ownObject }: Dependencies) {
    this.#port = cachePort;
    this.#pods = watchComponentPods(watch, namespace, 'cache');
    this.#secret = ownObject(Secrets, 'cache-tls');
  }

  /** Calls `listener` when a pod of the cache or the cache's Secret changes. */
  onChange(listener: () => void): void {
    this.#pods.subscribe(listener);
    this.#secret.onChange(listener);
  }

  /** Opens the cache's control API, and signs scoped tokens. */
  get token(): string | undefined {
    return secretText(this.#secret.current, 'token');
  }

  /** The CAs that a replica's certificate may come from. */
  get ca(): string | undefined {
    return secretText(this.#secret.current, 'ca.crt');
  }

  /** Of the pods that are ready. */
  get addresses(): string[] {
    return [...this.#pods.values()].flatMap(({ ip, ready }) => (ip && ready ? [formatAddress(ip, this.#port)] : []));
  }

  get client(): ControlClient {
    const { token, starts } = this;
    if (!token) throw new Error(`the Secret ${this.#secret.name.name} has yet to be made`);
    if (this.#current?.token !== token) {
      this.#current?.client.close();
      const client = new ControlClient({
        address: '',
        token,
        ca: () => this.ca ?? '',
        get replicas() {
          if (starts.size === 0) throw new Error('no replica of the cache answers');
          return [...starts.keys()].sort();
        },
      });
      this.#current = { token, client };
    }
    return this.#current.client;
  }

  onToken(listener: () => void): void {
    this.#secret.onChange(listener);
  }
}

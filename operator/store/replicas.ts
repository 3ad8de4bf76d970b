import { ControlClient } from '../../lib/control/client.ts';
import { secretText } from '../../lib/kube/objects.ts';
import { type Secret, Secrets } from '../../lib/kube/resources.ts';
import { Store } from '../../lib/kube/store.ts';
import { formatAddress } from '../../lib/service/network.ts';
import { type PartStore, watchParts } from '../cluster/parts.ts';
import type { Context } from '../context.ts';
import { OwnObject } from '../own-object.ts';

/** The pods of the cache. They are dialled one by one, not through their Service, as each must be told what is needed. */
export class Replicas {
  /** When each replica that answered the last poll was started, by address. Calls go to these alone. */
  readonly starts = new Store<string>();
  readonly #port: number;
  readonly #pods: PartStore;
  readonly #secret: OwnObject<Secret>;
  #current: { token: string; client: ControlClient } | undefined;

  constructor(context: Context, onChange: () => void) {
    this.#port = context.cachePort;
    this.#pods = watchParts(context, 'cache');
    this.#secret = new OwnObject(context, Secrets, 'cache-tls');
    this.#pods.subscribe(onChange);
    this.#secret.onChange(onChange);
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

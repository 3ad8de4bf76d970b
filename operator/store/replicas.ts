import type { CacheEndpoints } from '../../lib/admission/cache-probe.ts';
import { formatAddress } from '../../lib/base/network.ts';
import { ControlClient } from '../../lib/control/client.ts';
import type { ReplicaSet } from '../../lib/control/replicas.ts';
import { scopedTokenKeyId } from '../../lib/control/scoped-token.ts';
import { Indexer } from '../../lib/kube/indexer.ts';
import { secretText } from '../../lib/kube/objects.ts';
import { type Secret, Secrets } from '../../lib/kube/resources.ts';
import { type ComponentPodStore, watchCachePods } from '../cluster/component-pods.ts';
import type { Environment, Watch } from '../runtime/environment.ts';
import type { OwnObject, WatchOwnObject } from '../runtime/own-object.ts';

interface Dependencies extends Pick<Environment, 'namespace' | 'cachePort'> {
  readonly watch: Watch;
  readonly ownObject: WatchOwnObject;
}

/**
 * The pods of the cache. They are dialled one by one, not through their Service, as each must receive the retention
 * set.
 */
export class Replicas {
  /** When each replica that answered the last poll was started, by address. Calls go to these alone. */
  readonly starts = new Indexer<string>();
  /** The fingerprint of the scoped-token key that each of those replicas has. */
  readonly keyIds = new Indexer<string>();
  readonly client: ControlClient;
  readonly #port: number;
  readonly #pods: ComponentPodStore;
  readonly #secret: OwnObject<Secret>;
  /** The current control token, and the one before it. The kubelet takes a while to give the replicas a new one. */
  #tokens: string[] = [];

  constructor({ namespace, cachePort, watch, ownObject }: Dependencies) {
    this.#port = cachePort;
    this.#pods = watchCachePods(watch, namespace);
    this.#secret = ownObject(Secrets, 'cache-tls');
    const answering = (): ReplicaSet => {
      if (this.starts.size === 0) throw new Error('no replica of the cache answers');
      return { addresses: [...this.starts.keys()].sort(), oneOwner: this.endpoints.oneOwner };
    };
    this.client = new ControlClient({
      address: '',
      token: () => this.#tokensToTry(),
      ca: () => this.ca ?? '',
      get replicas() {
        return answering();
      },
    });
  }

  /** Calls `listener` when a pod of the cache or the cache's Secret changes. */
  onChange(listener: () => void): void {
    this.#pods.subscribe(listener);
    this.#secret.onChange(listener);
  }

  /** Signs scoped tokens. It is undefined while a replica would refuse them because it has yet to get this key. */
  get scopedTokenKey(): string | undefined {
    const key = secretText(this.#secret.current, 'scoped-token-key');
    return key && this.keyIds.values().every((id) => id === scopedTokenKeyId(key)) ? key : undefined;
  }

  /** Opens the cache's control API. */
  get token(): string | undefined {
    return secretText(this.#secret.current, 'token');
  }

  /** The CAs that a replica's certificate may come from. */
  get ca(): string | undefined {
    return secretText(this.#secret.current, 'ca.crt');
  }

  /** The addresses of the pods that are ready, or else of those that are not. */
  addresses(ready = true): string[] {
    const pods = [...this.#pods.values()].filter((pod) => pod.ready === ready);
    return pods.flatMap(({ ip }) => (ip ? formatAddress(ip, this.#port) : []));
  }

  /** What a probe needs to ask the replica that the nodes ask. Any other would download the image a second time. */
  get endpoints(): CacheEndpoints {
    const oneOwner = this.#pods.values().some(({ ready, ephemeral }) => ready && ephemeral);
    return { addresses: this.addresses(), oneOwner, ca: this.ca ?? '' };
  }

  /** Calls `listener` when `scopedTokenKey` may have changed. */
  onScopedTokenKey(listener: () => void): void {
    this.#secret.onChange(listener);
    this.keyIds.subscribe(listener);
  }

  #tokensToTry(): readonly string[] {
    const { token } = this;
    if (token && token !== this.#tokens[0]) this.#tokens = [token, ...this.#tokens.slice(0, 1)];
    if (this.#tokens.length === 0) throw new Error(`the Secret ${this.#secret.name.name} has yet to be made`);
    return this.#tokens;
  }
}

import { isDeepStrictEqual } from 'node:util';
import { Variable } from '../../lib/base/live.ts';
import { messageOf } from '../../lib/base/message.ts';
import type {
  CacheStatus,
  CallName,
  Collection,
  Failure,
  RequestOf,
  ResponseOf,
  StoredImage,
} from '../../lib/control/api.ts';
import { parseDuration } from '../../lib/go/duration.ts';
import type { ControllerSpec, Outcome } from '../../lib/kube/controller.ts';
import { Indexer } from '../../lib/kube/indexer.ts';
import { WorkQueue } from '../../lib/kube/queue.ts';
import { repositoryOf } from '../cluster/custom-resources.ts';
import type { Environment } from '../runtime/environment.ts';
import type { Replicas } from './replicas.ts';

interface Dependencies extends Pick<Environment, 'config' | 'log'> {
  readonly replicas: Replicas;
}

const POLL_EVERY_MS = 2000;

/** A stored image without `pulledAt`, so that a pull does not count as a change. */
export type Stored = Omit<StoredImage, 'pulledAt'>;

export interface Health {
  /**
   * The state is `unsure` before the cache's first answer, and briefly after its last. `images` is current only while
   * it is `up`.
   */
  readonly state: 'up' | 'unsure' | 'down';
  /** Why the cache is down, or, while it is up, why it cannot store anything. */
  readonly failure?: { readonly reason: Failure['reason'] | 'CacheUnreachable'; readonly message: string };
  readonly overCap?: boolean;
  /** When the store was first used, if the cache knows. */
  readonly storeCreatedAt?: string;
}

export const OVER_CAP = {
  reason: 'OverCap',
  message: 'The images that are in use or retained need more room than the cap on the store.',
};

/** Returns the store's most serious failure, if it has one. */
export function failureOf({ failure, overCap }: Health): { reason: string; message: string } | undefined {
  return failure ?? (overCap ? OVER_CAP : undefined);
}

/** The cache as the operator sees it, by polling. */
export class CachePoller {
  readonly replicas: Replicas;
  /** The complete images in the store. */
  readonly images = new Indexer<Stored, 'digest'>({
    digest: ({ image, digest }) => [`${repositoryOf(image)}@${digest}`],
  });
  readonly health = new Variable<Health>({ state: 'unsure' });
  /** The last collection that each replica ran, by address. */
  readonly collections = new Indexer<Collection>();
  /** How many pulls each replica has served while upstream failed, by address. */
  readonly outagePulls = new Indexer<{ readonly since: string; readonly count: number }>();
  readonly controller: ControllerSpec;
  readonly #config: Environment['config'];
  readonly #log: Environment['log'];
  /** The images as the cache has listed them, up to `#revision`. */
  readonly #listed = new Indexer<Stored>();
  /** The images that other calls have reported on, and that no poll has confirmed since. */
  readonly #learned = new Set<string>();
  /**
   * The entries of `#learned` that were reported after the current poll began, so that the poll may be wrong about
   * them.
   */
  readonly #learning = new Set<string>();
  #revision: string | undefined;
  #failingSince: number | undefined;

  constructor({ config, log, replicas }: Dependencies) {
    this.#config = config;
    this.#log = log;
    this.replicas = replicas;
    const queue = new WorkQueue();
    this.controller = { name: 'store', queue, reconcile: (_key, signal) => this.#poll(signal) };
    replicas.onChange(() => queue.add('all'));
    queue.add('all');
  }

  get isUp(): boolean {
    return this.health.current.state === 'up';
  }

  async call<Name extends CallName>(
    name: Name,
    request: RequestOf<Name>,
    signal: AbortSignal,
  ): Promise<ResponseOf<Name>> {
    return this.replicas.client.call(name, request, signal);
  }

  /** Records what another call has reported about an image, ahead of the next poll. */
  learn(image: string, stored: StoredImage | undefined): void {
    this.#learned.add(image);
    this.#learning.add(image);
    this.images.set(image, stored && withoutPullTime(stored));
  }

  async #poll(signal: AbortSignal): Promise<Outcome> {
    try {
      const stores = (await this.#askReplicas(signal)).map(({ store }) => store);
      const failure = stores.find((store) => store.failure)?.failure;
      if (stores.every((store) => store.failure?.reason === 'StoreUnavailable')) {
        this.#fail({ reason: 'StoreUnavailable', message: 'The cache cannot read its store.' }, failure?.message);
      } else {
        await this.#listImages(signal);
        this.#failingSince = undefined;
        // The first message for a reason stands, so that a changing detail is no change of health.
        const known = this.health.current.failure;
        const storeCreatedAt = stores.find((store) => store.createdAt)?.createdAt;
        const overCap = stores.some((store) => store.overCap);
        this.#setHealth({
          state: 'up',
          failure: known?.reason === failure?.reason ? known : failure,
          overCap,
          storeCreatedAt,
        });
      }
    } catch (error) {
      if (!signal.aborted)
        this.#fail({ reason: 'CacheUnreachable', message: 'No replica of the cache answers.' }, error);
    }
    return { afterMs: POLL_EVERY_MS };
  }

  /** Returns the statuses of the replicas that answer, and throws if none does. */
  async #askReplicas(signal: AbortSignal): Promise<CacheStatus[]> {
    const { starts, keyIds } = this.replicas;
    const addresses = this.replicas.addresses();
    const forget = (address: string): void => {
      starts.set(address, undefined);
      keyIds.set(address, undefined);
      this.collections.set(address, undefined);
      this.outagePulls.set(address, undefined);
    };
    for (const address of starts.keys()) if (!addresses.includes(address)) forget(address);

    let cause: unknown = new Error('no pod of the cache is ready');
    const answers = await Promise.all(
      addresses.map(async (address) => {
        try {
          const status = await this.replicas.client.callReplica(address, 'status', {}, signal);
          starts.set(address, status.startedAt);
          keyIds.set(address, status.scopedTokenKeyId);
          this.collections.set(address, status.store.lastCollection);
          this.outagePulls.set(address, { since: status.startedAt, count: status.traffic.outagePulls });
          return [status];
        } catch (error) {
          cause = error;
          forget(address);
          return [];
        }
      }),
    );
    if (answers.flat().length === 0) throw cause;
    return answers.flat();
  }

  /** Asks for the images that have changed since the last poll. A cache that cannot tell lists everything. */
  async #listImages(signal: AbortSignal): Promise<void> {
    const unconfirmed = [...this.#learned];
    this.#learning.clear();
    const { images, changed, revision } = await this.call('images', { since: this.#revision }, signal);
    const stale = new Set(changed ?? this.#listed.keys());
    const listed = new Map(images.map((stored) => [stored.image, withoutPullTime(stored)]));
    for (const image of new Set([...stale, ...listed.keys(), ...unconfirmed])) {
      if (stale.has(image) || listed.has(image)) this.#listed.set(image, listed.get(image));
      if (this.#learning.has(image)) continue;
      this.images.set(image, this.#listed.get(image));
      this.#learned.delete(image);
    }
    this.#revision = revision;
  }

  #fail(failure: NonNullable<Health['failure']>, cause: unknown): void {
    if (this.#failingSince === undefined) this.#log.warn({ err: messageOf(cause) }, failure.message);
    this.#failingSince ??= performance.now();
    const graceMs = parseDuration(this.#config.current.operator.cacheDownAfter);
    this.#setHealth(
      performance.now() - this.#failingSince < graceMs ? { state: 'unsure' } : { state: 'down', failure },
    );
  }

  #setHealth(health: Health): void {
    if (!isDeepStrictEqual(health, this.health.current)) this.health.set(health);
  }
}

function withoutPullTime(image: StoredImage): Stored {
  const { pulledAt: _, ...stored } = image;
  return stored;
}

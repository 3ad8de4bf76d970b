import type { Logger } from 'pino';
import { backoff } from '../async/backoff.ts';
import { pause } from '../async/sleep.ts';
import type { KubeClient, Selection } from './client.ts';
import { hasCode } from './errors.ts';
import { type KubeObject, keyOf, type Resource } from './objects.ts';
import { type Indexers, Store } from './store.ts';

/** The server sends a bookmark about once a minute. */
const SILENCE_MS = 100_000;
const MIN_WATCH_SECONDS = 300;

export interface InformerOptions<Kind, Value, Index extends string> extends Selection {
  readonly log: Logger;
  /** Gives the part of an object to keep, or undefined to leave it out. Changes to the rest wake nobody. */
  readonly transform: (object: Kind) => Value | undefined;
  readonly indexes?: Indexers<Value, Index>;
  readonly silenceMs?: number;
}

/** The `transform` that keeps an object whole, but for its bulky record of field managers. */
export function withoutManagedFields<Kind extends KubeObject>(object: Kind): Kind {
  const { managedFields: _, ...metadata } = object.metadata;
  return { ...object, metadata };
}

/**
 * A store that follows the API server, keyed by `keyOf`. It outlasts errors, expired versions and silent connections.
 * An object that was deleted and made again during a gap is reported as both.
 */
export class Informer<Kind extends KubeObject, Value = Kind, Index extends string = never> extends Store<Value, Index> {
  readonly resource: Resource<Kind>;
  readonly #client: KubeClient;
  readonly #options: InformerOptions<Kind, Value, Index>;
  readonly #uids = new Map<string, string | undefined>();
  readonly #firstList = Promise.withResolvers<void>();
  #synced = false;
  #failures = 0;
  #version: string | undefined;

  constructor(client: KubeClient, resource: Resource<Kind>, options: InformerOptions<Kind, Value, Index>) {
    super(options.indexes);
    this.resource = resource;
    this.#client = client;
    this.#options = options;
  }

  /** Whether the first list is complete. */
  get synced(): boolean {
    return this.#synced;
  }

  /** Whether it is synced and not failing. Otherwise, the store may be behind. */
  get healthy(): boolean {
    return this.#synced && this.#failures === 0;
  }

  /** Resolves when the first list is complete, or `run` has ended without one. */
  get whenSynced(): Promise<void> {
    return this.#firstList.promise;
  }

  /** Follows the server until `signal` aborts. Never rejects. */
  async run(signal: AbortSignal): Promise<void> {
    while (!signal.aborted) {
      try {
        await this.#watch(this.#version ?? (await this.#list(signal)), signal);
      } catch (error) {
        if (signal.aborted) break;
        // 410: the version has expired. 504: the server is behind it, as after a restore from a backup.
        if (hasCode(error, 410, 504)) this.#version = undefined;
        this.#options.log[hasCode(error, 410) ? 'debug' : 'warn'](
          { err: error, resource: this.resource.plural },
          'watch interrupted',
        );
        await pause(backoff(++this.#failures, 200, 10_000), signal);
      }
    }
    this.#firstList.resolve();
  }

  async #list(signal: AbortSignal): Promise<string> {
    const missing = new Set(this.keys());
    let version = '';
    for await (const page of this.#client.pages(this.resource, this.#options, signal)) {
      for (const object of page.items) {
        missing.delete(keyOf(object.metadata));
        this.#put(object);
      }
      version = page.metadata.resourceVersion;
    }
    for (const key of missing) this.#announce(key, undefined);
    this.#version = version;
    this.#synced = true;
    this.#firstList.resolve();
    return version;
  }

  async #watch(resourceVersion: string, signal: AbortSignal): Promise<void> {
    const options = {
      ...this.#options,
      resourceVersion,
      timeoutSeconds: Math.round(MIN_WATCH_SECONDS * (1 + Math.random())),
      silenceMs: this.#options.silenceMs ?? SILENCE_MS,
    };
    // A watch counts as working once it has lasted, so one that is cut at once backs off like an error.
    let lasted = false;
    const settle = setTimeout(() => {
      lasted = true;
      this.#failures = 0;
    }, 1000);
    try {
      for await (const { type, object } of this.#client.watch(this.resource, options, signal)) {
        if (type === 'DELETED') this.#announce(keyOf(object.metadata), undefined);
        else if (type !== 'BOOKMARK') this.#put(object);
        this.#version = object.metadata.resourceVersion;
      }
      if (!lasted) throw new Error('the server ended the watch at once');
    } finally {
      clearTimeout(settle);
    }
  }

  #put(object: Kind): void {
    const key = keyOf(object.metadata);
    if (this.#uids.has(key) && this.#uids.get(key) !== object.metadata.uid) this.#announce(key, undefined);
    this.#announce(key, object);
  }

  /** One object that breaks `transform` or a listener must not stop the watch of all others. */
  #announce(key: string, object: Kind | undefined): void {
    try {
      const value = object && this.#options.transform(object);
      if (value === undefined) this.#uids.delete(key);
      else this.#uids.set(key, object?.metadata.uid);
      this.set(key, value);
    } catch (error) {
      this.#options.log.error({ err: error, resource: this.resource.plural, key }, 'cannot handle a change');
    }
  }
}

import { mapBounded } from '../../../lib/base/concurrency.ts';
import { messageOf } from '../../../lib/base/message.ts';
import { DataFile } from '../../../lib/config/input.ts';
import type { Environment } from '../../../lib/oci/http/proxy-env.ts';
import { type BucketClient, type Parameters, textOf } from './client.ts';
import { LAYOUT_ROOT, type Storage, type StoredObject } from './storage.ts';

const ADAPTERS = {
  s3: () => import('./s3.ts'),
  azure: () => import('./azure.ts'),
  gcs: () => import('./gcs.ts'),
};
type Driver = keyof typeof ADAPTERS;

/** No upload takes longer than this. */
const ABANDONED_AFTER_MS = 6 * 3_600_000;
const CALL_TIMEOUT_MS = 60_000;
const CALLS_AT_ONCE = 32;
/** The chart gives Distribution's proxy under this prefix, as the cache's own way to registries may differ. */
const PROXY_PREFIX = 'LARDER_BUCKET_';

/** The bucket that Distribution keeps its data in. */
export class Bucket implements Storage {
  readonly #driver: Driver;
  readonly #parameters: Parameters;
  readonly #env: Environment;
  readonly #abandonedAfterMs: number;
  readonly #root: string;
  #client: Promise<BucketClient> | undefined;

  /** Reads Distribution's configuration, and the `REGISTRY_STORAGE_` variables that override it. */
  static async of(configFile: string, env: Environment, abandonedAfterMs = ABANDONED_AFTER_MS): Promise<Bucket> {
    const config = await DataFile.read(configFile, { numbersAsText: true });
    const storage = (config.value as { storage?: Record<string, Parameters> } | undefined)?.storage ?? {};
    const driver = Object.keys(storage).find((name): name is Driver => Object.hasOwn(ADAPTERS, name));
    if (!driver) throw config.error(['storage'], 'must have s3, gcs or azure');
    const parameters = overridden(storage[driver] ?? {}, variablesOf(`REGISTRY_STORAGE_${driver.toUpperCase()}_`, env));
    return new Bucket(
      driver,
      parameters,
      { ...env, ...Object.fromEntries(variablesOf(PROXY_PREFIX, env)) },
      abandonedAfterMs,
    );
  }

  private constructor(driver: Driver, parameters: Parameters, env: Environment, abandonedAfterMs: number) {
    this.#driver = driver;
    this.#parameters = parameters;
    this.#env = env;
    this.#abandonedAfterMs = abandonedAfterMs;
    const directory = (textOf(parameters.rootdirectory) ?? '').replace(/\/+$/, '');
    this.#root = `${directory}/${LAYOUT_ROOT}`.replace(/^\/+/, '');
  }

  async *list(prefix: string, signal?: AbortSignal): AsyncGenerator<StoredObject[]> {
    const client = await this.#connect();
    let token: string | undefined;
    do {
      const { objects, next } = await this.#call(signal, (own) => client.list(this.#root + prefix, token, own));
      // Some tools show folders by such objects. They are not Distribution's.
      const files = objects.filter(({ name }) => !name.endsWith('/'));
      yield files.map(({ name, size, modified }) => ({
        key: name.slice(this.#root.length),
        size,
        recent: !(modified && Date.now() - modified.getTime() >= this.#abandonedAfterMs),
      }));
      token = next;
    } while (token);
  }

  async remove(keys: readonly string[], signal?: AbortSignal): Promise<void> {
    const client = await this.#connect();
    const names = keys.map((key) => this.#root + key);
    const batches = Map.groupBy(names, (_, index) => Math.floor(index / client.batch)).values();
    await mapBounded(batches, CALLS_AT_ONCE, (batch) => this.#call(signal, (own) => client.remove(batch, own)), signal);
  }

  close(): void {
    const destroy = ({ agents }: BucketClient): void => {
      agents.httpAgent.destroy();
      agents.httpsAgent.destroy();
    };
    this.#client?.then(destroy, () => undefined);
  }

  #connect(): Promise<BucketClient> {
    this.#client ??= ADAPTERS[this.#driver]()
      .then(({ connect }) => connect(this.#parameters, this.#env))
      .catch((error: unknown) => {
        this.#client = undefined;
        throw error;
      });
    return this.#client;
  }

  async #call<T>(signal: AbortSignal | undefined, call: (signal: AbortSignal) => Promise<T>): Promise<T> {
    const own = AbortSignal.any([AbortSignal.timeout(CALL_TIMEOUT_MS), ...(signal ? [signal] : [])]);
    try {
      return await call(own);
    } catch (cause) {
      own.throwIfAborted();
      // AWS's library gives the bucket's code as the error's name, and the others as its code. The error
      // itself is not kept, because it holds the whole request, secrets included.
      const { name, code = name } = cause as Error & { code?: unknown };
      throw new Error(`${this.#driver}: ${code === 'Error' ? '' : `${String(code)}: `}${messageOf(cause)}`);
    }
  }
}

/** The variables that begin with `prefix`, under the rest of their names. */
function variablesOf(prefix: string, env: Environment): [string, string][] {
  return Object.entries(env).flatMap(([name, value = '']) =>
    name.startsWith(prefix) ? [[name.slice(prefix.length), value]] : [],
  );
}

/** Distribution takes a variable's name as a path, and its value as YAML, which drops a key's final line break. */
function overridden(parameters: Parameters, variables: readonly [string, string][]): Parameters {
  const set = (target: unknown, [key, ...rest]: readonly string[], value: unknown): unknown =>
    key === undefined
      ? value
      : { ...(target as Parameters), [key]: set((target as Parameters | undefined)?.[key], rest, value) };
  const apply = (target: unknown, [name, text]: [string, string]): unknown =>
    set(target, name.toLowerCase().split('_'), new DataFile(text, name, { numbersAsText: true }).value);
  return variables.toSorted(([a], [b]) => (a < b ? -1 : 1)).reduce(apply, parameters) as Parameters;
}

import { rm } from 'node:fs/promises';
import { createServer } from 'node:https';
import { join } from 'node:path';
import { Registry } from '@prometheus-io/client';
import { type Cache, startCache } from '../../../cache/cache.ts';
import type { CacheSecrets } from '../../../cache/secrets.ts';
import { EmbeddedStore } from '../../../cache/store/embedded.ts';
import { Variable } from '../../../lib/base/live.ts';
import { configOf } from '../../../lib/config/load.ts';
import { listen } from '../../../lib/process/listen.ts';
import { silentLogger } from '../../../lib/process/log.ts';
import { Upstreams } from '../../../lib/upstream/upstreams.ts';
import type { Install } from './install.ts';

/** The real cache in this process, on its embedded store, with the operator's certificate. Every host is the loopback. */
export class InstalledCache implements AsyncDisposable {
  calls!: Cache['calls'];
  handle!: Cache['handle'];
  /** The cache's mounted Secret. Setting it stands for the kubelet's update of the files. */
  readonly secrets = new Variable<CacheSecrets>({});
  readonly #install: Install;
  #running = new AsyncDisposableStack();

  /** An operator must be running, or have run. */
  static async start(install: Install): Promise<InstalledCache> {
    const cache = new InstalledCache(install);
    await cache.restart();
    await install.addPart('cache');
    return cache;
  }

  private constructor(install: Install) {
    this.#install = install;
  }

  /** `settings` is the `cache` section of the configuration. */
  async restart({ wipe = false, settings = {} } = {}): Promise<void> {
    await this.#running.disposeAsync();
    const running = (this.#running = new AsyncDisposableStack());
    const directory = join(this.#install.directory, 'store');
    if (wipe) await rm(directory, { recursive: true });

    const { cert, key, ...secrets } = await this.#install.cacheFiles();
    this.secrets.set(secrets);
    const log = silentLogger();
    const { signal } = running.adopt(new AbortController(), (stop) => stop.abort());
    const config = new Variable(
      configOf({ cache: settings, upstreams: { registries: [{ host: '*.test:*', plainHttp: true }] } }),
    );
    const resolver = async () => [{ address: '127.0.0.1', family: 4 }];
    const store = await EmbeddedStore.open(directory);
    const cache = await startCache({
      config,
      log,
      store,
      secrets: this.secrets,
      managed: true,
      metrics: new Registry(),
      spoolDirectory: store.spool,
      upstreams: await Upstreams.start(config, { resolver, namedLoopback: true }, { log, signal }),
      cloudCredential: () => async () => undefined,
    });
    running.defer(() => cache.close());
    this.calls = cache.calls;
    this.handle = cache.handle;
    const listener = await listen(createServer({ cert, key }, cache.handle), {
      host: '127.0.0.1',
      port: this.#install.cachePort,
    });
    running.defer(() => listener.close());
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.#running.disposeAsync();
  }
}

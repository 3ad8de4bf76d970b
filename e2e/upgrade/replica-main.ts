/**
 * A replica of the cache, from the sources of either release. It starts and stops as `cache/main.ts` does, which cannot
 * be used because it refuses an upstream on the loopback.
 */
import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { Registry } from '@prometheus-io/client';
import { registryGarbageCollect } from '../../cache/store/registry-gc.ts';

const { sources, port, token, spool, peersFile, distribution } = JSON.parse(process.argv[2]);
const load = (path: string) => import(join(sources, path));
const { startCache } = await load('cache/cache.ts');
const { DistributionStore } = await load('cache/store/distribution.ts');
const { ControlClient } = await load('lib/control/client.ts');
const { configOf } = await load('lib/service/config/load.ts');
const { listen } = await load('lib/service/listen.ts');
const { Cell } = await load('lib/service/live.ts');
const { createLogger } = await load('lib/service/log.ts');
const { Upstreams } = await load('lib/upstream/upstreams.ts');

const log = createLogger(process.stderr, 'info');
const { signal } = new AbortController();
const upstreams = { allow: ['127.0.0.1:*'], registries: [{ host: '127.0.0.1:*', plainHttp: true }] };
const config = new Cell(configOf({ cache: { expireAfter: '0s', freshFor: '0s' }, upstreams }));
const resolver = (name: string) => Promise.reject(new Error(`${name} does not resolve in tests`));
const noCloud = () => async () => undefined;
const self = `127.0.0.1:${port}`;
const firstReleaseOptions = { token, spoolFolder: spool, cloudLogin: noCloud };
const cache = await startCache({
  ...firstReleaseOptions,
  config,
  log,
  managed: true,
  secrets: new Cell({ token, scopedTokenKey: token, saltSeed: token }),
  metrics: new Registry(),
  spoolDirectory: spool,
  cloudCredential: noCloud,
  upstreams: await Upstreams.start(config, { resolver, namedLoopback: true }, { log, signal }),
  store: new DistributionStore({
    ...distribution,
    collect: registryGarbageCollect(distribution.configFile, process.env),
  }),
  peerOptions: {
    self,
    list: async () => JSON.parse(await readFile(peersFile, 'utf8')),
    client: new ControlClient({ address: self, token }),
  },
});
const listener = await listen(createServer(cache.handle), { host: '127.0.0.1', port });

await once(process, 'SIGTERM');
await cache.leave();
await listener.close();
await cache.close();
process.exit(0);

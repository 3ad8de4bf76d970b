/**
 * Runs a cache in a process of its own, for the benchmarks of the store and of load. The cluster's entry point cannot be used, as it
 * refuses an upstream on the loopback.
 */
import '../lib/process/heap.ts';
import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import { join } from 'node:path';
import { Registry } from '@prometheus-io/client';
import { startCache } from '../cache/cache.ts';
import { DistributionStore } from '../cache/store/distribution.ts';
import { DistributionVolume } from '../cache/store/distribution-volume.ts';
import { EmbeddedStore } from '../cache/store/embedded.ts';
import { Bucket } from '../cache/store/storage/bucket.ts';
import { Variable } from '../lib/base/live.ts';
import { configOf } from '../lib/config/load.ts';
import { ControlClient } from '../lib/control/client.ts';
import { SERVER_OPTIONS } from '../lib/oci/server/connections.ts';
import { listen } from '../lib/process/listen.ts';
import { silentLogger } from '../lib/process/log.ts';
import { Upstreams } from '../lib/upstream/upstreams.ts';

const { port, token, directory, distribution, tls, upstreams: settings } = JSON.parse(process.argv[2]);
const log = silentLogger();
const { signal } = new AbortController();
const upstreams = { allow: ['*.test:*'], registries: [{ host: '*.test:*', plainHttp: true }], ...settings };
const config = new Variable(
  configOf({ cache: { expireAfter: '0s' }, garbageCollection: { deadline: '1h' }, upstreams }),
);
const resolver = async () => [{ address: '127.0.0.1', family: 4 }];
const openDistribution = async ({ url, volume, configFile }) =>
  new DistributionStore({ url, storage: volume ? new DistributionVolume(volume) : await Bucket.of(configFile, {}) });
const cache = await startCache({
  config,
  log,
  managed: true,
  secrets: new Variable({ token }),
  metrics: new Registry(),
  store: await (distribution ? openDistribution(distribution) : EmbeddedStore.open(directory)),
  spoolDirectory: join(directory, 'larder/spool'),
  upstreams: await Upstreams.start(config, { resolver, namedLoopback: true }, { log, signal }),
  cloudCredential: () => async () => undefined,
  // On Distribution, the cache writes as one of several replicas, which costs more.
  peerOptions: distribution && {
    self: `127.0.0.1:${port}`,
    list: async () => [],
    client: new ControlClient({ address: '', token }),
  },
});
const pair = tls && { cert: readFileSync(tls.certFile), key: readFileSync(tls.keyFile) };
const server = pair
  ? createTlsServer({ ...SERVER_OPTIONS, ...pair }, cache.handle)
  : createServer(SERVER_OPTIONS, cache.handle);
await listen(server, { host: '127.0.0.1', port });

/** The cache in a cluster, beside Distribution. */
import '../lib/process/heap.ts';
import { createServer as createPlainServer } from 'node:http';
import { createServer } from 'node:https';
import { isIPv6 } from 'node:net';
import { join } from 'node:path';
import { createSecureContext } from 'node:tls';
import { parseArgs } from 'node:util';
import { formatAddress } from '../lib/base/network.ts';
import { pause } from '../lib/base/sleep.ts';
import { watchConfig } from '../lib/config/live.ts';
import { watchFiles } from '../lib/config/watched-files.ts';
import { ControlClient } from '../lib/control/client.ts';
import { cloudCredential } from '../lib/credentials/cloud/credential.ts';
import { tryParseReference } from '../lib/oci/reference.ts';
import { refuseMalformed, SERVER_OPTIONS } from '../lib/oci/server/connections.ts';
import { createMetrics, serveAdmin } from '../lib/process/admin.ts';
import { runService } from '../lib/process/lifecycle.ts';
import { listen } from '../lib/process/listen.ts';
import { Upstreams } from '../lib/upstream/upstreams.ts';
import { bootstrapHandler } from './bootstrap.ts';
import { startCache } from './cache.ts';
import { lookUpService } from './replicas/discovery.ts';
import { watchSecrets } from './secrets.ts';
import { DistributionStore } from './store/distribution.ts';
import { DistributionVolume } from './store/distribution-volume.ts';
import { Bucket } from './store/storage/bucket.ts';

/**
 * How long the cache goes on serving after it is told to stop. Nodes send requests until they hear that it is leaving.
 */
const LEAVING_MS = 2000;
const DRAIN_MS = 90_000;
const STORES = ['shared', 'volume', 'ephemeral'] as const;

await runService(async ({ args, env, log, signal, onStop }) => {
  const { values: flags } = parseArgs({
    args,
    options: {
      config: { type: 'string' },
      tls: { type: 'string', default: '/var/run/larder/tls' },
      listen: { type: 'string' },
      port: { type: 'string', default: '7443' },
      'admin-port': { type: 'string', default: '8080' },
      'page-port': { type: 'string' },
      'bootstrap-port': { type: 'string' },
      'bootstrap-proxy-image': { type: 'string', multiple: true, default: [] },
      'bootstrap-image': { type: 'string', multiple: true, default: [] },
      'disk-reserve': { type: 'string' },
      distribution: { type: 'string', default: 'http://127.0.0.1:5000' },
      'distribution-config': { type: 'string', default: '/etc/distribution/config.yml' },
      signer: { type: 'string' },
      spool: { type: 'string', default: '/var/spool/larder' },
      volume: { type: 'string' },
      peers: { type: 'string' },
      store: { type: 'string', default: 'shared' },
      address: { type: 'string', default: '' },
    },
  });
  const config = await watchConfig(flags.config, { log, signal });
  const tls = await watchFiles(
    ['tls.crt', 'tls.key', 'ca.crt'].map((name) => join(flags.tls, name)),
    ([cert, key, ca = '']) => {
      createSecureContext({ cert, key }); // Throws for a pair that was read halfway through its rotation.
      return { cert, key, ca };
    },
    { log, signal },
  );
  const secrets = await watchSecrets(flags.tls, signal);
  const withPort = (address: string): string => formatAddress(address, flags.port);
  const listPeers = async (name: string): Promise<string[]> =>
    (await lookUpService(name, isIPv6(flags.address) ? 6 : 4)).map(withPort);
  const { peers } = flags;
  const store = STORES.find((kind) => kind === flags.store);
  if (!store) throw new Error(`--store must be one of ${STORES.join(', ')}`);

  const metrics = createMetrics('cache');
  const cache = await startCache({
    config,
    log,
    metrics,
    secrets,
    cloudCredential,
    managed: true,
    spoolDirectory: flags.spool,
    diskReserve: flags['disk-reserve'],
    upstreams: await Upstreams.start(config, { env }, { log, signal }),
    store: new DistributionStore({
      url: flags.distribution,
      storage: flags.volume ? new DistributionVolume(flags.volume) : await Bucket.of(flags['distribution-config'], env),
      signer: flags.signer,
    }),
    peerOptions: peers
      ? {
          self: withPort(flags.address),
          store,
          node: env.LARDER_NODE,
          zone: env.LARDER_ZONE,
          list: () => listPeers(peers),
          client: new ControlClient({
            address: withPort(flags.address),
            ca: () => tls.current.ca,
            token: () => [secrets.current.token ?? ''],
          }),
        }
      : undefined,
  });
  onStop(() => cache.close());

  const { cert, key } = tls.current;
  const server = createServer({ ...SERVER_OPTIONS, cert, key }, cache.handle).on('clientError', refuseMalformed);
  tls.onChange((renewed) => server.setSecureContext({ cert: renewed.cert, key: renewed.key }));
  const listener = await listen(server, { host: flags.listen, port: Number(flags.port) });
  const admin = await serveAdmin({
    metrics,
    host: flags.listen,
    port: Number(flags['admin-port']),
    ready: () => (signal.aborted ? 'stopping' : cache.fault()),
  });
  onStop(() => admin.close());
  if (flags['page-port']) {
    // The status page listens on the pod's loopback, so only a user who may forward a port can see it.
    const page = await listen(createPlainServer(cache.page), { host: '127.0.0.1', port: Number(flags['page-port']) });
    onStop(() => page.close());
  }
  if (flags['bootstrap-port']) {
    const [byDigest = [], byTag = []] = [flags['bootstrap-proxy-image'], flags['bootstrap-image']].map((images) =>
      images.flatMap((image) => tryParseReference(image) ?? []),
    );
    const plain = createPlainServer(SERVER_OPTIONS, bootstrapHandler({ byDigest, byTag }, cache.openStored));
    const bootstrap = await listen(plain, { host: flags.listen, port: Number(flags['bootstrap-port']) });
    onStop(() => bootstrap.close());
  }
  onStop(() => listener.close(DRAIN_MS));
  onStop(() => pause(LEAVING_MS).then(() => cache.leave()));
  onStop(() => cache.handOver());
  log.info({ port: listener.port }, 'the cache is listening');
});

/** The cache on its own, behind `larder serve`. */
import { createServer } from 'node:http';
import type { ListenOptions } from 'node:net';
import { Variable } from '../lib/base/live.ts';
import { repeat } from '../lib/base/sleep.ts';
import { machineCertificates } from '../lib/config/certificate-directories.ts';
import type { LiveConfig } from '../lib/config/live.ts';
import { cloudCredential } from '../lib/credentials/cloud/credential.ts';
import { parseSchedule } from '../lib/go/cron.ts';
import { refuseMalformed, SERVER_OPTIONS } from '../lib/oci/server/connections.ts';
import { adminHandler, createMetrics } from '../lib/process/admin.ts';
import type { Service } from '../lib/process/lifecycle.ts';
import { listen } from '../lib/process/listen.ts';
import type { NetworkOptions } from '../lib/upstream/hosts.ts';
import { Upstreams } from '../lib/upstream/upstreams.ts';
import { type Cache, startCache } from './cache.ts';
import { isPagePath } from './page/page.ts';
import { EmbeddedStore } from './store/embedded.ts';

const DRAIN_MS = 30_000;

/** Starts the cache on a directory, and gives the port that it listens on. */
export async function startStandalone(
  service: Service,
  config: LiveConfig,
  directory: string,
  address: ListenOptions,
): Promise<number> {
  const { env, log, signal, onStop } = service;
  const metrics = createMetrics('serve');
  const network: NetworkOptions = {
    env,
    namedLoopback: true,
    certificatesOf: (registry) => machineCertificates(registry, env),
  };
  const upstreams = await Upstreams.start(config, network, { log, signal });
  const store = await EmbeddedStore.open(directory);
  const cache = await startCache({
    config,
    log,
    metrics,
    upstreams,
    store,
    cloudCredential,
    spoolDirectory: store.spool,
    secrets: new Variable({ token: env.LARDER_TOKEN, scopedTokenKey: env.LARDER_TOKEN }),
  });
  onStop(() => cache.close());
  void collectOnSchedule(cache, config, signal);

  const admin = adminHandler({ metrics });
  const server = createServer(SERVER_OPTIONS, (request, response) => {
    const handle = /^\/(healthz|readyz|metrics)\b/.test(request.url ?? '') ? admin : cache.handle;
    (isPagePath(request) ? cache.page : handle)(request, response);
  }).on('clientError', refuseMalformed);
  const listener = await listen(server, address);
  onStop(() => listener.close(DRAIN_MS));
  return listener.port;
}

/** Collects garbage on schedule. It looks at the clock each second, so that a changed schedule applies at once. */
function collectOnSchedule({ calls }: Cache, config: LiveConfig, signal: AbortSignal): Promise<void> {
  let last = new Date();
  const nextRun = (): Date | undefined => {
    const { schedule } = config.current.garbageCollection;
    return schedule ? parseSchedule(schedule).next(last) : undefined;
  };
  let due = nextRun();
  config.onChange(() => {
    due = nextRun();
  });
  return repeat(
    () => 1000,
    signal,
    async () => {
      if (!due || due > new Date()) return;
      await calls.collect({ trigger: 'schedule' });
      last = new Date();
      due = nextRun();
    },
  );
}

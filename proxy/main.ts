/** The proxy on each node. It reads files alone, so it starts whether or not the API server is there. */
import '../lib/service/heap.ts';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { repeat } from '../lib/async/sleep.ts';
import { SERVER_OPTIONS } from '../lib/oci/server/handler.ts';
import { createMetrics, serveAdmin } from '../lib/service/admin.ts';
import { type LiveConfig, watchConfig } from '../lib/service/config/live.ts';
import { runService, type Service } from '../lib/service/lifecycle.ts';
import { type Listener, listen } from '../lib/service/listen.ts';
import { watchFiles } from '../lib/service/watched-files.ts';
import { Upstreams } from '../lib/upstream/upstreams.ts';
import { registerMirror, restoreHosts } from './containerd-hosts.ts';
import { Handover } from './handover.ts';
import { createProxy } from './proxy.ts';

const DRAIN_MS = 110_000;
const REGISTER_EVERY_MS = 2000;
/** The errors of a node that has no IPv6. */
const NO_IPV6 = ['EADDRNOTAVAIL', 'EAFNOSUPPORT'];

await runService(async (service) => {
  const { args, env, log, signal, onStop } = service;
  const { values: flags } = parseArgs({
    args,
    options: {
      config: { type: 'string' },
      trust: { type: 'string', default: '/var/run/larder/trust' },
      listen: { type: 'string' },
      'admin-listen': { type: 'string' },
      'admin-port': { type: 'string', default: '7440' },
      'started-file': { type: 'string' },
      'containerd-hosts': { type: 'string' },
      'restore-containerd-hosts': { type: 'string' },
    },
  });
  if (flags['restore-containerd-hosts']) {
    await restoreHosts(flags['restore-containerd-hosts']);
    process.exit(0);
  }

  const config = await watchConfig(flags.config, { log, signal });
  const files = [join(flags.trust, 'cache-address'), join(flags.trust, 'ca.crt')];
  const trust = await watchFiles(files, ([address = '', ca = '']) => ({ address: address.trim(), ca }), {
    log,
    signal,
  });
  const metrics = createMetrics('proxy');
  const upstreams = await Upstreams.start(config, { env }, { log, signal });
  // Pulls that are draining still need to know which cache works.
  const drained = new AbortController();
  onStop(() => drained.abort());
  const handle = createProxy({ trust, upstreams, log, metrics, signal: drained.signal });

  // The next proxy listens on the same ports before this one leaves, so a rollout has no gap.
  const { port } = config.current.proxy;
  const handover = new Handover(flags['started-file'], log, signal);
  const listeners: Listener[] = [];
  onStop(() => Promise.all(listeners.map((listener) => listener.close(DRAIN_MS))));
  for (const host of flags.listen ? [flags.listen] : ['127.0.0.1', '::1']) {
    try {
      listeners.push(
        await handover.take(() => listen(createServer(SERVER_OPTIONS, handle), { host, port, reusePort: true })),
      );
    } catch (error) {
      if (host !== '::1' || !NO_IPV6.includes((error as NodeJS.ErrnoException).code ?? '')) throw error;
    }
  }
  if (flags['containerd-hosts']) await mirrorWhileRunning(service, flags['containerd-hosts'], config, port);
  const admin = await handover.take(() =>
    serveAdmin({ metrics, host: flags['admin-listen'], port: Number(flags['admin-port']), reusePort: true }),
  );
  onStop(() => admin.close());
  await handover.started();
  log.info({ port }, 'the proxy is listening');
});

/** It registers again and again, since the proxy that it replaces restores the files as it leaves. */
async function mirrorWhileRunning(
  { log, signal, onStop }: Service,
  directory: string,
  config: LiveConfig,
  port: number,
): Promise<void> {
  const register = (): Promise<void> => registerMirror(directory, config.current.proxy.mirrorRegistries, port);
  await register();
  const registering = repeat(
    () => REGISTER_EVERY_MS,
    signal,
    () => register().catch((err: unknown) => log.error({ err }, 'cannot register as a mirror')),
  );
  onStop(() => registering.then(() => restoreHosts(directory)));
}

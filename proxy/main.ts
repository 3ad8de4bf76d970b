/** The proxy on each node. It reads only files, so it starts whether or not the API server is there. */
import '../lib/process/heap.ts';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { watchConfig } from '../lib/config/live.ts';
import { watchFiles } from '../lib/config/watched-files.ts';
import { parseDuration } from '../lib/go/duration.ts';
import { refuseMalformed, SERVER_OPTIONS } from '../lib/oci/server/connections.ts';
import { createMetrics, serveAdmin } from '../lib/process/admin.ts';
import { runService } from '../lib/process/lifecycle.ts';
import { type Listener, listen } from '../lib/process/listen.ts';
import { tuneForLargeBlobs } from '../lib/process/v8-flags.ts';
import { VERSION } from '../lib/process/version.ts';
import { Upstreams } from '../lib/upstream/upstreams.ts';
import { Handover } from './handover.ts';
import { createProxy } from './proxy.ts';

const DRAIN_MS = 95_000;
/** The errors of a node that has no IPv6. */
const NO_IPV6 = ['EADDRNOTAVAIL', 'EAFNOSUPPORT'];

tuneForLargeBlobs();

await runService(async ({ args, env, log, signal, onStop }) => {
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
      'fallback-hosts': { type: 'string' },
      'fallback-hosts-on-node': { type: 'string' },
      'restore-containerd-hosts': { type: 'string' },
    },
  });
  if (flags['restore-containerd-hosts']) {
    const { restoreHosts } = await import('./containerd/containerd-hosts.ts');
    const [failure] = await restoreHosts(flags['restore-containerd-hosts']);
    if (failure) throw new Error(`cannot restore ${failure.join(': ')}`);
    process.exit(0);
  }

  const config = await watchConfig(flags.config, { log, signal });
  const files = [join(flags.trust, 'cache-address'), join(flags.trust, 'ca.crt')];
  const trust = await watchFiles(files, ([address = '', ca = '']) => ({ address: address.trim(), ca }), {
    log,
    signal,
  });
  const metrics = createMetrics('proxy');
  // The user agent lets a registry's log tell a pull that went around the cache from the cache's own download.
  const upstreams = await Upstreams.start(config, { env, userAgent: `larder/${VERSION} (proxy)` }, { log, signal });
  // Pulls that are draining still need to know which cache works.
  const drained = new AbortController();
  onStop(() => drained.abort());
  const relay = createProxy({ trust, upstreams, log, metrics, zone: env.LARDER_ZONE, signal: drained.signal });
  // The TOML and tar libraries take memory on every node, so only mirror mode loads them.
  const root = flags['containerd-hosts'];
  const mirrorMode = root ? await import('./containerd/mirror-mode.ts') : undefined;

  // The next proxy listens on the same ports before this one leaves, so a rollout has no gap.
  const { port, formerPorts } = config.current.proxy;
  const handover = new Handover(flags['started-file'], log, signal);
  const handle = handover.track(mirrorMode ? await mirrorMode.withCanary(relay) : relay);
  const listeners: Listener[] = [];
  onStop(() => Promise.all(listeners.map((listener) => listener.close(DRAIN_MS))));
  const serve = (host: string, port: number): Promise<Listener> =>
    listen(createServer(SERVER_OPTIONS, handle).on('clientError', refuseMalformed), { host, port, reusePort: true });
  const hosts = flags.listen ? [flags.listen] : ['127.0.0.1', '::1'];
  for (const host of hosts) {
    try {
      listeners.push(await handover.take(() => serve(host, port)));
    } catch (error) {
      if (host !== '::1' || !NO_IPV6.includes((error as NodeJS.ErrnoException).code ?? '')) throw error;
    }
  }
  // A former port may have been given up because another program has it.
  const keepServing = (host: string, former: number): Promise<unknown> =>
    serve(host, former).then(
      (listener) => listeners.push(listener),
      (err: unknown) => log.warn({ err, port: former }, 'cannot serve a former port'),
    );
  await Promise.all(hosts.flatMap((host) => formerPorts.map((former) => keepServing(host, former))));

  const { 'fallback-hosts': mountPath, 'fallback-hosts-on-node': hostPath } = flags;
  const fallback = mountPath && hostPath ? { mountPath, hostPath } : undefined;
  const restore = root && (await mirrorMode?.stayRegistered({ root, fallback, config, metrics, log }, signal));
  const adminPort = Number(flags['admin-port']);
  onStop(async () => {
    const successor = await handover.successor(flags['admin-listen'] ?? '127.0.0.1', adminPort);
    // Restoring the files under a successor that mirrors would send pulls past it until it registers again.
    if (restore && successor !== 'mirror') await restore();
    if (!restore && !successor) await handover.linger(parseDuration(config.current.proxy.lingerFor));
  });
  const admin = await handover.take(() =>
    serveAdmin({ metrics, host: flags['admin-listen'], port: adminPort, reusePort: true }),
  );
  onStop(() => admin.close());
  await handover.started();
  log.info({ port }, 'the proxy is listening');
});

/** Each command for a cluster, on the API server and the cache that the operator's benchmark has filled. */
import { connect } from 'node:net';
import { join } from 'node:path';
import { WebSocketServer } from 'ws';
import { Relay } from '../e2e/apiserver/kube/relay.ts';
import { Fleet } from '../e2e/apiserver/operator/fleet.ts';
import { type Install, NAMESPACE, type Operator } from '../e2e/apiserver/operator/install.ts';
import { mapBounded } from '../lib/base/concurrency.ts';
import { randomImage } from '../test/support/images.ts';
import { TestRegistry } from '../test/support/registry.ts';
import { type Cost, costOf, LARDER } from './cost.ts';

const POOL_SIZE = 10;

/** No kubelet runs here, so the relay forwards ports to the cache, and answers for the proxies' metrics. */
async function startRelay(install: Install): Promise<Relay> {
  const relay = await Relay.start(install.api);
  relay.inject(({ url }, response) => url.pathname.endsWith('/metrics') && !!response.end('larder_proxy_cache_up 1\n'));
  const server = new WebSocketServer({ noServer: true });
  relay.upgrade = (request, socket, head) =>
    server.handleUpgrade(request, socket, head, (web) => {
      const cache = connect({ host: '127.0.0.1', port: install.cachePort, noDelay: true });
      // Each message starts with its channel. The first one holds only the port.
      web.send(Buffer.alloc(3));
      web.on('message', (data: Buffer) => cache.write(data.subarray(1))).on('close', () => cache.destroy());
      cache.on('data', (data: Buffer) => web.send(Buffer.concat([Buffer.of(0), data])));
      cache.on('error', () => undefined).on('close', () => web.close());
    });
  return relay;
}

/** The cluster gets as many nodes as it has images, and so does kuik's registry. */
export async function measureCommands(
  install: Install,
  operator: Operator,
  upstream: TestRegistry,
  images: number,
): Promise<Record<string, Cost>> {
  await using stack = new AsyncDisposableStack();
  const relay = stack.use(await startRelay(install));
  const larder = (line: string, codes = [0]) =>
    costOf([...LARDER, ...line.split(' '), `--kubeconfig=${relay.kubeconfig}`], { codes });
  const collect = await larder('collect');
  // The other commands do not wait for the operator, which would only compete with them.
  await operator.process.stop('SIGTERM');

  const fleet = stack.use(new Fleet(install));
  const numbers = [...Array(images).keys()];
  await mapBounded(numbers, 8, (n) => fleet.addNode(`node-${n}`, { labels: { pool: String(n < POOL_SIZE) } }));
  const labels = { 'app.kubernetes.io/name': 'larder', 'app.kubernetes.io/component': 'cache' };
  const cachePod = await install.pod(NAMESPACE, 'larder-cache-0', 'larder', { labels });
  await install.setStatus(cachePod, { podIP: '127.0.0.1', conditions: [{ type: 'Ready', status: 'True' }] });
  const kuik = stack.adopt(await new TestRegistry().start(), (registry) => registry.stop());
  // Half of the images are tags of one repository.
  for (const n of numbers) kuik.add(`up.test-${upstream.port}/old-${n % 2 ? n : 0}:${n}`, randomImage());

  const archive = join(install.directory, 'cluster.tar');
  const names = numbers.map((n) => `up.test:${upstream.port}/app-${n}:1.0`);
  return {
    status: await larder('status --all'),
    why: await larder('why team-0/app-0-0'),
    // No webhook runs, which is a fault.
    doctor: await larder('doctor', [1]),
    prepull: await larder(`prepull --selector=pool=true ${names.join(' ')}`),
    'store verify': await larder('store verify'),
    'store claim': await larder('store claim'),
    'export --cluster': await larder(`export --cluster --to=${archive}`),
    'import --cluster': await larder(`import --cluster ${archive}`),
    'migrate kuik': await larder(`migrate kuik --from=${kuik.host} --plain-http=${kuik.host} --public=*`),
    collect,
  };
}

/** `make demo`: the main job on a throwaway cluster. KEEP=1 leaves the cluster running. */
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { Cluster, chooseBackend } from '../e2e/support/cluster/cluster.ts';
import { clusterDown, clusterUp } from '../e2e/support/cluster/lifecycle.ts';
import { checkout } from '../e2e/support/program.ts';
import { stopSignal, untilAborted } from '../lib/service/lifecycle.ts';

function say(text: string): void {
  process.stdout.write(`${text}\n`);
}

async function demo(): Promise<void> {
  say('Starting a cluster of two nodes, and installing Larder');
  await clusterUp();
  await using cluster = new Cluster(await chooseBackend());
  await cluster.larder.install();
  const [upstream, namespace] = await Promise.all([cluster.upstream({ host: 'upstream.test' }), cluster.namespace()]);
  const image = await upstream.push('shop/web:1.0');

  say(`\nRunning ${image.name} on node1`);
  await namespace.runPod(image.name, { name: 'before', node: 'node1' });
  await cluster.larder.cached(image.name);
  say(await cluster.kubectl(['get', 'cachedimages']));

  say(`Stopping ${upstream.host}, and running the image twice on node2, which has never had it`);
  upstream.stop();
  const labels = { 'larder.dev/caching': 'ignore' };
  await namespace.pullFailed(await namespace.createPod(image.name, { name: 'without-larder', node: 'node2', labels }));
  await namespace.runPod(image.name, { name: 'with-larder', node: 'node2' });
  say(await namespace.kubectl(['get', 'pods']));
  if (process.env.KEEP) say(`\nexport KUBECONFIG=${cluster.kubeconfig}\nnode e2e/support/cluster/down.ts ends it.`);
}

execFileSync(join(checkout, 'e2e/support/tools'), ['cluster'], { stdio: 'inherit' });
const stop = stopSignal();
try {
  await Promise.race([demo(), untilAborted(stop)]);
} finally {
  if (!process.env.KEEP) await clusterDown();
}
process.exit(stop.aborted ? 1 : 0);

/** Larder as its chart installs it, with TLS and access checks on, on the two-node test cluster. */
import { Cluster, chooseBackend } from '../e2e/support/cluster/cluster.ts';
import { clusterDown, clusterUp } from '../e2e/support/cluster/lifecycle.ts';
import { Daemon } from '../e2e/support/program.ts';
import { waitFor } from '../e2e/support/wait.ts';
import type { Pod } from '../lib/kube/resources.ts';
import { randomImage } from '../test/support/images.ts';
import { creation, firstPod, largeDeployment, OPTED_OUT, type Setting } from './admission.ts';
import {
  download,
  interleaved,
  manifestRate,
  median,
  push,
  type Row,
  type Run,
  ratio,
  SHORT_RUNS,
  seconds,
  slowLink,
} from './measure.ts';

const NODES = ['node1', 'node2'];
const DIRECT_PORT = 5999;

async function coldRollout({ cluster, namespace, upstream }: Setting): Promise<Row[]> {
  upstream.fault = slowLink();
  const bytes: number[] = [];
  let round = 0;
  const rollout = (labels?: Record<string, string>) => async () => {
    const image = await upstream.push(`cold:${round++}`, { size: 200e6, ownBase: true });
    const before = upstream.bytes;
    let pods: Pod[] = [];
    const start = async (node: string) =>
      namespace.ready(await namespace.createPod(image.name, { node, labels }), { interval: 50 });
    const time = await seconds(async () => (pods = await Promise.all(NODES.map(start))));
    if (!labels) {
      await cluster.larder.cached(image.name);
      bytes.push(
        (upstream.bytes - before) / image.manifest.blobs.reduce((sum, { size }) => sum + size, image.manifest.size),
      );
    }
    await Promise.all(pods.map((pod) => namespace.deletePod(pod)));
    await Promise.all(NODES.map((node) => cluster.node(node).forget(image)));
    return time;
  };
  const times = await interleaved([rollout(), rollout(OPTED_OUT)]);
  upstream.fault = undefined;
  return [
    ratio('Cold rollout of 200 MB to two nodes, against the same pods opted out', times, ' s', { atMost: 0.75 }),
    { work: '… upstream bytes', figure: median(bytes), unit: '×', atMost: 1.02 },
  ];
}

/** The baseline is a Distribution on the cache's node, and the client is on the other node. */
async function warmPulls(setting: Setting): Promise<Row[]> {
  const { cluster, upstream } = setting;
  const image = randomImage({ layers: [500e6] });
  await push(upstream.direct, 'warm', { 1: image });
  const [cache] = await cluster.larder.pods('cache');
  const cacheNode = cache!.spec!.nodeName!;
  const client = cluster.node(NODES.find((node) => node !== cacheNode)!);
  const onNode: Run = (command) => client.run(command);

  const [enter, ...args] = (await chooseBackend()).inside(cacheNode);
  // It ends with its node. A signal from here would reach only the program that entered the node.
  const direct = new Daemon(enter, [...args, 'registry', 'serve', upstream.direct.configFile], {
    env: { REGISTRY_HTTP_ADDR: `:${DIRECT_PORT}` },
  });
  const address = await cluster.kubectl(['get', 'node', cacheNode, '-o', 'jsonpath={.status.addresses[0].address}']);
  const bases = [`http://127.0.0.1:7439/v2/${upstream.host}/warm`, `http://${address}:${DIRECT_PORT}/v2/warm`];
  const { digest, size } = image.layers[0]!;
  const blob = (base: string) => () => download(onNode, [`${base}/blobs/${digest}`], size);
  await direct.until(blob(bases[1]!));
  await download(onNode, [`${bases[0]}/manifests/1`], image.manifest.size);
  await waitFor('the image to be stored', async () =>
    (await cluster.larder.logs('cache')).includes(`warm:1","digest"`),
  );

  const times = await interleaved(bases.map(blob), SHORT_RUNS);
  const rates = await interleaved(bases.map((base) => () => manifestRate(onNode, `${base}/manifests/1`)));
  return [
    ratio('A warm 500 MB blob through proxy and cache, against Distribution 3', times, ' s', { atMost: 1.8 }),
    ratio('Warm manifests by tag at the proxy, against Distribution 3', rates, '/s', { atLeast: 3 }),
    ...(await creationDuring(setting, blob(bases[0]!))),
  ];
}

async function creationDuring(setting: Setting, load: () => Promise<unknown>): Promise<Row[]> {
  const state = { flowing: true };
  const flow = (async () => {
    while (state.flowing) await load();
  })();
  const rows = await creation(setting, ' while that blob flows').finally(() => (state.flowing = false));
  await flow;
  return rows;
}

async function peakMemory(cluster: Cluster, component: 'proxy' | 'cache', atMost: number): Promise<Row> {
  const peaks = (await cluster.larder.pods(component)).map(async (pod) => {
    const report = `console.log(fs.readFileSync('/proc/1/status', 'utf8'))`;
    const status = await cluster.larder.namespace.exec(pod, 'node', '-e', report);
    return (Number(/VmHWM:\s+(\d+)/.exec(status)?.[1]) * 1024) / 1e6;
  });
  return {
    work: `Peak memory of the ${component} under those loads`,
    figure: Math.max(...(await Promise.all(peaks))),
    unit: ' MB',
    atMost,
  };
}

export async function measureCluster(): Promise<Row[]> {
  await using stack = new AsyncDisposableStack();
  stack.defer(clusterDown);
  await clusterUp();
  const cluster = stack.use(new Cluster(await chooseBackend()));
  await cluster.larder.install();
  const setting = { cluster, namespace: await cluster.namespace(), upstream: await cluster.upstream() };

  return [
    ...(await coldRollout(setting)),
    ...(await creation(setting, '')),
    ...(await firstPod(setting)),
    ...(await warmPulls(setting)),
    await peakMemory(cluster, 'proxy', 100),
    await peakMemory(cluster, 'cache', 200),
    ...(await largeDeployment(setting)),
  ];
}

/** How long pods take from their creation until they are ready, with pre-pulls and without, on three nodes. */
import { CachedImages } from '../crds/cachedimage.ts';
import { Spegel } from '../e2e/spegel/spegel.ts';
import { Cluster, chooseBackend } from '../e2e/support/cluster/cluster.ts';
import { clusterDown, clusterUp } from '../e2e/support/cluster/lifecycle.ts';
import { type TestNamespace, uniqueName } from '../e2e/support/cluster/namespace.ts';
import { prePullObjects, pulledAhead } from '../e2e/support/cluster/prepulls.ts';
import { programImage } from '../e2e/support/cluster/program-image.ts';
import type { PushedImage, Upstream } from '../e2e/support/cluster/upstream.ts';
import { type PodStart, timePods, Workload, type WorkloadOptions } from '../e2e/support/cluster/workload.ts';
import { waitFor } from '../e2e/support/wait.ts';
import { larder } from '../test/support/cli.ts';
import { OPTED_OUT } from './admission.ts';
import { sharedLink } from './links.ts';
import { median, type Row, ratio } from './measure.ts';

/** A rollout on three nodes gives two samples. */
const ROLLOUTS = Number(process.env.ROLLOUTS ?? 2);
const OWNER = { username: 'shop', password: 'secret' };
const LARGE = 5;

interface Scene {
  readonly cluster: Cluster;
  readonly namespace: TestNamespace;
  readonly upstream: Upstream;
}

interface Case extends WorkloadOptions {
  readonly work: string;
  readonly upstream: Upstream;
  readonly keepsName?: boolean;
}

const secondsOf = (starts: PodStart[]) => starts.map(({ seconds }) => seconds);

async function forget(cluster: Cluster, images: PushedImage[]): Promise<void> {
  for (const node of await cluster.nodes()) for (const image of images) await node.forget(image);
}

/**
 * Gives the median time of the pods after the first. It also gives the bytes that upstream sent for each byte of the
 * images, to Larder and to nodes. A first pod that keeps its name pulls by itself, before any pre-pull can reach its node.
 */
async function rollouts(
  { cluster, namespace }: Scene,
  { upstream, ...options }: Case,
  labels?: Record<string, string>,
) {
  const workload = await Workload.start(cluster, namespace, (await upstream.push(`${uniqueName('old')}:1`)).name, {
    ...options,
    labels,
  });
  const [images, times, before] = [[] as PushedImage[], [] as number[], upstream.requests.length];
  for (let run = 0; run < ROLLOUTS; run++) {
    const image = await upstream.push(`${uniqueName('app')}:1`, await programImage());
    images.push(image);
    const starts = secondsOf(await workload.roll(image.name));
    console.error(
      `${options.work}${labels ? ', without Larder' : ''}: ${starts.map((each) => each.toFixed(2)).join(', ')} s`,
    );
    times.push(...starts.slice(1));
  }
  const size = images.flatMap(({ manifest }) => manifest.blobs).reduce((sum, blob) => sum + blob.size, 0);
  const sent = { toLarder: 0, toNodes: 0 };
  for (const { userAgent, bytes } of upstream.requests.slice(before))
    sent[userAgent.startsWith('containerd') ? 'toNodes' : 'toLarder'] += bytes / size;
  await workload.delete();
  await forget(cluster, images);
  return { seconds: median(times), ...sent };
}

/** Starts pods one at a time on the nodes. The first on each node is the one that counts. */
async function firstPods({ cluster, namespace }: Scene, image: PushedImage): Promise<number> {
  const times: number[] = [];
  for (const { name } of await cluster.nodes()) {
    const spec = { nodeSelector: { 'kubernetes.io/hostname': name } };
    const [start] = await timePods(cluster, namespace, image.name, 1, () => namespace.createPod(image.name, { spec }));
    times.push(start!.seconds);
    await namespace.deletePod(start!.pod);
  }
  return median(times);
}

/** Compares the pods of a large image that `warm` has put on the nodes with later pods of the same image. */
async function warmed(scene: Scene, work: string, warm: (image: PushedImage) => Promise<number>): Promise<Row> {
  const { cluster, upstream } = scene;
  const image = await upstream.push(`${uniqueName('large')}:1`, await programImage(LARGE));
  const [first, later] = [await warm(image), await firstPods(scene, image)];
  await cluster.kube.delete(CachedImages, { name: (await cluster.larder.cached(image.name)).metadata.name });
  await waitFor('the pre-pulls to go', async () => (await prePullObjects(cluster)).length === 0);
  await forget(cluster, [image]);
  const detail = `${first.toFixed(2)} s against ${later.toFixed(2)} s`;
  return { work, figure: first - later, unit: ' s', atMost: 1, detail };
}

async function largeImages(scene: Scene): Promise<Row[]> {
  const { cluster, namespace, upstream } = scene;
  return [
    await warmed(
      scene,
      'A rollout of 500 MB with time to pull ahead, beyond a pod whose node has the image',
      async (image) => {
        const old = await upstream.push(`${uniqueName('old')}:1`);
        const workload = await Workload.start(cluster, namespace, old.name, {
          spec: { updateStrategy: { type: 'OnDelete' } },
        });
        await workload.setImage(image.name);
        await pulledAhead(cluster, image);
        const times: number[] = [];
        for (const pod of await namespace.pods()) {
          times.push(...secondsOf(await timePods(cluster, namespace, image.name, 1, () => namespace.deletePod(pod))));
        }
        await workload.delete();
        return median(times);
      },
    ),
    await warmed(scene, '… the first pod after `larder prepull --wait`', async (image) => {
      const { code, stderr } = await larder(['prepull', image.name, '--wait', '--kubeconfig', cluster.kubeconfig]);
      if (code !== 0) throw new Error(stderr);
      return firstPods(scene, image);
    }),
    await warmed(scene, '… the first pod in a warm pool', async (image) => {
      const name = uniqueName('pool');
      await cluster.kube.create(CachedImages, { metadata: { name }, spec: { sourceImage: image.name, prePull: {} } });
      await cluster.kubectl(['wait', `cachedimage/${name}`, '--for=condition=PrePulled', '--timeout=10m']);
      return firstPods(scene, image);
    }),
  ];
}

async function onThreeNodes(measure: (scene: Scene) => Promise<Row[]>): Promise<Row[]> {
  await using stack = new AsyncDisposableStack();
  stack.defer(clusterDown);
  await clusterUp();
  const cluster = stack.use(new Cluster(await chooseBackend()));
  await cluster.addNode();
  await cluster.larder.install();
  const upstream = Object.assign(await cluster.upstream(), { fault: sharedLink() });
  return await measure({ cluster, namespace: await cluster.namespace(), upstream });
}

export function measureWarmNodes(): Promise<Row[]> {
  return onThreeNodes(largeImages);
}

export function measureRollouts(): Promise<Row[]> {
  return onThreeNodes(async (scene) => {
    const { cluster, namespace, upstream } = scene;
    const guarded = Object.assign(await cluster.upstream({ credentials: [OWNER] }), { fault: sharedLink() });
    const imagePullSecrets = [{ name: await namespace.pullSecret('own', guarded.host, OWNER) }];
    const cases: Case[] = [
      { work: 'a DaemonSet', upstream },
      { work: 'a private StatefulSet', upstream: guarded, kind: 'StatefulSet', podSpec: { imagePullSecrets } },
      { work: 'a system DaemonSet', upstream, keepsName: true, podSpec: { priorityClassName: 'system-node-critical' } },
    ];
    const results = [];
    for (const each of cases)
      results.push({ each, ours: await rollouts(scene, each), optedOut: await rollouts(scene, each, OPTED_OUT) });

    await cluster.larder.uninstall();
    const spegel = new Spegel(cluster, await chooseBackend());
    // The default timeout is too short for nodes that share a machine.
    await spegel.install({ spegel: { mirrorResolveTimeout: '200ms' } });
    const rows: Row[] = [];
    for (const { each, ours, optedOut } of results) {
      const peers = await rollouts(scene, each, OPTED_OUT);
      const work = `Each pod after the first in a rollout of 100 MB, for ${each.work}, against one opted out`;
      rows.push(
        ratio(work, [ours.seconds, optedOut.seconds], ' s', { atMost: 0.25 }),
        ratio('… against Spegel', [ours.seconds, peers.seconds], ' s', { atMost: 0.5 }),
        { work: '… upstream bytes to Larder', figure: ours.toLarder, unit: '×', atMost: 1.02 },
        { work: '… upstream bytes to nodes', figure: ours.toNodes, unit: '×', atMost: each.keepsName ? 1.02 : 0.02 },
      );
    }
    await spegel.uninstall();
    return rows;
  });
}

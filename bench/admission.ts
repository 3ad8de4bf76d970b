/** What the webhook adds to the creation of a pod, on the test cluster. The registry must hold the image `cold:0`. */
import type { Cluster } from '../e2e/support/cluster/cluster.ts';
import { TestNamespace } from '../e2e/support/cluster/namespace.ts';
import type { Upstream } from '../e2e/support/cluster/upstream.ts';
import { waitFor } from '../e2e/support/wait.ts';
import { Deployments, type Pod } from '../lib/kube/resources.ts';
import { interleaved, median, type Row, ratio, seconds } from './measure.ts';

export const OPTED_OUT = { 'larder.dev/caching': 'ignore' };
const CREATIONS = 200;
const FIRST_PODS = 11;
const REPLICAS = 500;

export interface Setting {
  readonly cluster: Cluster;
  readonly namespace: TestNamespace;
  readonly upstream: Upstream;
}

/**
 * Measures what the webhook adds to a pod's creation. The baseline is a pod in kube-system, which never reaches the
 * webhook. A pod that has opted out does reach it, and gets an annotation.
 */
export async function creation({ cluster, namespace, upstream }: Setting, when: string): Promise<Row[]> {
  const create = (where: TestNamespace, labels?: Record<string, string>) => async () => {
    const neverScheduled = { labels, spec: { schedulerName: 'nobody' } };
    return 1000 * (await seconds(() => where.createPod(`${upstream.host}/cold:0`, neverScheduled)));
  };
  const [ours, optedOut, unseen] = await interleaved(
    [create(namespace), create(namespace, OPTED_OUT), create(new TestNamespace(cluster, 'kube-system'))],
    CREATIONS,
  );
  return [
    ratio(`Creating a pod${when}, against the same pod opted out`, [ours!, optedOut!], ' ms', { atMost: 1.7 }),
    ratio('… against one that no webhook sees', [ours!, unseen!], ' ms', { atMost: 1.7 }),
  ];
}

/** Measures the admission of an image's first pod, which waits for the cache to ask upstream, and for two dry runs. */
export async function firstPod({ cluster, namespace, upstream }: Setting): Promise<Row[]> {
  const content = await upstream.push('first:seed');
  const names: string[] = [];
  for (let index = 0; index < FIRST_PODS; index++) names.push((await upstream.push(`first-${index}:1`, content)).name);
  const unseen = new TestNamespace(cluster, 'kube-system');
  const create = (where: TestNamespace, image: string) => where.createPod(image, { spec: { schedulerName: 'nobody' } });

  let upstreamMs = 0;
  upstream.fault = (_request, response, pass) => {
    const began = performance.now();
    response.once('finish', () => (upstreamMs += performance.now() - began));
    pass();
  };
  const added: number[] = [];
  for (const name of names) {
    const baseline = await seconds(() => create(unseen, `${upstream.host}/cold:0`));
    upstreamMs = 0;
    let pod: Pod | undefined;
    const ours = await seconds(async () => (pod = await create(namespace, name)));
    added.push(1000 * (ours - baseline) - upstreamMs);
    if (pod?.spec?.containers[0]?.image === name) throw new Error(`${name} was not rewritten`);
    // The operator's fill and check would otherwise count as upstream's time for the next pod.
    await cluster.larder.cached(name);
    await waitFor('the check', async () =>
      (await cluster.larder.cachedImage(name))?.status?.conditions?.some(isChecked),
    );
  }
  upstream.fault = undefined;
  const work = "Milliseconds that the first pod of an image takes longer, without upstream's own time";
  return [{ work, figure: median(added), unit: '', atMost: 50 }];
}

const isChecked = ({ type, status }: { type: string; status: string }) =>
  type === 'UpstreamAvailable' && status === 'True';

export async function largeDeployment({ cluster, namespace, upstream }: Setting): Promise<Row[]> {
  const dryRuns = async () => {
    const pages = await Promise.all((await cluster.larder.pods('webhook')).map((pod) => cluster.larder.metrics(pod)));
    return pages.reduce((sum, page) => sum + Number(/^larder_webhook_dry_runs_total (\d+)/m.exec(page)?.[1]), 0);
  };
  const { name } = await upstream.push('many:1');
  const before = await dryRuns();
  const labels = { app: 'many' };
  const template = {
    metadata: { labels },
    spec: { schedulerName: 'nobody', containers: [{ name: 'app', image: name }] },
  };
  const spec = { replicas: REPLICAS, selector: { matchLabels: labels }, template };
  await cluster.kube.create(Deployments, { metadata: { namespace: namespace.name, name: 'many' }, spec });
  const created = async () =>
    (await cluster.kube.get(Deployments, { namespace: namespace.name, name: 'many' }))?.status?.replicas;
  await waitFor('the pods', async () => (await created()) === REPLICAS, { interval: 500 });
  const figure = (await dryRuns()) - before;
  const rewritten = (await namespace.pods('app=many')).filter((pod) => pod.spec?.containers[0]?.image !== name);
  if (rewritten.length !== REPLICAS) throw new Error(`only ${rewritten.length} pods were rewritten`);
  return [{ work: `Dry runs for a Deployment of ${REPLICAS} pods`, figure, unit: '', atMost: 20 }];
}

/** With the chart's defaults, on a cluster that is set up as real ones are. One `Failed` Event is a failure. */
import { mkdtempDisposable, readFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { beforeAll, describe } from 'vitest';
import { keyOf } from '../../lib/kube/objects.ts';
import { Deployments, Nodes } from '../../lib/kube/resources.ts';
import { saveImage } from '../../scripts/image/assemble.ts';
import { larder } from '../../test/support/cli.ts';
import { chartDirectory } from '../support/chart.ts';
import { runnableImage } from '../support/cluster/images.ts';
import { TestNamespace } from '../support/cluster/namespace.ts';
import { configureRegistry, enforceImagePolicy, failedPulls, schedule } from '../support/cluster/pod-starts.ts';
import { shared, test } from '../support/cluster/test.ts';
import { digestOf, imageOf, storedImage } from '../support/faults/pulls.ts';
import { waitFor } from '../support/wait.ts';

const viaProxy = ({ name }) => `localhost:7439/${name}`;
const skipReason = (pod) => JSON.parse(pod.metadata.annotations?.['larder.dev/skipped'] ?? '{}').app?.split(':')[0];

/** Waits for a pod to run, and gives its image, its digest, why it was skipped, and its failed pulls. */
async function outcome(namespace: TestNamespace, created) {
  const pod = await namespace.ready(created);
  return [imageOf(pod), digestOf(pod), skipReason(pod), await failedPulls(namespace, pod)];
}

beforeAll(() => shared.larder.install());

describe.concurrent('a pod fares as it would without Larder', () => {
  test('under a registry allow-list', async ({ cluster, namespace, upstream, expect }) => {
    const image = await upstream.push();
    await using _policy = await enforceImagePolicy(
      cluster,
      namespace,
      `image.startsWith('${upstream.host}/')`,
      'a.test/b',
    );
    const labels = { app: 'web' };
    const spec = { terminationGracePeriodSeconds: 1, containers: [{ name: 'app', image: image.name }] };
    await cluster.kube.create(Deployments, {
      metadata: { namespace: namespace.name, name: 'web' },
      spec: { selector: { matchLabels: labels }, template: { metadata: { labels }, spec } },
    });
    const pod = await waitFor('a pod', async () => (await namespace.pods())[0]);
    expect(await outcome(namespace, pod)).toEqual([image.name, image.digest, 'AdmissionPolicy', []]);
    expect(await namespace.kubectl(['get', 'events', '--field-selector=reason=FailedCreate', '-o', 'name'])).toBe('');
  });

  test("under an allow-list that has the cache's names too", async ({ cluster, namespace, upstream, expect }) => {
    const image = await upstream.push();
    const allowed = `image.matches('^(localhost:7439/)?${upstream.host}/')`;
    await using _policy = await enforceImagePolicy(cluster, namespace, allowed, 'a.test/b');
    const pod = await namespace.createPod(image.name);
    expect(await outcome(namespace, pod)).toEqual([viaProxy(image), image.digest, undefined, []]);
  });

  test('under a deny-list', async ({ cluster, namespace, upstream, expect }) => {
    const { name } = await upstream.push();
    await using _policy = await enforceImagePolicy(cluster, namespace, `!image.startsWith('${upstream.host}/')`, name);
    await expect(namespace.createPod(name)).rejects.toThrow('image not allowed');
  });

  test("when only the node's mirror has the image", async ({ cluster, namespace, upstream, expect }) => {
    const mirror = await cluster.upstream();
    const { digest } = await mirror.push('app:1');
    upstream.stop();
    const hosts = `[host."https://${mirror.host}"]\ncapabilities = ["pull", "resolve"]\n`;
    await using _mirror = await configureRegistry(cluster.node('node1'), upstream.host, hosts);
    const pod = await namespace.createPod(`${upstream.host}/app:1`, { node: 'node1' });
    expect(await outcome(namespace, pod)).toEqual([`${upstream.host}/app:1`, digest, 'CacheCannotServe', []]);
  });

  test('when the image is preloaded, whether or not upstream has that name', async ({
    cluster,
    namespace,
    upstream,
    expect,
  }) => {
    // The kubelet lists only a node's largest images.
    const local = await runnableImage({ size: 9_000_000 });
    const [unknown, shadowed] = [`${upstream.host}/unknown:dev`, (await upstream.push('shadowed:dev')).name];
    await using directory = await mkdtempDisposable(join(tmpdir(), 'larder-preloaded-'));
    const archive = join(directory.path, 'image.tar');
    await saveImage(local, unknown, archive);
    await cluster.node('node2').load(await readFile(archive));
    await cluster.node('node2').ctr('images', 'tag', unknown, shadowed);
    const expectLocalImage = async (name: string) => {
      const pod = await namespace.runPod(name, { node: 'node2' });
      expect([await namespace.exec(pod, 'cat', '/id'), await failedPulls(namespace, pod)]).toEqual([local.id, []]);
    };
    await expectLocalImage(unknown);
    await waitFor('the kubelet to list the image', async () =>
      (await cluster.kube.get(Nodes, { name: 'node2' })).status.images.some(({ names }) => names?.includes(shadowed)),
    );
    await expectLocalImage(shadowed);
  });

  test('after another pod had to be restored', async ({ namespace, upstream, expect }) => {
    const image = await upstream.push();
    upstream.fault = ({ url, headers }, response, pass) =>
      url.includes('/blobs/') && !headers['user-agent'].startsWith('containerd/')
        ? response.writeHead(403).end()
        : pass();
    const first = await namespace.createPod(image.name, { node: 'node1' });
    expect([imageOf(first), imageOf(await namespace.ready(first))]).toEqual([viaProxy(image), image.name]);
    const next = await namespace.createPod(image.name, { node: 'node2' });
    expect(await outcome(namespace, next)).toEqual([image.name, image.digest, 'Restored', []]);
  });
});

describe.concurrent('in an outage', () => {
  test('the first pods of a new node start from the store', async ({ cluster, namespace, upstream, expect }) => {
    const image = await storedImage({ cluster, namespace, upstream });
    upstream.stop();
    const scheduling = Promise.all([1, 2, 3].map(() => schedule(namespace, image.name, 'node3')));
    const [scheduled] = await Promise.all([scheduling, cluster.addNode()]);
    for (const { pod } of scheduled) {
      expect(await outcome(namespace, pod)).toEqual([viaProxy(image), image.digest, undefined, []]);
    }
    expect((await cluster.kube.get(Nodes, { name: 'node3' })).spec.taints).toBeUndefined();
  });

  test.for([
    ['a system pod', undefined, { priorityClassName: 'system-node-critical' }],
    ['a pod of kube-system', 'kube-system', {}],
  ])('%s is rescued', async ([, name, spec], { cluster, namespace: own, upstream, expect, onTestFinished }) => {
    const namespace = name ? new TestNamespace(cluster, name) : own;
    const image = await upstream.push();
    const first = await namespace.runPod(image.name, { node: 'node1', spec });
    onTestFinished(() => shared.kubectl(['delete', 'pod', '-n', namespace.name, first.metadata.name, '--wait=false']));
    expect(imageOf(first)).toBe(image.name);
    await cluster.larder.cached(image.name);

    upstream.stop();
    const pod = await namespace.runPod(image.name, { node: 'node2', spec });
    expect([imageOf(pod), digestOf(pod), pod.metadata.generation]).toEqual([viaProxy(image), image.digest, 2]);
    const { stdout } = await larder(['why', keyOf(pod.metadata), '-o', 'json', '--kubeconfig', cluster.kubeconfig]);
    expect(JSON.parse(stdout).images).toMatchObject([{ route: 'rescued', cached: true }]);
    await namespace.deletePod(pod);
  });
});

test('a plain upgrade works after AKS has changed the registration', async ({ cluster, expect }) => {
  const registration = 'mutatingwebhookconfiguration/zzz-larder';
  const namespaceSelector = { matchExpressions: [{ key: 'control-plane', operator: 'NotIn', values: ['true'] }] };
  const patch = JSON.stringify({ webhooks: [{ name: 'caching.larder.dev', namespaceSelector }] });
  await cluster.kubectl(['patch', registration, '--field-manager=admissionsenforcer', '-p', patch]);
  await cluster.larder.helm(['upgrade', 'larder', chartDirectory, '--reuse-values', '--wait']);
  const { webhooks } = JSON.parse(await cluster.kubectl(['get', registration, '-o', 'json']));
  const named = (wanted: string) => webhooks.find(({ name }) => name === wanted);
  expect(named('caching.larder.dev')).toMatchObject({
    namespaceSelector,
    clientConfig: { service: { path: expect.any(String) } },
  });
  expect(named('new-nodes.larder.dev').matchConditions.map(({ name }) => name)).toContain('node');
});

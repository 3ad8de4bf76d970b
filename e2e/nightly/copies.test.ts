/** With default values, no single event loses an image. The tests run in turn, on the same two last copies. */
import { afterAll, beforeAll, expect } from 'vitest';
import { rankReplicas } from '../../lib/control/replicas.ts';
import { json, SLOWLY } from '../support/cluster/diagnose.ts';
import { shared, test } from '../support/cluster/test.ts';
import { fillSpool } from '../support/faults/disk.ts';
import { LastCopies, untilCopies } from '../support/faults/last-copies.ts';
import { cutOffNode, drain } from '../support/faults/nodes.ts';
import { expectCleanPull, storedImage } from '../support/faults/pulls.ts';
import { waitFor } from '../support/wait.ts';

const { larder } = shared;
const NODES = ['node1', 'node2'];
let last: LastCopies;

const podsOf = async (component) => (await larder.pods(component)).map(({ metadata }) => metadata.uid);
const nodesOf = async (component) => (await larder.pods(component)).map(({ spec }) => spec.nodeName).sort();

async function expectSpread(): Promise<void> {
  await waitFor('the replicas to be apart', async () => {
    expect(await Promise.all(['cache', 'operator', 'webhook'].map(nodesOf))).toEqual([NODES, NODES, NODES]);
    return true;
  });
  await larder.ready();
  await untilCopies(shared, last.images, 2);
}

/** Runs an event, and expects that no pod of the cache has outlived it. */
async function replacingAll(event: () => Promise<unknown>): Promise<void> {
  const before = await podsOf('cache');
  await event();
  await larder.ready();
  expect((await podsOf('cache')).filter((uid) => before.includes(uid))).toEqual([]);
}

beforeAll(async () => {
  await larder.install();
  last = await LastCopies.create(shared);
  await expectSpread();
});

afterAll(async () => {
  await larder.install();
  await larder.namespace.kubectl(['delete', 'pvc', '--all']);
});

test('a cache pod is killed', async ({ cluster: { larder } }) => {
  await larder.destroy((await larder.pods('cache'))[0]);
  await last.expectKept('node2');
  await expectSpread();
});

test('the cache is restarted', async ({ cluster: { larder } }) => {
  await replacingAll(() => larder.namespace.kubectl(['rollout', 'restart', 'deployment/larder-cache']));
  await last.expectKept('node1');
  await expectSpread();
});

test('a login is added', async ({ upstream }) => {
  const secretName = await larder.namespace.pullSecret('hub', upstream.host, { username: 'a', password: 'b' });
  await larder.install({ logins: [{ name: 'hub', match: upstream.host, secretName }] });
  await last.expectKept('node2');
  await expectSpread();
});

test('every node is drained in turn, with no pause', async ({ cluster }) => {
  await replacingAll(async () => {
    for (const node of NODES) await (await drain(cluster, node))();
  });
  await last.expectKept('node2');
  await expectSpread();
});

test.for(NODES)('%s is cut off, and Kubernetes has yet to notice', async (node, { cluster, onTestFinished }) => {
  const check = () => json('status', '--check', '-n', last.owners.name);
  await expect.poll(check, SLOWLY).toMatchObject({ code: 0, conclusive: true });
  const undo = await cutOffNode(cluster, node);
  onTestFinished(undo);
  expect(await check()).toMatchObject({ code: 1, conclusive: false });
  // The API server may call the webhook that is cut off, which leaves the pod to be rescued.
  await last.expectKept(
    NODES.find((other) => other !== node),
    { mayRetry: true },
  );
  await undo();
  await cluster.nodeReady(node);
  await expectSpread();
});

test('the disk of the pod that the nodes ask is full', async ({ cluster, namespace, upstream, onTestFinished }) => {
  const pods = await larder.pods('cache');
  const addresses = pods.map(({ status }) => `${status.podIP}:7443`);
  const [first] = rankReplicas({ addresses, oneOwner: true }, { registry: upstream.host, repository: 'app' });
  const owner = pods[addresses.indexOf(first)];
  const undo = await fillSpool(cluster, owner);
  onTestFinished(undo);

  const image = await storedImage({ cluster, namespace, upstream }, { size: 1e6 });
  upstream.stop();
  await expect
    .poll(() => json('status', '-n', namespace.name), SLOWLY)
    .toMatchObject({ images: [{ copies: 1 }], store: { stalledCopies: [{ node: owner.spec.nodeName }] } });
  await expectCleanPull(namespace, image, owner.spec.nodeName);
  await last.expectKept('node1');
  await undo();
  await untilCopies(cluster, [image], 2);
  await expectSpread();
  expect(await json('store', 'verify')).toMatchObject({ code: 0, stores: 2, problems: [] });
});

test('one replica takes over from two, and is restarted', async ({ cluster: { larder } }) => {
  await larder.install({ registry: { replicas: 1 } });
  await replacingAll(() => larder.namespace.kubectl(['rollout', 'restart', 'deployment/larder-cache']));
  await last.expectKept('node1');
});

test('persistence is turned on', async ({ cluster: { larder } }) => {
  await replacingAll(() => larder.install({ registry: { persistence: { enabled: true } } }));
  await last.expectKept('node1');
});

test('an uninstall does not wait for a successor', async ({ cluster: { larder } }) => {
  await larder.install();
  await (await LastCopies.create(shared)).expectKept('node1');
  await larder.uninstall();
  expect(await larder.pods('cache')).toEqual([]);
});

import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { exemptionKey } from '../../../lib/admission/exemptions.ts';
import { Nodes, Pods } from '../../../lib/kube/resources.ts';
import { waitFor } from '../../support/wait.ts';
import { InstalledWebhook, imageOf, skipOf } from './installed.ts';

let webhook: InstalledWebhook;

beforeAll(async () => {
  webhook = await InstalledWebhook.start();
});
afterAll(() => webhook?.[Symbol.asyncDispose]());

async function bind({ metadata }, node: string) {
  const binding = { apiVersion: 'v1', kind: 'Binding', metadata: { name: metadata.name }, target: { name: node } };
  const path = `/api/v1/namespaces/${metadata.namespace}/pods/${metadata.name}/binding`;
  const headers = { 'content-type': 'application/json' };
  const { statusCode, body } = await webhook.kube.connection.send({
    method: 'POST',
    path,
    headers,
    body: JSON.stringify(binding),
  });
  expect(statusCode, await body.text()).toBe(201);
  return webhook.kube.get(Pods, metadata);
}

test('a binding to a new node waits for its proxy, and is restored if the proxy does not start', async () => {
  const { create } = await webhook.newNamespace();
  await Promise.all(['late', 'broken'].map((node) => webhook.setProxy(node, false)));
  const optedOut = { metadata: { labels: { 'larder.dev/caching': 'ignore' } } };
  const [waiting, abandoned, plain] = await Promise.all([
    create('a.io/b'),
    create('a.io/b'),
    create('a.io/b', optedOut),
  ]);
  const bound = Promise.all([bind(waiting, 'late'), bind(abandoned, 'broken')]);
  expect((await bind(plain, 'late')).spec.nodeName).toBe('late');
  expect(skipOf(await create('a.io/b', { spec: { nodeName: 'late' } }))).toMatch(/^NoHealthyProxy: the node late/);
  expect((await webhook.kube.get(Pods, waiting.metadata)).spec.nodeName).toBeUndefined();

  await webhook.setProxy('late', true);
  const [held, restored] = await bound;
  expect([held.spec.nodeName, imageOf(held)]).toEqual(['late', 'localhost:7439/a.io/b']);
  expect([restored.spec.nodeName, imageOf(restored)]).toEqual(['broken', 'a.io/b']);
  expect(restored.metadata.annotations).toEqual({ 'larder.dev/skipped': expect.stringContaining('NoHealthyProxy') });
});

test("a binding is held for at most 12 pods, which leaves some of the scheduler's 16 slots to others", async () => {
  const { create } = await webhook.newNamespace();
  await webhook.setProxy('crowded', false);
  const pods = await Promise.all(Array.from({ length: 16 }, () => create('a.io/b')));
  const bound = [];
  const binding = Promise.all(pods.map(async (pod) => bound.push(imageOf(await bind(pod, 'crowded')))));
  await expect.poll(() => bound).toEqual(Array(4).fill('a.io/b'));
  await webhook.setProxy('crowded', true);
  await binding;
  expect(bound.slice(4)).toEqual(Array(12).fill('localhost:7439/a.io/b'));
});

test('a binding gives a pod the name that its node has, while the cache cannot serve the image', async () => {
  const { namespace, create } = await webhook.newNamespace();
  await webhook.setProxy('other', true);
  const earlier = await create('a.io/kept:1', { spec: { nodeName: 'settled' } });
  const imageID = `localhost:7439/a.io/kept@sha256:${'a'.repeat(64)}`;
  const running = { name: 'app', image: '', imageID, ready: true, restartCount: 0, state: { running: {} } };
  const body = { status: { phase: 'Running', containerStatuses: [running] } };
  await webhook.kube.patch(Pods, earlier.metadata, { type: 'merge', subresource: 'status', body });
  await webhook.kube.delete(Pods, { namespace, name: earlier.metadata.name });
  webhook.cacheStatus = () => 404;
  onTestFinished(() => void (webhook.cacheStatus = () => 200));

  // The cache has not been asked about this spelling, so no earlier answer is remembered.
  const pinned = imageID.replace('localhost:7439/', '');
  const first = await waitFor('the webhook to know of the copy', async () => {
    const pod = await create(pinned);
    return imageOf(pod) === imageID && pod;
  });
  expect(await webhook.exemptions()).toContain(`bindings.${namespace}`);
  expect(imageOf(await bind(first, 'settled'))).toBe(imageID);
  const elsewhere = await bind(await create(pinned), 'other');
  expect([imageOf(elsewhere), elsewhere.metadata.annotations]).toEqual([
    pinned,
    { 'larder.dev/skipped': expect.stringContaining('CacheCannotServe') },
  ]);
});

test('a binding to a node that runs no proxy restores the pod', async () => {
  const { create } = await webhook.newNamespace();
  await webhook.kube.create(Nodes, { metadata: { name: 'virtual', labels: { type: 'virtual-kubelet' } } });
  expect(imageOf(await bind(await create('a.io/b'), 'virtual'))).toBe('a.io/b');
});

test('a binding to a node whose runtime could not reach its proxy restores the pod', async () => {
  const { create } = await webhook.newNamespace();
  const since = await webhook.setProxy('firewalled', true);
  await webhook.exempt({ [exemptionKey.proxy('firewalled', since)]: '2999-01-01T00:00:00Z firewalled' });
  await expect
    .poll(async () => skipOf(await create('a.io/b', { spec: { nodeName: 'firewalled' } })))
    .toContain('could not connect');
  expect(imageOf(await bind(await create('a.io/b'), 'firewalled'))).toBe('a.io/b');
});

test('a binding to a node that has a tag from before it moved gives the pod its own name', async () => {
  const { create } = await webhook.newNamespace();
  await webhook.setProxy('older', true);
  const body = { status: { images: [{ names: ['a.io/moved:1', `a.io/moved@sha256:${'a'.repeat(64)}`] }] } };
  await webhook.kube.patch(Nodes, { name: 'older' }, { type: 'merge', subresource: 'status', body });
  const first = await waitFor('the webhook to know of the copy', async () => {
    const pod = await create('a.io/moved:1');
    return 'larder.dev/unserved' in pod.metadata.annotations && pod;
  });
  const bound = await bind(first, 'older');
  expect([imageOf(bound), skipOf(bound)]).toEqual(['a.io/moved:1', expect.stringMatching(/^OlderOnNode/)]);
  expect(imageOf(await bind(await create('a.io/moved:1'), 'settled'))).toBe('localhost:7439/a.io/moved:1');
});

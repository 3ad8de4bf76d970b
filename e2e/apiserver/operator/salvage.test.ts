/** Images that only nodes have. The test plays the kubelet, and runs each reader's server on a loopback address of its own. */
import { randomInt } from 'node:crypto';
import { mkdirSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:https';
import { dirname, join } from 'node:path';
import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { SHARED_CREDENTIALS_SECRET } from '../../../lib/admission/pull-secret.ts';
import { SALVAGED_ANNOTATION } from '../../../lib/admission/salvaged.ts';
import { conditionOf } from '../../../lib/kube/conditions.ts';
import { Nodes, Pods, Secrets } from '../../../lib/kube/resources.ts';
import { blobPath } from '../../../lib/oci/layout/reader.ts';
import { listen } from '../../../lib/process/listen.ts';
import { nodePodSelector } from '../../../operator/nodes/node-pods.ts';
import { blobServer, READER_PORT } from '../../../operator/salvage/blob-server.ts';
import { scratchDirectory } from '../../../test/support/directory.ts';
import { randomImage } from '../../../test/support/images.ts';
import { waitFor } from '../../support/wait.ts';
import { NAMESPACE } from './install.ts';
import { addNode, conditions, install, named, operator, ready, setUpScene, statusOf } from './scene.ts';

setUpScene();

const READY = { conditions: [{ type: 'Ready', status: 'True', lastTransitionTime: '2020-01-01T00:00:00Z' }] };
const readers = () => install.client.list(Pods, { namespace: NAMESPACE, labelSelector: nodePodSelector('salvage') });
const salvaged = async (name: string) => conditionOf((await statusOf(name))?.conditions, 'Salvaged');
const tokens = (namespace: string) => install.client.get(Secrets, { namespace, name: SHARED_CREDENTIALS_SECRET });

beforeAll(async () => {
  for (const [name, runtime] of Object.entries({ a: 'containerd://2.1', b: 'containerd://2.1', c: 'cri-o://1.34' })) {
    const { metadata } = await addNode(name, 'amd64');
    const body = { status: { nodeInfo: { containerRuntimeVersion: runtime } } };
    await install.client.patch(Nodes, metadata, { type: 'merge', subresource: 'status', body });
    const labels = { 'app.kubernetes.io/name': 'larder', 'app.kubernetes.io/component': 'proxy' };
    const spec = { labels, nodeName: name, serviceAccountName: 'larder-proxy' };
    await install.setStatus(await install.pod(NAMESPACE, `proxy-${name}`, 'larder:1', spec), READY);
  }
});

async function run(namespace: string, nodeName: string, name: string, { digest }) {
  const pod = await install.pod(namespace, `${name.replace(':', '-')}-${nodeName}`, named(name), { nodeName });
  const imageID = `${named(name.replace(/:.*/, ''))}@${digest}`;
  const container = { name: 'main', image: named(name), imageID, ready: true, restartCount: 0, state: { running: {} } };
  return install.setStatus(pod, { phase: 'Running', containerStatuses: [container] });
}

/** Waits for a node's reader, and starts it on these parts of an image. */
async function startReader(node: string, parts) {
  const pod = await waitFor(`a reader on ${node}`, async () =>
    (await readers()).find(({ metadata, status }) => metadata.name.startsWith(`proxy-${node}`) && !status.podIP),
  );
  const root = scratchDirectory();
  for (const { digest, bytes } of parts) {
    mkdirSync(dirname(join(root, blobPath(digest))), { recursive: true });
    writeFileSync(join(root, blobPath(digest)), bytes);
  }
  const env = Object.fromEntries(pod.spec.containers[0].env.map(({ name, value }) => [name, value]));
  const server = createServer(
    { cert: env.LARDER_TLS_CERT, key: env.LARDER_TLS_KEY },
    blobServer(root, env.LARDER_TOKEN_HASH),
  );
  const podIP = `127.${randomInt(1, 255)}.${randomInt(255)}.1`;
  const listener = await listen(server, { host: podIP, port: READER_PORT });
  onTestFinished(() => listener.close());
  await install.setStatus(pod, { podIP, ...READY });
}

test('nodes are read until one has the layers, and only the namespaces that ran the image get a token', async () => {
  const image = randomImage({ platform: 'linux/amd64' });
  const [shop, stranger] = [await install.namespace('shop'), await install.namespace('stranger')];
  await install.pod(stranger, 'waiting', named('gone:1'));
  await Promise.all(['a', 'b'].map((node) => run(shop, node, 'gone:1', image)));
  await expect.poll(() => salvaged('gone:1')).toMatchObject({ reason: 'Saving' });
  await startReader('a', [image.manifest, image.blobs[0]]);
  await startReader('b', [image.manifest, ...image.blobs]);

  expect((await ready('gone:1')).status).toMatchObject({ digest: image.digest, private: true });
  expect(await salvaged('gone:1')).toMatchObject({
    status: 'True',
    message: 'It was taken from a, b, and is open to pods in shop.',
  });
  await expect
    .poll(async () => JSON.parse((await tokens(shop))?.metadata.annotations[SALVAGED_ANNOTATION] ?? '{}'))
    .toEqual({ [named('gone:1')]: 'gone', [named(`gone@${image.digest}`)]: 'gone' });
  expect(await tokens(stranger)).toBeUndefined();
  await expect.poll(async () => (await statusOf('gone:1')).atRiskIn).toMatchObject([{ namespaces: [stranger] }]);
  await expect.poll(readers).toEqual([]);
});

test('kube-system gets a token too, and is at risk until its pods name it', async () => {
  const image = randomImage({ platform: 'linux/amd64' });
  await install.api.kubectl(['-n', 'kube-system', 'create', 'serviceaccount', 'default']).catch(() => undefined);
  const pod = await run('kube-system', 'a', 'system:1', image);
  await startReader('a', [image.manifest, ...image.blobs]);
  await expect.poll(() => tokens('kube-system')).toBeDefined();
  await expect.poll(async () => (await statusOf('system:1')).atRiskIn).toMatchObject([{ namespaces: ['kube-system'] }]);
  expect((await salvaged('system:1')).message).toContain(`must list ${SHARED_CREDENTIALS_SECRET}`);

  const imagePullSecrets = [{ name: SHARED_CREDENTIALS_SECRET }];
  await install.pod('kube-system', 'successor', named('system:1'), { imagePullSecrets });
  await install.remove(Pods, pod);
  await expect.poll(async () => (await statusOf('system:1')).atRiskIn ?? []).toEqual([]);
  await expect.poll(readers).toEqual([]);
});

test('the status says what each node has, and why another cannot be read', async () => {
  const image = randomImage({ platform: 'linux/amd64', layers: [2048] });
  await Promise.all(['a', 'c'].map((node) => run('default', node, 'bare:1', image)));
  await startReader('a', [image.manifest, image.blobs[0]]);
  await expect
    .poll(() => salvaged('bare:1'))
    .toMatchObject({
      reason: 'PartsMissing',
      message:
        `Node a has the manifest, the config and 0 of 1 layer. Missing everywhere: layer ${image.layers[0].digest} (2.0 KiB). ` +
        "Node c: it runs cri-o://1.34, and only containerd keeps an image's original bytes.",
    });
  expect(await conditions('bare:1')()).toContain('AtRisk:NeitherCachedNorUpstream');
  await expect.poll(readers).toEqual([]);
  await install.api.kubectl(['delete', 'pod', 'bare-1-a', 'bare-1-c']);
  await expect.poll(() => salvaged('bare:1')).toBeUndefined();
});

test('the next leader deletes the reader of one that was killed, and the tokens stay', async () => {
  const pod = await run('default', 'a', 'late:1', randomImage({ platform: 'linux/amd64' }));
  await expect.poll(readers).toHaveLength(1);
  const before = await tokens('shop');
  await operator.process.stop('SIGKILL');
  await install.remove(Pods, pod);
  await install.api.kubectl(['-n', NAMESPACE, 'delete', 'lease', 'larder-operator']);
  await install.startOperator();
  await expect.poll(readers).toEqual([]);
  await expect.poll(() => salvaged('late:1')).toBeUndefined();
  expect(await tokens('shop')).toEqual(before);
});

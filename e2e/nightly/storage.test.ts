/** Two replicas on shared storage. The tests run in turn, as a collection concerns the whole store. */
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect } from 'vitest';
import { CachedImages } from '../../crds/cachedimage.ts';
import { rankReplicas } from '../../lib/control/replicas.ts';
import { ConfigMaps, Pods } from '../../lib/kube/resources.ts';
import { ClientPod } from '../support/cluster/client-pod.ts';
import { type TestNamespace, uniqueName } from '../support/cluster/namespace.ts';
import { relay } from '../support/cluster/server.ts';
import { shared, test } from '../support/cluster/test.ts';
import { faults, type PushedImage, type Upstream } from '../support/cluster/upstream.ts';
import { S3Server } from '../support/s3.ts';
import { waitFor } from '../support/wait.ts';

const { larder } = shared;
const STORE = { namespace: larder.namespace.name, name: 'larder-store' };
const GARBAGE_BYTES = 2_000_000;

const addressOf = ({ status }) => `${status.podIP}:7443`;
const layerOf = ({ manifest }: PushedImage) => manifest.blobs.at(-1).digest;

/** Waits until every node knows both replicas, and no other. */
async function discovered(): Promise<void> {
  await larder.ready();
  const addresses = JSON.stringify((await larder.pods('cache')).map(addressOf).sort());
  await waitFor('the proxies to find the replicas', async () => {
    const logs = (await larder.pods('proxy')).map(({ metadata }) => larder.namespace.kubectl(['logs', metadata.name]));
    return (await Promise.all(logs)).every(
      (log) => [...log.matchAll(/"replicas":(\[.*?\])/g)].at(-1)?.[1] === addresses,
    );
  });
}

async function install(persistence: object): Promise<void> {
  await larder.install({ controllers: { replicas: 1 }, registry: { replicas: 2, persistence } });
  await discovered();
}

/** A new image for each replica, in a repository that it owns. */
async function pushForEach(upstream: Upstream, options = {}) {
  const replicas = await larder.pods('cache');
  return Promise.all(
    replicas.map(async (replica) => {
      const name = { registry: upstream.host, repository: '' };
      do name.repository = uniqueName('app');
      while (rankReplicas({ addresses: replicas.map(addressOf), oneOwner: false }, name)[0] !== addressOf(replica));
      return { ...(await upstream.push(`${name.repository}:1`, options)), replica };
    }),
  );
}

async function store({ name }: PushedImage) {
  await shared.kube.create(CachedImages, { metadata: { name: uniqueName('image') }, spec: { sourceImage: name } });
  return larder.cached(name);
}

/** Stores an image for each replica, and has the cache forget them, so that their bytes are dead. */
async function makeGarbage(upstream: Upstream, client: ClientPod): Promise<PushedImage[]> {
  const images = await pushForEach(upstream, { size: GARBAGE_BYTES });
  const objects = await Promise.all(images.map(store));
  upstream.stop();
  await Promise.all(objects.map(({ metadata }) => shared.kube.delete(CachedImages, { name: metadata.name })));
  const requests = images.map(
    ({ name, replica }) => `GET https://${addressOf(replica)}/v2/${name.replace(':', '/manifests/')}`,
  );
  await expect.poll(() => client.statuses(...requests), { interval: 2000 }).toEqual([502, 502]);
  await upstream.start();
  return images;
}

/** Has a node pull a stored image of each replica over and over. Their upstream is down, so only the store can serve. */
async function keepPulling(cluster, namespace: TestNamespace) {
  const upstream = await cluster.upstream();
  const [client, images] = await Promise.all([
    ClientPod.start(namespace, { node: 'node1', spec: { hostNetwork: true } }),
    pushForEach(upstream),
  ]);
  await Promise.all(images.map(store));
  upstream.stop();
  const urls = images.flatMap((image) => {
    const repository = `http://localhost:7439/v2/${image.name.split(':')[0]}`;
    return [`${repository}/manifests/${image.digest}`, `${repository}/blobs/${layerOf(image)}`];
  });
  const stop = await client.keepPulling(urls);
  const expectNoFailure = async () => {
    const { rounds, failures } = await stop();
    expect(failures).toEqual([]);
    expect(rounds).toBeGreaterThan(1);
  };
  return { client, images, expectNoFailure };
}

/** Asks for a collection. The result waits for the operator's report of it. */
async function beginCollection() {
  await larder.namespace.kubectl(['annotate', 'configmap', STORE.name, 'larder.dev/collect=now']);
  return () =>
    waitFor('the collection to end', async () => {
      const { metadata, data } = await shared.kube.get(ConfigMaps, STORE);
      return !metadata.annotations?.['larder.dev/collect'] && data;
    });
}

async function expectPulled(namespace: TestNamespace, image: PushedImage, node: string): Promise<void> {
  const pod = await namespace.runPod(image.name, { node });
  expect(pod.spec.containers[0].image).toBe(`localhost:7439/${image.name}`);
  expect(await namespace.events(pod)).not.toContainEqual(expect.stringMatching(/^(Failed|BackOff):/));
}

let s3: S3Server;
/** While it is set, a collection waits just before its sweep. */
let gate: { reached: boolean; opened: Promise<void> } | undefined;
const writes: string[] = [];
let endpoint: string;

function holdCollector() {
  const { promise: opened, resolve } = Promise.withResolvers<void>();
  const held = { reached: false, opened };
  gate = held;
  const open = () => {
    gate = undefined;
    resolve();
  };
  return { reached: () => waitFor('the collector to run', () => held.reached), open, [Symbol.dispose]: open };
}

function inBucket(image: PushedImage): boolean {
  const hex = layerOf(image).split(':')[1];
  return existsSync(join(s3.objects, 'docker/registry/v2/blobs/sha256', hex.slice(0, 2), hex, 'data'));
}

beforeAll(async () => {
  s3 = await S3Server.start();
  const { host } = await shared.serve((request, response) => {
    const pass = () => relay(request, response, s3.url);
    if (!/GET|HEAD/.test(request.method)) writes.push(`${request.method} ${request.url}`);
    // Only a sweep lists the whole store.
    const prefix = new URL(request.url, s3.url).searchParams.get('prefix');
    if (!gate || !prefix?.endsWith('/v2/')) return pass();
    gate.reached = true;
    void gate.opened.then(pass);
  });
  endpoint = `https://${host}`;
});

afterAll(async () => {
  await larder.install();
  await larder.namespace.kubectl(['delete', 'pvc', '--all']);
  await s3.close();
});

describe('two replicas on S3', () => {
  beforeAll(() => install({ s3: { ...s3.parameters, regionendpoint: endpoint } }));

  test('download a cold image once for two nodes and the operator', async ({ namespace, upstream }) => {
    const images = await pushForEach(upstream, { size: 2_000_000, ownBase: true });
    await Promise.all(
      images.flatMap((image) => ['node1', 'node2'].map((node) => expectPulled(namespace, image, node))),
    );
    await Promise.all(images.map(({ name }) => larder.cached(name)));
    const downloads = images.flatMap(({ manifest }) => manifest.blobs.map(({ digest }) => upstream.downloads(digest)));
    expect(downloads.map(({ length }) => length)).toEqual([1, 1, 1, 1]);
    expect(images.map(inBucket)).toEqual([true, true]);
  });

  test('stop writing for a collection, serve hits and misses meanwhile, and free the dead bytes', async ({
    cluster,
    namespace,
    upstream,
  }) => {
    const pulls = await keepPulling(cluster, namespace);
    const garbage = await makeGarbage(upstream, pulls.client);
    using collector = holdCollector();
    const ended = await beginCollection();
    await collector.reached();

    writes.length = 0;
    const cold = await pushForEach(upstream);
    await Promise.all(cold.map((image) => expectPulled(namespace, image, 'node1')));
    expect(writes).toEqual([]);
    expect(garbage.map(inBucket)).toEqual([true, true]);

    collector.open();
    const report = await ended();
    expect(report.error).toBeUndefined();
    expect(Number(report.bytesFreed)).toBeGreaterThan(2 * GARBAGE_BYTES);
    expect([...garbage, ...pulls.images].map(inBucket)).toEqual([false, false, true, true]);
    await expect.poll(() => larder.namespace.events(STORE.name)).toContainEqual(expect.stringMatching(/^Collected:/));
    await Promise.all(cold.map(({ name }) => larder.cached(name)));
    expect(cold.map((image) => upstream.downloads(layerOf(image)).length)).toEqual([1, 1]);
    await pulls.expectNoFailure();
  });

  test('recover unaided from a collection that is killed midway', async ({ cluster, namespace, upstream }) => {
    const pulls = await keepPulling(cluster, namespace);
    const garbage = await makeGarbage(upstream, pulls.client);
    using collector = holdCollector();
    const ended = await beginCollection();
    await collector.reached();
    // The operator asks the first replica.
    const [collecting] = (await larder.pods('cache')).sort((a, b) => (addressOf(a) < addressOf(b) ? -1 : 1));
    await larder.signal(collecting, 'SIGKILL');
    collector.open();

    expect((await ended()).error).toBeUndefined();
    expect([...garbage, ...pulls.images].map(inBucket)).toEqual([false, false, true, true]);
    await larder.ready();
    await Promise.all(garbage.map(store));
    upstream.stop();
    await Promise.all(garbage.map((image) => expectPulled(namespace, image, 'node2')));
    await pulls.expectNoFailure();
  });

  test('fail no pod when one is killed during pulls', async ({ cluster, namespace, upstream }) => {
    const pulls = await keepPulling(cluster, namespace);
    const cold = await pushForEach(upstream, { size: 4_000_000 });
    upstream.fault = faults.throttle(400_000);
    const pods = cold.flatMap((image) => ['node1', 'node2'].map((node) => expectPulled(namespace, image, node)));
    await waitFor('both downloads to be under way', () =>
      cold.every((image) => upstream.downloads(layerOf(image)).some(({ bytes }) => bytes > 1_000_000)),
    );
    upstream.fault = undefined;
    const { replica } = cold[1];
    await larder.signal(replica, 'SIGKILL');
    await cluster.kube.delete(Pods, { namespace: STORE.namespace, name: replica.metadata.name });

    await Promise.all([...pods, ...pulls.images.map((image) => expectPulled(namespace, image, 'node2'))]);
    await Promise.all(cold.map(({ name }) => larder.cached(name)));
    await pulls.expectNoFailure();
  });
});

describe('two replicas on one ReadWriteMany volume', () => {
  beforeAll(() => install({ enabled: true, accessModes: 'ReadWriteMany' }));

  test('serve through a collection, and each serves what the other stored', async ({
    cluster,
    namespace,
    upstream,
  }) => {
    const pulls = await keepPulling(cluster, namespace);
    await makeGarbage(upstream, pulls.client);
    const report = await (await beginCollection())();
    expect(report.error).toBeUndefined();
    expect(Number(report.bytesFreed)).toBeGreaterThan(2 * GARBAGE_BYTES);

    const requests = pulls.images.flatMap(({ replica }) =>
      pulls.images.map(
        (image) => `GET https://${addressOf(replica)}/v2/${image.name.split(':')[0]}/blobs/${layerOf(image)}`,
      ),
    );
    expect(await pulls.client.statuses(...requests)).toEqual([200, 200, 200, 200]);
    await Promise.all(pulls.images.map((image) => expectPulled(namespace, image, 'node2')));
    await pulls.expectNoFailure();
  });
});

/** The proxy is sent to another replica or to the bucket for a blob, and comes back when that fails. */
import { describe, expect, onTestFinished, test } from 'vitest';
import { EmbeddedStore } from '../../cache/store/embedded.ts';
import type { Store } from '../../cache/store/store.ts';
import { ControlClient } from '../../lib/control/client.ts';
import { rankReplicas } from '../../lib/control/replicas.ts';
import { servedBytes, startTestCache, startTestProxy, type TestCache, TOKEN } from '../support/cache.ts';
import { scratchDirectory } from '../support/directory.ts';
import { serve } from '../support/http.ts';
import { randomImage } from '../support/images.ts';
import { Puller, untilStored } from '../support/puller.ts';
import { holdHalfway, startRegistry } from '../support/registry.ts';

const LAYER_BYTES = 1_000_000;

function withChanges(store: Store, changes: Partial<Store>) {
  return new Proxy(changes as Store, {
    get: (target, key) => (key in target ? target[key] : (store[key]?.bind?.(store) ?? store[key])),
  });
}

describe('with several replicas', () => {
  /** The replicas come back in rendezvous order, so the owner is the first. `zones` is in that order too. */
  async function setUp(zones = ['', '', '', '']) {
    const upstream = await startRegistry({ auth: 'bearer' });
    const image = upstream.add('app:1', randomImage({ layers: [LAYER_BYTES] }));
    const store = await EmbeddedStore.open(scratchDirectory());
    onTestFinished(() => store.close());
    const client = new ControlClient({ address: '', token: TOKEN });
    onTestFinished(() => client.close());
    const reserved = await Promise.all(zones.map(() => serve(() => undefined)));
    const hosts = reserved.map(({ host }) => host);
    const addresses = rankReplicas(
      { addresses: hosts, oneOwner: false },
      { registry: upstream.host, repository: 'app' },
    );
    const replicas: TestCache[] = [];
    // The owner starts last, and so knows of the others from its first announcement.
    for (const [index, self] of [...addresses.entries()].reverse()) {
      const { port, close } = reserved[hosts.indexOf(self)]!;
      await close();
      const peerOptions = { self, zone: zones[index], client, list: async () => addresses.slice(index) };
      replicas[index] = await startTestCache({
        port,
        peerOptions,
        openStore: async () => withChanges(store, { close: async () => {} }),
      });
    }
    const node = async (zone?: string, credential?) => {
      const proxy = await startTestProxy(addresses[0]!, { zone });
      await expect.poll(() => proxy.log()).toContain('the replicas of the cache have changed');
      return new Puller(proxy, upstream, 'app', credential);
    };
    const copies = () => Promise.all(replicas.map(async (each) => Math.round((await servedBytes(each)) / LAYER_BYTES)));
    return { upstream, image, layer: image.layers[0]!, replicas, node, copies };
  }

  test('a cold layer is downloaded once, and all replicas send it while it arrives', async () => {
    const { upstream, layer, node, copies } = await setUp();
    const client = await node();
    const finish = holdHalfway(upstream, layer);
    await client.resolve('1');
    const responses = await Promise.all(Array.from({ length: 16 }, () => client.fetch(`blobs/${layer.digest}`)));
    finish();
    for (const response of responses) expect(Buffer.from(await response.arrayBuffer()).equals(layer.bytes)).toBe(true);
    expect(upstream.seen('GET', 'blob', layer.digest)).toHaveLength(1);
    // The owner also sends one copy to each of the others.
    await expect.poll(copies).toEqual([1, 5, 5, 5]);
  });

  test('a stored layer is dealt out evenly, with upstream gone', async () => {
    const { upstream, image, replicas, node, copies } = await setUp();
    await replicas[0]!.calls.fill({ image: `${upstream.host}/app:1` });
    await untilStored(replicas[0], 'app:1', image.digest);
    await upstream.stop();
    const client = await node();
    await Promise.all(Array.from({ length: 16 }, () => client.pull('1')));
    await expect.poll(copies).toEqual([4, 4, 4, 4]);
  });

  test('a node is served from its own zone, and from any where the zone has no replica', async () => {
    const { node, copies } = await setUp(['a', 'b', 'c', 'b']);
    const [inB, elsewhere] = [await node('b'), await node('x')];
    for (let pulls = 0; pulls < 4; pulls++) await inB.pull('1');
    await expect.poll(copies).toEqual([0, 2, 0, 2]);
    for (let pulls = 0; pulls < 8; pulls++) await elsewhere.pull('1');
    await expect.poll(async () => Math.min(...(await copies()))).toBeGreaterThan(0);
  });

  test("a replica's copy of a private layer is closed to those whom the owner refuses", async () => {
    const { upstream, layer, replicas, node, copies } = await setUp(['a', 'b']);
    upstream.protect('app', { ann: 'secret' });
    await (await node('b', { username: 'ann', password: 'secret' })).pull('1');
    await expect.poll(copies).toEqual([0, 1]);
    for (const credential of [undefined, { username: 'ann', password: 'wrong' }]) {
      for (const owner of [replicas[0]!.host, replicas[1]!.host, upstream.host]) {
        const stranger = new Puller(replicas[1]!, upstream, 'app', credential);
        const response = await stranger.fetch(`blobs/${layer.digest}`, { headers: { 'larder-owner': owner } });
        expect(response.status).toBe(401);
      }
    }
  });

  test.each([
    ['the owner', 0],
    ['another replica', 1],
  ])('no pull fails when %s stops in the middle of a rollout', async (_, index) => {
    const { upstream, layer, replicas, node } = await setUp();
    const client = await node();
    const finish = holdHalfway(upstream, layer);
    await client.resolve('1');
    const responses = await Promise.all(Array.from({ length: 8 }, () => client.fetch(`blobs/${layer.digest}`)));
    await replicas[index]!.stop();
    finish();
    for (const response of responses) expect(Buffer.from(await response.arrayBuffer()).equals(layer.bytes)).toBe(true);
    await Promise.all(Array.from({ length: 8 }, () => client.pull('1')));
  });
});

describe('with a bucket', () => {
  const SIGNATURE = 'signature-for-tests';

  async function setUp(fault?: (response, bytes: Buffer) => unknown) {
    const upstream = await startRegistry({ auth: 'bearer' });
    upstream.protect('app', { ann: 'secret' });
    const credential = { username: 'ann', password: 'secret' };
    const image = upstream.add('app:1', randomImage({ layers: [LAYER_BYTES] }));
    const requests: any[] = [];
    const bucket = await serve((request, response) => {
      requests.push(request);
      const { bytes } = image.blobs.find(({ digest }) => request.url!.includes(digest))!;
      if (fault) fault(response, bytes);
      else response.writeHead(200, { 'content-length': bytes.length }).end(bytes);
    });
    const signedUrl = async (_, digest) => new URL(`${bucket.url}/${digest}?signature=${SIGNATURE}`);
    const cache = await startTestCache({
      openStore: async (at) => withChanges(await EmbeddedStore.open(at), { directory: undefined, signedUrl }),
    });
    await new Puller(cache, upstream, 'app', credential).pull('1');
    await untilStored(cache, 'app:1', image.digest);
    const before = await servedBytes(cache);
    const proxy = await startTestProxy(cache.host);
    const client = new Puller(proxy, upstream, 'app', credential);
    const fromCache = async () => (await servedBytes(cache)) - before;
    return { upstream, layer: image.layers[0]!, cache, proxy, client, requests, fromCache };
  }

  test("stored bytes go from the bucket to the node, without the client's credential", async () => {
    const { client, requests, fromCache } = await setUp();
    await client.pull('1');
    expect(await fromCache()).toBeLessThan(LAYER_BYTES * 0.02);
    expect(requests.map(({ headers }) => headers.authorization)).toEqual([undefined, undefined]);
  });

  test('a stranger gets no signed URL', async () => {
    const { upstream, cache, layer } = await setUp();
    const request = { headers: { 'larder-redirects': 'bucket' }, redirect: 'manual' } as const;
    const response = await new Puller(cache, upstream, 'app').fetch(`blobs/${layer.digest}`, request);
    expect([response.status, response.headers.get('location')]).toEqual([401, null]);
  });

  const faults = {
    'never answers': () => undefined,
    'resets connections': (response) => response.destroy(),
    refuses: (response) => response.writeHead(403).end('<Error/>'),
    'has lost the blob': (response) => response.writeHead(404).end(),
    'breaks off': (response, bytes) =>
      response
        .writeHead(200, { 'content-length': bytes.length })
        .write(bytes.subarray(0, 99), () => response.destroy()),
  };
  test.each(Object.keys(faults))('a pull goes through the cache when the bucket %s', async (name) => {
    const { upstream, cache, proxy, client, requests } = await setUp(faults[name]);
    await upstream.stop();
    await client.pull('1');
    const tried = requests.length;
    await client.pull('1');
    expect(requests).toHaveLength(tried);
    expect(proxy.log()).toContain('the bucket cannot be read');
    expect(proxy.log() + cache.log()).not.toContain(SIGNATURE);
  });

  test('wrong bytes from the bucket never complete a response, and the next pull goes through the cache', async () => {
    const { client, layer } = await setUp((response, bytes) => response.end(Buffer.alloc(bytes.length)));
    await expect((await client.fetch(`blobs/${layer.digest}`)).arrayBuffer()).rejects.toThrow('terminated');
    await client.get('blobs', layer.digest);
  });
});

/** What runtimes rely on, from the cache, from the proxy in front of it, and from the proxy alone. */
import { connect } from 'node:tls';
import { describe, expect, test } from 'vitest';
import { startTestCache, startTestProxy } from '../support/cache.ts';
import { HOST_PLATFORM, randomBlob, randomImage, randomIndex } from '../support/images.ts';
import { Puller, untilStored } from '../support/puller.ts';
import { holdHalfway, startRegistry } from '../support/registry.ts';

const RANGES = [
  ['bytes=0-9', 0, 10],
  ['bytes=150000-', 150_000, 200_000],
  ['bytes=0-', 0, 200_000],
  ['bytes=-7', 199_993, 200_000],
  ['bytes=199990-999999', 199_990, 200_000],
] as const;

async function expectRanges(client: Puller, layer) {
  for (const [range, start, end] of RANGES) {
    const response = await client.fetch(`blobs/${layer.digest}`, { headers: { range } });
    expect([response.status, response.headers.get('content-range')]).toEqual([206, `bytes ${start}-${end - 1}/200000`]);
    expect(Buffer.from(await response.arrayBuffer()).equals(layer.bytes.subarray(start, end))).toBe(true);
  }
  expect((await client.fetch(`blobs/${layer.digest}`, { headers: { range: 'bytes=200000-' } })).status).toBe(416);
}

describe.for(['cache', 'proxy and cache', 'proxy alone'])('%s', (path) => {
  async function setUp() {
    const upstream = await startRegistry({ auth: 'bearer', referrersApi: true });
    const cache = await startTestCache();
    if (path === 'proxy alone') await cache.stop();
    const front = path === 'cache' ? cache : await startTestProxy(cache.host);
    const image = upstream.add('app:1', randomImage({ layers: [200_000] }));
    return { upstream, cache, front, image, layer: image.layers[0]!, client: new Puller(front, upstream, 'app') };
  }

  test('HEAD gives the exact digest, length and type, as GET does', async () => {
    const { upstream, client, layer } = await setUp();
    const { manifest } = upstream.add('app:multi', randomIndex([HOST_PLATFORM], { docker: true }));
    for (const method of ['HEAD', 'GET', 'HEAD']) {
      const { headers } = await client.fetch('manifests/multi', { method });
      expect(Object.fromEntries(headers)).toMatchObject({
        'docker-content-digest': manifest.digest,
        'content-length': String(manifest.size),
        'content-type': manifest.mediaType,
      });
    }
    expect((await client.fetch(`blobs/${layer.digest}`, { method: 'HEAD' })).headers.get('content-length')).toBe(
      '200000',
    );
    expect(await client.status(`blobs/${manifest.digest}`, 'HEAD')).toBe(404);
  });

  test('honours Range on a miss and on a hit', async () => {
    const { upstream, cache, client, image, layer } = await setUp();
    await expectRanges(client, layer);
    if (path === 'proxy alone') return;
    await client.resolve('1');
    await untilStored(cache, 'app:1', image.digest);
    expect(upstream.seen('GET', 'blob', layer.digest)).toHaveLength(1);
    await upstream.stop();
    await expectRanges(client, layer);
  });

  test('sends the first bytes of a miss before its download ends', async () => {
    const { upstream, client, layer } = await setUp();
    const finish = holdHalfway(upstream, layer);
    const reader = (await client.fetch(`blobs/${layer.digest}`)).body!.getReader();
    const chunks = [(await reader.read()).value!];
    finish();
    for (let next = await reader.read(); !next.done; next = await reader.read()) chunks.push(next.value);
    expect(Buffer.concat(chunks).equals(layer.bytes)).toBe(true);
  });

  test('never completes a body with wrong bytes, and the next pull heals', async () => {
    const { upstream, client, layer } = await setUp();
    for (const wrong of [randomBlob(layer.size).bytes, layer.bytes.subarray(0, 100), Buffer.alloc(0)]) {
      upstream.repository('app').blobs.set(layer.digest, wrong);
      const whole = await client
        .fetch(`blobs/${layer.digest}`)
        .then((response) => response.arrayBuffer().then(() => response.ok))
        .catch(() => false);
      expect(whole).toBe(false);
    }
    upstream.repository('app').blobs.set(layer.digest, layer.bytes);
    await client.get('blobs', layer.digest);
  });

  test('takes the registry from ?ns=', async () => {
    const { upstream, front, image } = await setUp();
    const response = await fetch(`${front.url}/v2/app/manifests/1?ns=${encodeURIComponent(upstream.host)}`);
    expect(response.headers.get('docker-content-digest')).toBe(image.digest);
  });

  test('answers a TLS hello in HTTP, which is what makes containerd turn to it', async () => {
    const { front } = await setUp();
    const error = await new Promise((resolve) => connect({ host: '127.0.0.1', port: front.port }).on('error', resolve));
    expect(String(error)).toMatch(/wrong version number|packet length too long/);
  });

  test('lists tags in pages, and referrers by type', async () => {
    const { upstream, front, client, image } = await setUp();
    for (const tag of ['3', '2']) upstream.add(`app:${tag}`, image);
    const first = await client.fetch('tags/list?n=2');
    expect((await first.json()).tags).toEqual(['1', '2']);
    const next = await fetch(front.url + /<(.*)>/.exec(first.headers.get('link')!)![1]);
    expect([(await next.json()).tags, next.headers.get('link')]).toEqual([['3'], null]);

    const sbom = upstream.add('app', randomImage({ subject: image, artifactType: 'a/sbom' }));
    upstream.add('app', randomImage({ subject: image, artifactType: 'a/signature' }));
    const referrers = await (await client.fetch(`referrers/${image.digest}?artifactType=a/sbom`)).json();
    expect(referrers.manifests).toMatchObject([{ digest: sbom.digest }]);
  });

  test("gives errors in the registry's format, and takes no write", async () => {
    const { front, client, image } = await setUp();
    const failure = async (response: Response) => [response.status, (await response.json()).errors[0].code];
    // The repository may be private and hidden, so the 404 is for a client that has been asked for its credential.
    expect(await failure(await client.fetch('manifests/absent'))).toEqual([401, 'UNAUTHORIZED']);
    const asked = { headers: { authorization: 'Bearer anonymous' } };
    expect(await failure(await client.fetch('manifests/absent', asked))).toEqual([404, 'MANIFEST_UNKNOWN']);
    expect(await failure(await client.fetch(`blobs/${randomBlob().digest}`))).toEqual([404, 'BLOB_UNKNOWN']);
    expect(await failure(await client.fetch('blobs/sha256:zz'))).toEqual([400, 'DIGEST_INVALID']);
    expect(await failure(await fetch(`${front.url}/v2/a%2F..%2Fb/manifests/1`))).toEqual([400, 'NAME_INVALID']);
    expect(await failure(await fetch(`${front.url}/v2/denied.test/app/manifests/1`))).toEqual([403, 'DENIED']);
    expect(await failure(await client.fetch('manifests/1', { method: 'PUT', body: '{}' }))).toEqual([
      405,
      'UNSUPPORTED',
    ]);
    expect(await client.status('blobs/uploads/', 'POST')).toBe(405);
    expect(await client.status(`manifests/${image.digest}`, 'DELETE')).toBe(405);
    expect((await fetch(`${front.url}/control/collect`, { method: 'POST' })).ok).toBe(false);
  });
});

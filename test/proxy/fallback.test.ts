import { expect, test } from 'vitest';
import { startTestCache, startTestProxy } from '../support/cache.ts';
import { randomImage } from '../support/images.ts';
import { Puller, untilStored } from '../support/puller.ts';
import { refuse, startRegistry } from '../support/registry.ts';

async function setUp() {
  const upstream = await startRegistry({ auth: 'bearer' });
  const cache = await startTestCache({ config: { cache: { freshFor: '0s' } } });
  const proxy = await startTestProxy(cache.host);
  const image = upstream.add('app:1', randomImage({ layers: [3_000_000] }));
  const client = new Puller(proxy, upstream, 'app');
  const warm = async () => {
    await client.pull('1');
    await untilStored(cache, 'app:1', image.digest);
  };
  const result = async () => (await client.fetch('manifests/1', { method: 'HEAD' })).headers.get('larder-result');
  return { upstream, cache, proxy, image, layer: image.layers[0]!, client, warm, result };
}

const FAULTS = {
  'is frozen': () => undefined,
  'gives 500': (_, response) => refuse(response, 500),
  'resets connections': (_, response) => response.destroy(),
};

test.for(Object.keys(FAULTS))('goes around a cache that %s, remembers that, and comes back unaided', async (fault) => {
  const { cache, proxy, image, client, warm, result } = await setUp();
  await warm();
  let pulls = 0;
  cache.intercept((request, response) => {
    if (request.url.includes('/app/')) pulls++;
    FAULTS[fault](request, response);
  });
  expect(await client.pull('1')).toBe(image.digest);
  expect(proxy.log()).toContain('pulls go around it');
  const noticed = pulls;
  expect(await result()).toBe('bypass');
  expect(pulls).toBe(noticed);

  cache.intercept();
  await expect.poll(result).toBe('hit');
});

test.for(['ends early', 'freezes'])('carries on from the byte reached when the cache %s in mid-blob', async (fault) => {
  const { upstream, cache, layer, client, warm } = await setUp();
  await warm();
  let broken = false;
  cache.intercept((request, response, real) => {
    if (broken) return fault === 'freezes' || response.destroy();
    if (!request.url.includes(layer.digest)) return real(request, response);
    broken = true;
    response.writeHead(200, { 'content-length': layer.size });
    response.write(layer.bytes.subarray(0, 1_000_000), () => fault === 'freezes' || response.socket.end());
  });
  await client.get('blobs', layer.digest);
  expect(Number(/\d+/.exec(upstream.seen('GET', 'blob').at(-1)!.headers.range!))).toBeGreaterThan(0);
});

test('falls back for a single blob that the cache does not find', async () => {
  const { cache, layer, image, client } = await setUp();
  cache.intercept((request, response, real) =>
    request.url.includes(layer.digest) ? refuse(response, 404) : real(request, response),
  );
  expect(await client.pull('1')).toBe(image.digest);
});

test('leaves a cache to a slow upstream, so that the image is downloaded once', async () => {
  const { upstream, cache, layer, client } = await setUp();
  let probes = 0;
  const probed = Promise.withResolvers();
  cache.intercept((request, response, real) => {
    if (request.url === '/v2/' && ++probes === 5) probed.resolve(false);
    real(request, response);
  });
  upstream.inject(({ method, tagOrDigest }) => method === 'GET' && tagOrDigest === layer.digest && probed.promise);
  await client.get('blobs', layer.digest);
  expect(upstream.seen('GET', 'blob')).toHaveLength(1);
});

test('waits for a cache that is only slow when upstream is down', async () => {
  const { upstream, cache, proxy, image, client, warm } = await setUp();
  await warm();
  await upstream.stop();
  const thawed = Promise.withResolvers();
  cache.intercept((request, response, real) => void thawed.promise.then(() => real(request, response)));
  const pulling = client.pull('1');
  await expect.poll(proxy.log).toContain('pulls go around it');
  thawed.resolve(true);
  expect(await pulling).toBe(image.digest);
});

test('waits for a cache that is restarting when upstream is down', async () => {
  const { upstream, cache, proxy, image, client, warm } = await setUp();
  await warm();
  await upstream.stop();
  await cache.stop();
  const pulling = client.pull('1');
  await expect.poll(proxy.log).toContain('pulls go around it');
  await cache.restart();
  expect(await pulling).toBe(image.digest);
});

test("pulls a private image around the cache with the runtime's own credential", async () => {
  const { upstream, cache, proxy, image, client } = await setUp();
  upstream.protect('app', { owner: 'secret' });
  await cache.stop();
  const challenge = await client.fetch('manifests/1');
  expect([challenge.status, challenge.headers.get('www-authenticate')]).toEqual([401, 'Basic realm="larder"']);
  expect(await new Puller(proxy, upstream, 'app', { username: 'owner', password: 'secret' }).pull('1')).toBe(
    image.digest,
  );
});

test('logs one line per pull, with hit or miss', async () => {
  const { upstream, proxy, client, warm } = await setUp();
  await warm();
  await client.pull('1');
  const lines = proxy
    .log()
    .trim()
    .split('\n')
    .map((line) => JSON.parse(line));
  const image = `${upstream.host}/app:1`;
  expect(lines.filter(({ level }) => level === 'info')).toMatchObject([
    { msg: 'pull', image, result: 'miss' },
    { msg: 'pull', image, result: 'hit' },
  ]);
});

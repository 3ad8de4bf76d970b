/** How the cache treats upstream: sparingly when it works, and without being held up when it does not. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { startTestCache } from '../support/cache.ts';
import { scratchDirectory } from '../support/directory.ts';
import { randomImage, randomIndex } from '../support/images.ts';
import { Puller, storedIn, untilStored } from '../support/puller.ts';
import { type Fault, holdHalfway, refuse, startRegistry } from '../support/registry.ts';

async function setUp(config: any = {}) {
  const upstream = await startRegistry({ auth: 'bearer' });
  const cache = await startTestCache({ config: { ...config, cache: { freshFor: '0s', ...config.cache } } });
  const image = upstream.add('app:1', randomImage({ layers: [400_000] }));
  const client = new Puller(cache, upstream, 'app');
  const warm = async () => {
    await client.pull('1');
    await untilStored(cache, 'app:1', image.digest);
  };
  return { upstream, cache, image, layer: image.layers[0]!, client, warm, name: `${upstream.host}/app:1` };
}

describe('with a stored image', () => {
  const faults: Record<string, Fault> = {
    hangs: () => true,
    'resets connections': (_, response) => !!response.destroy(),
    'gives 429': (_, response) => refuse(response, 429),
    'gives 503': (_, response) => refuse(response, 503),
    'gives 404': (_, response) => refuse(response, 404),
    "gives a firewall's 403": (_, response) => refuse(response, 403, '', { 'content-type': 'text/html' }),
    'gives a web page': (_, response) => !!response.end('<html>'),
    'does not speak HTTP': (_, response) => !!response.socket!.end('SSH-2.0\r\n'),
  };

  test.for(Object.keys(faults))(
    'it is served while upstream %s, and a moved tag is followed afterwards',
    async (fault) => {
      const { upstream, client, image, warm } = await setUp({
        cache: { staleAfter: '2s', access: { recheckAfter: '0s' } },
      });
      await warm();
      const heal = upstream.inject(faults[fault]!);
      expect(await client.pull('1')).toBe(image.digest);
      heal();
      await upstream.stop();
      await upstream.start();
      const next = upstream.add('app:1', randomImage());
      await expect.poll(() => client.resolve('1')).toBe(next.digest);
    },
  );

  test('a failing registry gets no retries, and few requests for digests, and the status names the cause', async () => {
    const { upstream, cache, client, image, warm } = await setUp({ cache: { access: { recheckAfter: '0s' } } });
    await warm();
    upstream.inject(faults['gives 503']!);
    const headsFor = async (tagOrDigest: string) => {
      const before = upstream.seen('HEAD', 'manifest', tagOrDigest).length;
      for (let n = 0; n < 50; n++) await client.resolve(tagOrDigest);
      return upstream.seen('HEAD', 'manifest', tagOrDigest).length - before;
    };
    // Each of the three that open the breaker is repeated once.
    expect(await headsFor('1')).toBeLessThanOrEqual(53);
    expect(await headsFor(image.digest)).toBeLessThan(25);
    expect((await cache.calls.status({})).upstreams).toMatchObject([{ failure: { reason: 'Unreachable' } }]);
  });

  test('Retry-After stops every request that no pull depends on, and no other', async () => {
    const { upstream, cache, client, warm } = await setUp();
    await warm();
    const lift = upstream.inject((_, response) => refuse(response, 429, 'TOOMANYREQUESTS', { 'retry-after': '300' }));
    await client.resolve('1');
    const before = upstream.seen('HEAD', 'manifest', '1').length;
    await client.resolve('1');
    const fill = await cache.calls.fill({ image: `${upstream.host}/app:2` });
    expect(fill).toMatchObject({ failure: { reason: 'RateLimited' } });
    expect(upstream.seen('HEAD', 'manifest', '1')).toHaveLength(before);
    expect(upstream.seen('HEAD', 'manifest', '2')).toEqual([]);

    const cold = await client.fetch('manifests/2', { headers: { authorization: 'Bearer anonymous' } });
    expect([cold.status, Number(cold.headers.get('retry-after')) > 200]).toEqual([429, true]);
    expect(upstream.seen('HEAD', 'manifest', '2')).toHaveLength(1);
    lift();
    const next = upstream.add('app:2', randomImage());
    expect(await client.pull('2')).toBe(next.digest);
  });

  test('255 pulls cost no GET and one shared HEAD at most', async () => {
    const { upstream, client, image, warm } = await setUp({ cache: { freshFor: '1h' } });
    await warm();
    await Promise.all(Array.from({ length: 255 }, () => client.pull('1')));
    expect(upstream.seen('HEAD', 'manifest', '1').filter(({ headers }) => headers.authorization)).toHaveLength(1);
    expect(upstream.seen('GET', 'manifest').map(({ tagOrDigest }) => tagOrDigest)).toEqual([image.digest]);
    expect(upstream.seen('GET', 'blob')).toHaveLength(image.blobs.length);
    expect(upstream.seen('GET', 'token')).toHaveLength(1);
  });

  test("it is served again when a moved tag's layers cannot be had", async () => {
    const { upstream, client, image, warm } = await setUp();
    await warm();
    upstream.add('app:1', randomImage());
    upstream.inject(({ kind }, response) => kind === 'blob' && refuse(response, 500));
    await expect.poll(() => client.resolve('1')).toBe(image.digest);
  });

  test('a check tells a moved tag, a lost one, a refused credential and an outage apart', async () => {
    const { upstream, cache, warm, name } = await setUp();
    await warm();
    const check = () => cache.control.call('check', { image: name });
    expect(await check()).toMatchObject({ digest: upstream.repository('app').tags.get('1') });
    const moved = upstream.add('app:1', randomImage());
    expect(await check()).toMatchObject({ digest: moved.digest });
    upstream.repository('app').tags.clear();
    expect(await check()).toMatchObject({ failure: { reason: 'NotFound' } });
    upstream.protect('app', { someone: 'else' });
    expect(await check()).toMatchObject({ failure: { reason: 'LoginRefused' } });
    await upstream.stop();
    expect(await check()).toMatchObject({ failure: { reason: 'Unreachable' } });
  });
});

describe('a download', () => {
  test('is shared by all, whatever one that leaves or reads nothing does', async () => {
    const { upstream, cache, client, layer } = await setUp({ upstreams: { maxRangeRequests: 0 } });
    const finish = holdHalfway(upstream, layer);
    const leaver = new AbortController();
    await client.fetch(`blobs/${layer.digest}`, { signal: leaver.signal });
    const [idle, ...readers] = await Promise.all(
      Array.from({ length: 16 }, () => client.fetch(`blobs/${layer.digest}`)),
    );
    const early = await client.fetch(`blobs/${layer.digest}`, { headers: { range: 'bytes=10-19' } });
    expect(Buffer.from(await early.arrayBuffer())).toEqual(layer.bytes.subarray(10, 20));
    const late = await client.fetch(`blobs/${layer.digest}`, { headers: { range: 'bytes=399990-' } });
    expect((await cache.calls.status({})).downloads).toMatchObject([{ digest: layer.digest, size: 400_000 }]);
    leaver.abort();
    finish();

    expect(Buffer.from(await late.arrayBuffer())).toEqual(layer.bytes.subarray(399_990));
    for (const reader of [...readers, idle!])
      expect(Buffer.from(await reader.arrayBuffer()).equals(layer.bytes)).toBe(true);
    expect(upstream.seen('GET', 'blob', layer.digest)).toHaveLength(1);
  });

  test('that stalls is resumed with Range', async () => {
    const { upstream, client, layer } = await setUp({ upstreams: { stallTimeout: '200ms' } });
    const once = upstream.inject(({ method, tagOrDigest }, response) => {
      if (method !== 'GET' || tagOrDigest !== layer.digest) return false;
      response.writeHead(200, { 'content-length': layer.size }).write(layer.bytes.subarray(0, 1000));
      once();
      return true;
    });
    await client.get('blobs', layer.digest);
    expect(upstream.seen('GET', 'blob').at(-1)?.headers.range).toBe('bytes=1000-');
  });

  test('with wrong bytes is never stored', async () => {
    const { upstream, cache, layer, name } = await setUp();
    upstream.repository('app').blobs.set(layer.digest, Buffer.from(layer.bytes).reverse());
    expect(await cache.calls.fill({ image: name })).toMatchObject({
      state: 'failed',
      failure: { reason: 'BrokenReply' },
    });
    expect(
      await cache.store.sizeOf({ registry: upstream.host, repository: 'app' }, 'blob', layer.digest),
    ).toBeUndefined();
  });
});

describe('a fill', () => {
  test('follows a new platform, and says when an index has none that is needed', async () => {
    const { upstream, cache } = await setUp();
    upstream.add('multi:1', randomIndex(['linux/amd64', 'linux/arm64/v8', 'linux/s390x']));
    const fill = (...platforms: string[]) =>
      cache.control.call('fill', { image: `${upstream.host}/multi:1`, platforms });
    expect(await fill('linux/riscv64')).toMatchObject({
      state: 'failed',
      failure: { message: expect.stringContaining('no image for linux/riscv64') },
    });
    expect((await fill('linux/amd64')).stored?.platforms).toEqual(['linux/amd64']);
    expect((await fill('linux/amd64', 'linux/arm64')).stored?.platforms).toEqual(['linux/amd64', 'linux/arm64/v8']);
    await upstream.stop();
    expect(await fill('linux/amd64', 'linux/arm64')).toMatchObject({ state: 'stored' });
  });
});

describe('mirrors', () => {
  async function withMirror(settings: object) {
    const [origin, mirror] = [await startRegistry(), await startRegistry({ auth: 'basic' })];
    const loginFile = join(scratchDirectory(), 'config.json');
    writeFileSync(loginFile, JSON.stringify({ auths: { [mirror.host]: { username: 'larder', password: 'mirror' } } }));
    const image = mirror.add('copies/app:1', randomImage());
    mirror.protect('copies/app', { larder: 'mirror' });
    const mirrors = [{ host: '127.0.0.1:1' }, { host: mirror.host, pathPrefix: 'copies', loginFile, ...settings }];
    const cache = await startTestCache({
      config: { upstreams: { registries: [{ host: origin.host, plainHttp: true, mirrors }] } },
    });
    return { origin, mirror, image, cache, client: new Puller(cache, origin, 'app') };
  }

  test.for(['is down', 'hangs'])('fill a cold image when the origin %s', async (fault) => {
    const { origin, image, cache, client } = await withMirror({ shared: true });
    if (fault === 'hangs') origin.inject(() => true);
    else await origin.stop();
    expect(await client.pull('1')).toBe(image.digest);
    await untilStored(cache, 'app:1', image.digest);
  });

  test('lend their credential to nobody unless it is shared', async () => {
    const { origin, mirror, client } = await withMirror({});
    await origin.stop();
    expect(await client.status('manifests/1')).toBe(502);
    expect(mirror.requests).toEqual([]);
  });

  test("never overrule the origin's refusal", async () => {
    const { origin, cache, client } = await withMirror({ shared: true });
    origin.protect('app', { owner: 'secret' });
    expect(await client.status('manifests/1')).toBe(401);
    await origin.stop();
    expect(await client.status('manifests/1')).toBe(502);
    expect(await storedIn(cache)).toEqual({});
  });
});

describe('mirrors of a path', () => {
  async function moved() {
    const [origin, mirror] = [await startRegistry(), await startRegistry()];
    const mirroredPaths = [
      { path: `${origin.host}/vendor`, mirrors: [{ host: origin.host, pathPrefix: 'legacy' }] },
      { path: `${origin.host}/vendor/db`, mirrors: [{ host: mirror.host, pathPrefix: 'new/home' }] },
    ];
    const config = { cache: { freshFor: '0s' }, upstreams: { mirroredPaths } };
    return { origin, mirror, config, cache: await startTestCache({ config }) };
  }

  test('replace whole steps of the name, the longest path first, and never overrule an image that is there', async () => {
    const { origin, mirror, cache } = await moved();
    const pull = (repository, tag) => new Puller(cache, origin, repository).pull(tag);
    const [web, db, oldDb, current] = [randomImage(), randomImage(), randomImage(), randomImage()];
    origin.add('legacy/team/web:1', web);
    mirror.add('new/home:1', db);
    for (const name of ['legacy/db:1', 'legacy/db:0', 'legacy/db:2', 'legacys/web:1', 'legacy/s/web:1'])
      origin.add(name, oldDb);
    origin.add('vendor/db:2', current);

    expect(await pull('vendor/team/web', '1')).toBe(web.digest);
    expect(await pull('vendor/db', '1')).toBe(db.digest);
    expect(await pull('vendor/db', '0')).toBe(oldDb.digest);
    expect(await pull('vendor/db', '2')).toBe(current.digest);
    expect(await new Puller(cache, origin, 'vendors/web').status('manifests/1')).toBe(404);
    await untilStored(cache, 'vendor/team/web:1', web.digest);
  });

  test('serve a repository whose deletion shows as a refusal, even if they are added afterwards', async () => {
    const { origin, mirror, config, cache } = await moved();
    const client = new Puller(cache, origin, 'vendor/db');
    const image = mirror.add('new/home:1', randomImage());
    origin.protect('vendor/db', {});
    cache.configure({ cache: config.cache });
    expect(await client.status('manifests/1')).toBe(401);
    cache.configure(config);
    expect(await client.pull('1')).toBe(image.digest);
    await untilStored(cache, 'vendor/db:1', image.digest);
  });

  test("open none of the origin's private images, and hide no revocation", async () => {
    const { origin, mirror, cache } = await moved();
    const [open, secret] = [mirror.add('new/home:1', randomImage()), origin.add('vendor/db:2', randomImage())];
    origin.protect('vendor/db', { owner: 'secret' });
    const stranger = new Puller(cache, origin, 'vendor/db');
    const owner = new Puller(cache, origin, 'vendor/db', { username: 'owner', password: 'secret' });
    expect(await stranger.pull('1')).toBe(open.digest);
    expect(await owner.pull('2')).toBe(secret.digest);
    await untilStored(cache, 'vendor/db:2', secret.digest);
    for (const path of ['manifests/2', `blobs/${secret.layers[0]!.digest}`])
      expect(await stranger.status(path)).toBe(401);

    mirror.add('new/home:2', secret);
    origin.protect('vendor/db', {});
    await expect.poll(() => owner.status('manifests/2')).toBe(401);
  });
});

test('requests to a registry are paced', async () => {
  const upstream = await startRegistry();
  const cache = await startTestCache({
    config: { upstreams: { registries: [{ host: upstream.host, plainHttp: true, requestsPerSecond: 20 }] } },
  });
  const started = performance.now();
  await Promise.all(Array.from({ length: 6 }, (_, n) => new Puller(cache, upstream, 'app').status(`manifests/${n}`)));
  expect(performance.now() - started).toBeGreaterThan(240);
});

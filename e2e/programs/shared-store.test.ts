/** A Distribution that holds more than this install's images, as a shared bucket does. */
import { expect, onTestFinished, test, vi } from 'vitest';
import { TAKE_OVER_AFTER_MS } from '../../cache/gc/installs.ts';
import { RegistryClient } from '../../lib/oci/client.ts';
import { startTestCache, type TestCache } from '../../test/support/cache.ts';
import { flatten, HOST_PLATFORM, randomImage, randomIndex } from '../../test/support/images.ts';
import { Puller, storedIn } from '../../test/support/puller.ts';
import { startRegistry } from '../../test/support/registry.ts';
import { s3Bucket } from '../support/buckets.ts';
import { storeOn } from '../support/store-suite.ts';

async function setUp() {
  const { distribution, openStore } = await storeOn(await s3Bucket());
  const upstream = await startRegistry();
  const install = async (name: string | undefined, keep: string[] = [], installedAt = new Date().toISOString()) => {
    const cache = await startTestCache({
      managed: true,
      config: {
        cache: { freshFor: '0s', expireAfter: '0s', supersededFor: '0s', access: { public: [upstream.host] } },
      },
      openStore,
    });
    const images = keep.map((image) => `${upstream.host}/${image}`);
    await cache.calls.needs({ install: name, installedAt, keep: images, known: [], platforms: [] });
    for (const image of images) await cache.calls.fill({ image });
    return cache;
  };
  const afterCollecting = async (cache: TestCache) => {
    expect((await cache.calls.collect({ trigger: 'demand' })).error).toBeUndefined();
    return Object.keys(await storedIn(cache)).sort();
  };
  const heartbeats = async ({ store }: TestCache) => (await store.statRecord('mark')).journal.length;
  return { distribution, upstream, install, afterCollecting, heartbeats };
}

test("a second install deletes none of the first's images, and takes over once that has long been silent", async () => {
  const { upstream, install, afterCollecting, heartbeats } = await setUp();
  const image = upstream.add('shop:1', randomImage());
  const blue = await install('blue', ['shop:1']);
  await expect.poll(() => heartbeats(blue)).toBe(1);
  expect((await blue.calls.status({})).store.sharedUntil).toBeUndefined();

  const green = await install('green');
  await green.calls.remove({ image: `${upstream.host}/shop:1` });
  expect(await afterCollecting(green)).toEqual(['shop:1']);
  expect((await green.calls.status({})).store.sharedUntil).toBeDefined();
  await upstream.stop();
  expect(await new Puller(blue, upstream, 'shop').pull('1')).toBe(image.digest);

  await Promise.all([blue.stop(), upstream.start()]);
  vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + TAKE_OVER_AFTER_MS, shouldAdvanceTime: true });
  onTestFinished(() => void vi.useRealTimers());
  expect(await afterCollecting(green)).toEqual([]);
  expect((await green.calls.status({})).store.sharedUntil).toBeUndefined();
});

test('the same install goes on deleting after a restart, and another does so at once after a claim', async () => {
  const { upstream, install, afterCollecting, heartbeats } = await setUp();
  for (const name of ['app:1', 'app:2']) upstream.add(name, randomImage());
  const first = await install('old', ['app:1', 'app:2']);
  await expect.poll(() => heartbeats(first)).toBe(1);
  await first.stop();
  const restarted = await install('old', ['app:2']);
  expect(await afterCollecting(restarted)).toEqual(['app:2']);
  await restarted.stop();

  const rebuilt = await install('new');
  expect(await afterCollecting(rebuilt)).toEqual(['app:2']);
  await rebuilt.calls.claim({});
  expect(await afterCollecting(rebuilt)).toEqual([]);
});

test('an install that leaves no heartbeat keeps its images until a claim, unless it is this one before an upgrade', async () => {
  const { upstream, install, afterCollecting, heartbeats } = await setUp();
  upstream.add('app:1', randomImage());
  await (await install(undefined, ['app:1'])).stop();
  const green = await install('green');
  await green.calls.remove({ image: `${upstream.host}/app:1` });
  expect(await afterCollecting(green)).toEqual(['app:1']);
  await expect.poll(() => heartbeats(green)).toBe(2);

  vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + 10 * TAKE_OVER_AFTER_MS, shouldAdvanceTime: true });
  onTestFinished(() => void vi.useRealTimers());
  expect(await afterCollecting(green)).toEqual(['app:1']);
  expect((await green.calls.status({})).store.sharedUntil).toBe('claimed');
  await green.calls.claim({});
  expect(await afterCollecting(green)).toEqual([]);

  const own = await setUp();
  own.upstream.add('app:1', randomImage());
  const installedAt = new Date().toISOString();
  await (await own.install(undefined, ['app:1'])).stop();
  expect(await afterCollecting(await own.install('upgraded', [], installedAt))).toEqual([]);
});

test("another program's images are served and never deleted, while Larder's own beside them expire", async () => {
  const { distribution, upstream, install, afterCollecting } = await setUp();
  const theirs = upstream.add('redis:7', randomIndex([HOST_PLATFORM]));
  const client = new RegistryClient(() => ({ plainHttp: true }));
  onTestFinished(() => client.close());
  const target = client.repository({ registry: distribution.host, repository: `127.0.0.1_${upstream.port}/redis` });
  for (const part of flatten(theirs)) {
    for (const blob of part.blobs)
      await target.putBlob({ digest: blob.digest, size: blob.bytes.length }, () => ReadableStream.from([blob.bytes]));
    await target.putManifest(part === theirs ? '7' : part.digest, part.manifest);
  }

  const cache = await install('only');
  upstream.add('redis:8', randomImage());
  await cache.calls.fill({ image: `${upstream.host}/redis:8` });
  await cache.calls.remove({ image: `${upstream.host}/redis:7` });
  expect(await afterCollecting(cache)).toEqual(['redis:7']);

  // The tag moves upstream, and Larder follows it.
  upstream.add('redis:7', randomImage());
  await cache.calls.fill({ image: `${upstream.host}/redis:7`, refresh: true });
  expect(await afterCollecting(cache)).toEqual([`redis@${theirs.digest}`]);
  await upstream.stop();
  expect(await new Puller(cache, upstream, 'redis').pull(theirs.digest)).toBe(theirs.digest);
  expect((await cache.calls.status({})).store.unownedImages).toBe(1);
});

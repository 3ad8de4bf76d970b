import { describe, expect, onTestFinished, test } from 'vitest';
import { ControlClient } from '../../lib/control/client.ts';
import { contentIn } from '../../test/cache/store-files.ts';
import { servedBytes, startTestCache, startTestProxy, TOKEN } from '../../test/support/cache.ts';
import { randomImage } from '../../test/support/images.ts';
import { Puller, untilStored } from '../../test/support/puller.ts';
import { startRegistry } from '../../test/support/registry.ts';
import { proxyTo, s3Bucket } from '../support/buckets.ts';
import { render } from '../support/chart.ts';
import type { Distribution } from '../support/distribution.ts';
import { freePort, isListening } from '../support/ports.ts';
import { Daemon } from '../support/program.ts';
import { expectRefusal, storeOn, storeSuite } from '../support/store-suite.ts';

describe.for([
  ['a volume', undefined],
  ['S3', s3Bucket],
] as const)('Distribution on %s', ([, createBucket]) => {
  storeSuite(createBucket);

  test.for(['stop', 'freeze'] as const)(
    'pulls go on after a %s, the status says why, and storing resumes',
    async (fault) => {
      const { distribution, openStore } = await storeOn(await createBucket?.());
      const upstream = await startRegistry();
      const cache = await startTestCache({ openStore });
      const client = new Puller(cache, upstream, 'app');
      const [warm, cold] = [upstream.add('app:warm', randomImage()), upstream.add('app:cold', randomImage())];
      await cache.calls.fill({ image: `${upstream.host}/app:warm` });

      await distribution[fault]();
      expect([await client.pull('warm'), await client.pull('cold')]).toEqual([warm.digest, cold.digest]);
      await expect.poll(async () => (await cache.calls.status({})).store.failure?.reason).toBe('StoreUnavailable');
      await (fault === 'stop' ? distribution.start() : distribution.thaw());
      await expect.poll(async () => (await cache.calls.status({})).store.failure).toBeUndefined();
      await client.resolve('cold');
      await untilStored(cache, 'app:cold', cold.digest);
    },
  );
});

test('a collection asks Distribution nothing about a repository that it leaves alone, on either replica', async () => {
  const { distribution, openStore } = await storeOn();
  const upstream = await startRegistry();
  const first = await startTestCache({ openStore });
  for (const name of ['kept:1', 'dead:1']) {
    upstream.add(name, randomImage());
    await first.calls.fill({ image: `${upstream.host}/${name}` });
  }
  await first.stop();
  const via = new Map<string, string>();
  const client = new ControlClient({ address: '', via, token: TOKEN });
  onTestFinished(() => client.close());
  const start = async (self: string) => {
    const cache = await startTestCache({ openStore, peerOptions: { self, list: async () => [...via.keys()], client } });
    via.set(self, cache.host);
    return cache;
  };
  const [{ calls, store }] = [await start('a:1'), await start('b:1')];
  const collect = async () => expect((await calls.collect({ trigger: 'demand' })).error).toBeUndefined();
  // The first collection deletes the old versions of both records.
  await collect();

  const before = distribution.log.length;
  await calls.remove({ image: `${upstream.host}/dead:1` });
  await collect();
  await expect.poll(() => distribution.log.slice(before)).toContain('/dead/');
  const key = store.recordKey({ registry: upstream.host, repository: 'kept' });
  expect(distribution.log.slice(before)).not.toMatch(new RegExp(`/kept/|${key}`));
});

/** Runs the chart's signer on a Distribution's configuration, and gives its URL. */
async function startSigner({ configFile }: Distribution, more: object) {
  const chart = await render({ registry: { persistence: { s3: { bucket: 'b', region: 'eu-west-1' } } } });
  const { env } = chart.pod('cache').initContainers.find(({ name }) => name === 'signer');
  const port = await freePort();
  const given = Object.fromEntries(env.map(({ name, value }) => [name, value]));
  const daemon = new Daemon('registry', ['serve', configFile], {
    env: { ...given, REGISTRY_HTTP_ADDR: `127.0.0.1:${port}`, ...more },
  });
  onTestFinished(() => daemon.stop());
  await daemon.until(() => isListening(port));
  return `http://127.0.0.1:${port}`;
}

test("a bucket's refusal is in the status, in the bucket's words", async () => {
  await expectRefusal(await s3Bucket({ secretkey: 'wrong' }), /SignatureDoesNotMatch/);
});

test.for([false, true])(
  'a bucket behind an HTTP proxy takes and frees an image (skipverify: %s)',
  async (skipverify) => {
    const { driver, files } = await s3Bucket();
    const env = await proxyTo('bucket.test', String(driver.s3.regionendpoint));
    const s3 = { ...driver.s3, regionendpoint: 'https://bucket.test', skipverify };
    const store = await storeOn({ driver: { s3 }, env: skipverify ? { ...env, AWS_CA_BUNDLE: '' } : env, files });
    const [upstream, cache] = [await startRegistry(), await startTestCache(store)];
    const [{ digest }, image] = [upstream.add('app:1', randomImage()), `${upstream.host}/app:1`];
    expect(await cache.calls.fill({ image })).toMatchObject({ state: 'stored' });
    await cache.calls.remove({ image });
    expect((await cache.calls.collect({ trigger: 'demand' })).error).toBeUndefined();
    expect((await contentIn(files)).has(digest)).toBe(false);
  },
);

test.for([
  ['go from the bucket to the proxy', {}, 0],
  ['come through the cache when the signer fails', { REGISTRY_STORAGE_S3_SECRETKEY: 'wrong' }, 1],
  ['come through the cache when there is no signer', undefined, 1],
] as const)('on S3, stored bytes %s', async ([, env, copies]) => {
  const { distribution } = await storeOn(await s3Bucket());
  const signer = env && (await startSigner(distribution, env));
  const openStore = () => distribution.openStore({ signer });
  const upstream = await startRegistry();
  const { layers } = upstream.add('app:1', randomImage({ layers: [2e6] }));
  const cache = await startTestCache({ openStore });
  await cache.calls.fill({ image: `${upstream.host}/app:1` });
  await upstream.stop();

  // No setting says that the bucket speaks plain HTTP.
  const proxy = await startTestProxy(cache.host, { config: { upstreams: { registries: [{ host: '127.0.0.1:*' }] } } });
  const client = new Puller(proxy, upstream, 'app');
  await client.pull('1');
  const range = await client.fetch(`blobs/${layers[0].digest}`, { headers: { range: 'bytes=10-19' } });
  expect(Buffer.from(await range.arrayBuffer())).toEqual(layers[0].bytes.subarray(10, 20));
  expect((await servedBytes(cache)) / 2e6).toBeCloseTo(copies, 2);
  expect(proxy.log() + cache.log()).not.toMatch(/X-Amz|the bucket cannot be read/);
});

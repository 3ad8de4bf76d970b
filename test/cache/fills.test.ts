/** Fills finish, whatever is slow, missing or scarce beside the image itself. */
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { describe as descriptorOf, MediaType } from '../../lib/oci/manifest.ts';
import { parsePlatform } from '../../lib/oci/platform.ts';
import { startTestCache } from '../support/cache.ts';
import { HOST_PLATFORM, manifestOf, randomImage } from '../support/images.ts';
import { Puller, storedIn, untilStored } from '../support/puller.ts';
import { startRegistry } from '../support/registry.ts';

async function setUp(cacheSettings = {}, registryOptions = {}) {
  const upstream = await startRegistry(registryOptions);
  const cache = await startTestCache({ config: { cache: { searchAgainAfter: '0s', ...cacheSettings } } });
  const isStored = async ({ digest }) =>
    (await cache.store.sizeOf({ registry: upstream.host, repository: 'app' }, 'manifest', digest)) !== undefined;
  return { upstream, cache, isStored, client: new Puller(cache, upstream, 'app') };
}

/** An index as BuildKit writes it, with one image and its attestation. */
function attestedImage() {
  const [image, attestation] = [randomImage(), randomImage({ platform: 'unknown/unknown' })];
  const manifest = manifestOf({
    mediaType: MediaType.ociIndex,
    manifests: [
      { ...descriptorOf(image.manifest), platform: parsePlatform(HOST_PLATFORM) },
      {
        ...descriptorOf(attestation.manifest),
        platform: { os: 'unknown', architecture: 'unknown' },
        annotations: { 'vnd.docker.reference.digest': image.digest },
      },
    ],
  });
  return {
    attestation,
    index: { manifest, digest: manifest.digest, blobs: [], layers: [], children: [image, attestation] },
  };
}

test('an answer that comes too late for one pull moves the tag for the next', async () => {
  const { upstream, cache, client } = await setUp();
  const old = upstream.add('app:1', randomImage());
  await client.pull('1');
  await untilStored(cache, 'app:1', old.digest);
  const moved = upstream.add('app:1', randomImage());
  const held = Promise.withResolvers<void>();
  upstream.inject(() => held.promise);
  expect(await client.resolve('1')).toBe(old.digest);
  held.resolve();
  await untilStored(cache, 'app:1', moved.digest);
});

describe('an attestation', () => {
  test('is kept with its image', async () => {
    const { upstream, client, isStored } = await setUp();
    const { index, attestation } = attestedImage();
    upstream.add('app:1', index);
    await client.pull('1');
    await expect.poll(() => isStored(attestation)).toBe(true);
  });

  test('that upstream has lost does not keep its image out of the store', async () => {
    const { upstream, cache, client } = await setUp();
    const { index, attestation } = attestedImage();
    upstream.add('app:1', index);
    upstream.repository('app').manifests.delete(attestation.digest);
    await client.pull('1');
    await untilStored(cache, 'app:1', index.digest);
    await upstream.stop();
    expect(await client.pull('1')).toBe(index.digest);
  });
});

test('attachments leave the last of a quota for pulls, and are fetched when there is more', async () => {
  const { upstream, cache, client, isStored } = await setUp({}, { referrersApi: true });
  const image = upstream.add('app:1', randomImage());
  const referrers = Array.from({ length: 8 }, () => upstream.add('app', randomImage({ subject: image })));
  let remaining = 13;
  upstream.inject(({ kind, method }, response) => {
    if (kind !== 'manifest') return;
    if (method === 'GET') remaining--;
    response.setHeader('ratelimit-limit', '100;w=21600').setHeader('ratelimit-remaining', `${remaining};w=21600`);
  });
  await client.pull('1');
  await expect.poll(cache.log).toContain('quota is low');
  expect(remaining).toBe(10);
  remaining = 100;
  await client.resolve('1');
  await expect.poll(() => Promise.all(referrers.map(isStored))).toEqual(Array(8).fill(true));
});

describe('the spool', () => {
  test.for([{ maxSpool: '250k' }, { maxDownloads: 1 }])('at %j makes a fill wait, not fail', async (limit) => {
    const { upstream, cache, client } = await setUp(limit);
    const image = upstream.add('app:1', randomImage({ layers: Array(6).fill(100_000) }));
    await client.pull('1');
    await untilStored(cache, 'app:1', image.digest);
    expect(cache.log()).not.toContain('cannot store');
  });

  test('that is smaller than a layer fails the fill, and names the setting', async () => {
    const { upstream, cache } = await setUp({ maxSpool: '50k' });
    upstream.add('app:1', randomImage({ layers: [100_000] }));
    expect(await cache.calls.fill({ image: `${upstream.host}/app:1` })).toMatchObject({
      failure: { reason: 'TooLarge', message: expect.stringContaining('cache.maxSpool') },
    });
  });
});

test('a tag list is whole although its pages take longer than a pull would wait', async () => {
  const { upstream, cache, client } = await setUp({}, { pageSize: 2 });
  const image = upstream.add('app:1', randomImage());
  for (const tag of 'abcde') upstream.add(`app:${tag}`, image);
  await client.pull('1');
  await untilStored(cache, 'app:1', image.digest);
  upstream.inject(({ kind }) => kind === 'tags' && sleep(700));
  expect((await (await client.fetch('tags/list')).json()).tags).toEqual(['1', 'a', 'b', 'c', 'd', 'e']);
  await upstream.stop();
  expect((await (await client.fetch('tags/list')).json()).tags).toEqual(['1']);
});

test('a dry run says whether a pull would work, and starts nothing', async () => {
  const { upstream, cache, client } = await setUp();
  const image = upstream.add('app:1', randomImage());
  const dryRun = async (tag: string) => {
    const response = await client.fetch(`manifests/${tag}`, { method: 'HEAD', headers: { 'larder-dry-run': 'true' } });
    return [response.status, response.headers.get('larder-result')];
  };
  expect([await dryRun('1'), await dryRun('2')]).toEqual([
    [200, 'miss'],
    [404, 'miss'],
  ]);
  // The one GET confirms that a tag is missing.
  expect([upstream.seen('GET').map(({ tagOrDigest }) => tagOrDigest), await storedIn(cache)]).toEqual([['2'], {}]);
  expect((await cache.calls.status({})).traffic).toMatchObject({ hits: 0, misses: 0 });
  await client.pull('1');
  await untilStored(cache, 'app:1', image.digest);
  await upstream.stop();
  expect(await dryRun('1')).toEqual([200, 'hit']);
});

test('a tag list has a stored tag that upstream has deleted', async () => {
  const { upstream, cache, client } = await setUp();
  for (const tag of ['1', '2']) upstream.add(`app:${tag}`, randomImage());
  await cache.calls.fill({ image: `${upstream.host}/app:1` });
  upstream.repository('app').tags.delete('1');
  expect((await (await client.fetch('tags/list')).json()).tags).toEqual(['1', '2']);
});

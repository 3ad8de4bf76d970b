/** What the cache promises, whichever store it has. */
import { describe, expect, test } from 'vitest';
import { digestTag } from '../../lib/oci/digest.ts';
import { HOST_PLATFORM, randomBlob, randomImage, randomIndex } from '../support/images.ts';
import { storedIn, untilStored } from '../support/puller.ts';
import { refuse } from '../support/registry.ts';
import { damage } from './damage.ts';
import { contentIn } from './store-files.ts';
import { digestsOf, type StoreUnderTest, setUpOn, withFields } from './store-under-test.ts';

export function conformance(createStore: () => Promise<StoreUnderTest>) {
  const setUp = setUpOn(createStore);

  describe('keeping', () => {
    test.for([false, true])(
      'serves the same bytes after a restart with upstream gone (Docker types: %s)',
      async (docker) => {
        const { upstream, cache, client, fill } = await setUp();
        const index = await fill('app:1', randomIndex([HOST_PLATFORM, 'linux/s390x'], { docker }));
        await upstream.stop();
        await cache.restart();
        expect(await client().pull('1')).toBe(index.digest);
        expect(await client().pull(index.digest)).toBe(index.digest);
        expect(await client().get('manifests', index.digest)).toEqual(index.manifest.bytes);
      },
    );

    test('completes an image from its manifest alone, for the needed platform only', async () => {
      const { upstream, cache, client, present } = await setUp();
      const index = upstream.add('app:1', randomIndex([HOST_PLATFORM, 'linux/s390x']));
      await client().resolve('1');
      await untilStored(cache, 'app:1', index.digest);
      expect(await present(index.children[0]!)).toEqual(digestsOf(index.children[0]!));
      expect(await present(index.children[1]!)).toEqual([]);
      expect((await cache.calls.images({})).images).toMatchObject([{ platforms: [HOST_PLATFORM], private: false }]);
    });

    test('keeps another platform once a client has asked for it, through a collection too', async () => {
      const { upstream, cache, client, fill, collect } = await setUp();
      const index = await fill('app:1', randomIndex([HOST_PLATFORM, 'linux/s390x']));
      await client().pull('1', 'linux/s390x');
      await expect.poll(async () => (await cache.calls.images({})).images[0]?.platforms).toContain('linux/s390x');
      await collect();
      await upstream.stop();
      expect(await client().pull('1', 'linux/s390x')).toBe(index.digest);
      expect(await client().pull('1')).toBe(index.digest);
    });

    test('moves a stored tag only when its new image is complete', async () => {
      const { upstream, cache, client, fill } = await setUp();
      const old = await fill('app:1', randomImage());
      const next = upstream.add('app:1', randomImage());
      const held = Promise.withResolvers();
      upstream.inject(({ tagOrDigest }) => tagOrDigest === next.layers[0]!.digest && held.promise);
      expect(await client().resolve('1')).toBe(next.digest);
      expect(await storedIn(cache)).toEqual({ 'app:1': old.digest });
      held.resolve(false);
      await untilStored(cache, 'app:1', next.digest);
    });

    test('downloads a layer once for all the repositories that share it', async () => {
      const { upstream, client, fill, collect, remove } = await setUp();
      const shared = randomBlob();
      await fill('one:1', randomImage({ layers: [shared] }));
      const second = await fill('two:1', randomImage({ layers: [shared, 100] }));
      expect(upstream.seen('GET', 'blob', shared.digest)).toHaveLength(1);
      await remove('one:1');
      await collect();
      await upstream.stop();
      expect(await client('two').pull('1')).toBe(second.digest);
    });

    test('leaves foreign layers where they are, and keeps layers of any other type', async () => {
      const { upstream, cache, client, collect } = await setUp();
      const image = randomImage();
      const zstd = { ...image.manifest.blobs.at(-1), mediaType: 'application/vnd.oci.image.layer.v1.tar+zstd' };
      const foreign = {
        mediaType: 'application/vnd.oci.image.layer.nondistributable.v1.tar+gzip',
        digest: randomBlob().digest,
        size: 1024,
        urls: ['https://elsewhere.test/layer'],
      };
      upstream.add('app:1', withFields(image, { layers: [foreign, zstd] }));
      expect(await cache.calls.fill({ image: `${upstream.host}/app:1` })).toMatchObject({ state: 'stored' });
      await collect();
      await upstream.stop();
      await client().get('blobs', image.layers[0]!.digest);
    });

    test.for(['filled', 'pulled'])('keeps a foreign layer that was %s, for as long as its image', async (how) => {
      const { upstream, cache, client, store, collect, remove } = await setUp();
      const image = randomImage();
      const mediaType = 'application/vnd.oci.image.layer.nondistributable.v1.tar+gzip';
      const layer = { ...image.manifest.blobs.at(-1), mediaType, urls: ['https://elsewhere.test/layer'] };
      upstream.add('app:1', withFields(image, { layers: [layer] }));
      const restore = upstream.inject(
        ({ tagOrDigest }, response) => how === 'pulled' && tagOrDigest === layer.digest && refuse(response, 404),
      );
      expect(await cache.calls.fill({ image: `${upstream.host}/app:1` })).toMatchObject({ state: 'stored' });
      restore();
      const before = (await cache.calls.status({})).store.usedBytes;
      if (how === 'pulled') {
        await client().get('blobs', layer.digest);
        await expect.poll(async () => (await cache.calls.status({})).store.usedBytes).toBe(before + layer.size);
      }
      await collect();
      await upstream.stop();
      await client().get('blobs', layer.digest);
      await remove('app:1');
      await collect();
      expect((await contentIn(store.files)).has(layer.digest)).toBe(false);
    });

    test("keeps BuildKit's attestations for the platforms that it keeps", async () => {
      const { fill, present, collect } = await setUp();
      const index = randomIndex([HOST_PLATFORM, 'linux/s390x', 'unknown/unknown', 'unknown/unknown']);
      const [own, other, aboutOwn, aboutOther] = index.manifest.children;
      const attesting = (entry, { digest }) => ({ ...entry, annotations: { 'vnd.docker.reference.digest': digest } });
      const manifests = [own, other, attesting(aboutOwn, own), attesting(aboutOther, other)];
      await fill('app:1', withFields(index, { manifests }));
      await expect.poll(() => present(index.children[2]!)).toHaveLength(3);
      await collect();
      const kept = await Promise.all(index.children.map(async (child) => (await present(child)).length));
      expect(kept).toEqual([3, 0, 3, 0]);
    });

    test('keeps signatures and referrers with their image, and frees them with it', async () => {
      const { upstream, cache, client, fill, present, collect, remove } = await setUp();
      const image = randomImage();
      const sbom = upstream.add('app', randomImage({ subject: image, artifactType: 'application/spdx+json' }));
      const signature = upstream.add(`app:${digestTag(image.digest, '.sig')}`, randomImage());
      await fill('app:1', image);
      const content = () => cache.store.listContent({ registry: upstream.host, repository: 'app' });
      await expect.poll(async () => (await content()).tags.has(digestTag(image.digest, '.sig'))).toBe(true);
      const listed = async () => [...((await content()).manifests ?? [])];
      await expect.poll(listed).toEqual(expect.arrayContaining([sbom.digest, signature.digest]));
      await collect();
      await upstream.stop();

      expect(await client().pull(digestTag(image.digest, '.sig'))).toBe(signature.digest);
      const referrers = await (await client().fetch(`referrers/${image.digest}`)).json();
      expect(referrers.manifests).toMatchObject([{ digest: sbom.digest, artifactType: 'application/spdx+json' }]);
      expect(await client().pull(sbom.digest)).toBe(sbom.digest);
      await remove('app:1');
      await collect();
      expect([...(await present(sbom)), ...(await present(signature))]).toEqual([]);
    });
  });

  describe('collection', () => {
    test('frees a superseded image, and reports the bytes', async () => {
      const { fill, present, collect } = await setUp();
      const old = await fill('app:1', randomIndex([HOST_PLATFORM], { layers: [200_000] }));
      const next = await fill('app:1', randomImage());
      expect((await collect()).bytesFreed).toBeGreaterThan(200_000);
      expect(await present(old)).toEqual([]);
      expect(await present(next)).toEqual(digestsOf(next));
    });

    test('keeps a pinned digest, and one that running pods have, after the tag has moved', async () => {
      const { upstream, cache, client, fill, collect } = await setUp({}, { managed: true });
      const pinned = await fill('app:1', randomImage());
      await fill('app', pinned);
      const running = await fill('app:1', randomImage());
      await fill('app:1', randomImage());
      await cache.calls.needs({ keep: [`${upstream.host}/app@${running.digest}`], known: [], platforms: [] });
      await collect();
      await upstream.stop();
      expect(await client().pull(pinned.digest)).toBe(pinned.digest);
      expect(await client().pull(running.digest)).toBe(running.digest);
    });

    test('removing a tag harms no other that shares its digest or a child', async () => {
      const { upstream, client, fill, collect, remove } = await setUp();
      const child = randomImage();
      const same = await fill('app:1.25', randomIndex([child]));
      await fill('app:1.25.3', same);
      const other = await fill('app:multi', randomIndex([child, 'linux/s390x']));
      await remove('app:1.25');
      await collect();
      await upstream.stop();
      expect(await client().pull('1.25.3')).toBe(same.digest);
      expect(await client().status('manifests/1.25')).toBe(502);
      await remove('app:1.25.3');
      await collect();
      expect(await client().pull('multi')).toBe(other.digest);
    });

    test('an image that was deleted and collected is cached again with no restart', async () => {
      const { upstream, client, fill, present, collect, remove } = await setUp();
      const image = await fill('app:1', randomImage());
      await remove('app:1');
      await collect();
      expect(await present(image)).toEqual([]);
      await fill('app:1', image);
      await upstream.stop();
      expect(await client().pull('1')).toBe(image.digest);
    });

    test('keeps the layers of an image that is still being filled', async () => {
      const { upstream, cache, client, present, collect } = await setUp();
      const image = upstream.add('app:1', randomImage({ layers: [1000, 2000] }));
      const held = Promise.withResolvers();
      upstream.inject(({ tagOrDigest }) => tagOrDigest === image.layers[1]!.digest && held.promise);
      await client().resolve('1');
      await expect.poll(() => present(image)).toContain(image.layers[0]!.digest);
      await collect();
      held.resolve(false);
      await untilStored(cache, 'app:1', image.digest);
      expect(upstream.seen('GET', 'blob', image.layers[0]!.digest)).toHaveLength(1);
    });

    test('a changed expiry applies to what is already stored', async () => {
      const { cache, fill, collect } = await setUp();
      const image = await fill('app:1', randomImage());
      await collect();
      expect(await storedIn(cache)).toEqual({ 'app:1': image.digest });
      cache.configure({ cache: { expireAfter: '0s' } });
      await collect();
      expect(await storedIn(cache)).toEqual({});
    });
  });

  describe('the cap', () => {
    test('holds while ten times as much is pulled through, and spares what was pulled last', async () => {
      const { store, cache, client, fill } = await setUp({ maxSize: '4M' });
      const favourite = await fill('favourite:1', randomImage({ layers: [500_000] }));
      // Few and large, since each costs a collection.
      for (let n = 0; n < 14; n++) {
        await fill(`app:${n}`, randomImage({ layers: [3_000_000] }));
        await client('favourite').resolve('1');
        expect((await store.files.list()).values().reduce((sum, size) => sum + size)).toBeLessThan(4_000_000);
      }
      expect(await storedIn(cache)).toMatchObject({ 'favourite:1': favourite.digest });
    }, 180_000);

    test('lets a larger image pass through, and evicts nothing for it', async () => {
      const { upstream, cache, client, fill, present } = await setUp({ maxSize: '1M' });
      const small = await fill('small:1', randomImage({ layers: [600_000] }));
      const large = upstream.add('app:1', randomIndex([HOST_PLATFORM], { layers: [700_000, 700_000] }));
      expect(await client().pull('1')).toBe(large.digest);
      const result = await cache.calls.fill({ image: `${upstream.host}/app:1` });
      expect(result).toMatchObject({ state: 'failed', failure: { reason: 'TooLarge' } });
      expect(await storedIn(cache)).toEqual({ 'small:1': small.digest });
      expect(await present(large)).toEqual([]);
    });

    test('evicts nothing for a size that a manifest or a response only claims', async () => {
      const { upstream, cache, client, fill } = await setUp({ maxSize: '1M' });
      const small = await fill('small:1', randomImage({ layers: [600_000] }));
      const liar = upstream.add('app:1', randomImage({ layers: [900_000] }));
      upstream.inject(({ tagOrDigest }, response) => {
        if (tagOrDigest !== liar.layers[0]!.digest) return false;
        response.writeHead(200, { 'content-length': 900_000 }).write(liar.layers[0]!.bytes.subarray(0, 1000));
        return true;
      });
      await client().resolve('1');
      const received = async () => (await cache.calls.status({})).downloads.map(({ receivedBytes }) => receivedBytes);
      await expect.poll(received).toEqual([1000]);
      expect(await storedIn(cache)).toEqual({ 'small:1': small.digest });
      expect((await cache.calls.status({})).store.lastCollection).toBeUndefined();
    });

    test('never evicts what the cluster uses, and says when that exceeds the cap', async () => {
      const { upstream, cache, fill } = await setUp({ maxSize: '1M' }, { managed: true });
      await cache.calls.needs({
        keep: ['used:1', 'used:2'].map((image) => `${upstream.host}/${image}`),
        known: [],
        platforms: [],
      });
      await fill('used:1', randomImage({ layers: [600_000] }));
      await fill('unused:1', randomImage({ layers: [300_000] }));
      await fill('used:2', randomImage({ layers: [600_000] }));
      await expect.poll(async () => Object.keys(await storedIn(cache)).sort()).toEqual(['used:1', 'used:2']);
      expect((await cache.calls.status({})).store.overCap).toBe(true);
    });
  });

  damage(createStore);
}

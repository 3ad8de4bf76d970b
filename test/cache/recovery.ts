/** How the cache recovers from damage to its records, whichever store it has. */
import { describe, expect, test, vi } from 'vitest';
import { startTestCache } from '../support/cache.ts';
import { HOST_PLATFORM, randomIndex } from '../support/images.ts';
import { Puller, storedIn } from '../support/puller.ts';
import { startRegistry } from '../support/registry.ts';
import { contentIn } from './store-files.ts';
import { digestsOf, type StoreUnderTest } from './store-under-test.ts';

export function recovery(createStore: () => Promise<StoreUnderTest>) {
  async function setUp() {
    const upstream = await startRegistry();
    const store = await createStore();
    const cache = await startTestCache({ ...store, config: { cache: { freshFor: '0s' } } });
    const image = upstream.add('app:1', randomIndex([HOST_PLATFORM, 'linux/s390x']));
    await cache.calls.fill({ image: `${upstream.host}/app:1` });
    const editRecords = async (edit: (text: string) => string) => {
      for (const file of (await store.files.list()).keys()) {
        const text = (await store.files.read(file)).toString();
        if (text.includes('"salt"')) await store.files.write(file, Buffer.from(edit(text)));
      }
    };
    return { upstream, store, cache, image, editRecords, client: new Puller(cache, upstream, 'app') };
  }

  describe('recovery', () => {
    test('a record that has lost a byte is rebuilt closed, survives a collection, and is opened by upstream', async () => {
      const { upstream, cache, image, client, editRecords } = await setUp();
      await Promise.all([cache.stop(), upstream.stop()]);
      await editRecords((text) => text.slice(0, -1));
      let next = await cache.restart();
      expect((await next.calls.collect({ trigger: 'demand' })).error).toBeUndefined();
      expect((await next.calls.images({})).images).toMatchObject([
        { digest: image.digest, platforms: [HOST_PLATFORM], private: true },
      ]);
      expect(await client.status('manifests/1')).toBe(401);
      expect((await next.calls.status({})).store.rebuiltRecords).toBe(1);
      expect(await next.metrics.metrics()).toContain('larder_cache_records_rebuilt_total 1');
      expect(next.log()).toContain('rebuilt a record');

      await upstream.start();
      next = await next.restart();
      upstream.requests.length = 0;
      expect(await client.pull('1')).toBe(image.digest);
      expect(upstream.seen('GET', 'blob')).toEqual([]);
      await upstream.stop();
      expect(await client.pull('1')).toBe(image.digest);
      expect((await next.calls.status({})).store.rebuiltRecords).toBe(0);
    });

    test('a record that names a wrong layer costs no layer', async () => {
      const { store, cache, image, editRecords } = await setUp();
      const [child] = image.children;
      await cache.stop();
      await editRecords((text) => text.replace(`,"${child.layers[0].digest}"]`, `,"sha256:${'0'.repeat(64)}"]`));
      const next = await cache.restart();
      expect((await next.calls.collect({ trigger: 'demand' })).error).toBeUndefined();
      expect([...(await contentIn(store.files)).keys()]).toEqual(expect.arrayContaining(digestsOf(child)));
      expect(await storedIn(next)).toEqual({ 'app:1': image.digest });
    });

    test('a store that goes away and returns is reloaded, with its images still public', async () => {
      const { upstream, store, cache, image, client } = await setUp();
      const { createdAt } = (await cache.calls.status({})).store;
      await upstream.stop();
      const mount = await store.files.unmount();
      await expect.poll(() => storedIn(cache)).toEqual({});
      await expect
        .poll(async () => (await cache.calls.status({})).store.createdAt)
        .toSatisfy((now) => now > createdAt!);
      mount();
      await expect.poll(() => storedIn(cache)).toEqual({ 'app:1': image.digest });
      expect((await cache.calls.collect({ trigger: 'demand' })).error).toBeUndefined();
      expect(await client.pull('1')).toBe(image.digest);
      expect((await cache.calls.status({})).store).toMatchObject({ createdAt, rebuiltRecords: 0 });
    });

    test('what a failed sweep has left is counted, also after a restart, until a sweep deletes it', async () => {
      const { upstream, store, cache, image } = await setUp();
      const { usedBytes } = (await cache.calls.status({})).store;
      vi.spyOn(cache.store, 'sweep').mockRejectedValue(new Error('no'));
      await cache.calls.remove({ image: `${upstream.host}/app:1` });
      expect((await cache.calls.collect({ trigger: 'demand' })).error).toBe('no');
      const next = await cache.restart();
      expect((await next.calls.status({})).store.usedBytes).toBe(usedBytes);
      expect(await storedIn(next)).toEqual({});
      await next.calls.collect({ trigger: 'demand' });
      expect((await next.calls.status({})).store.usedBytes).toBe(0);
      expect((await contentIn(store.files)).has(image.digest)).toBe(false);
    });

    test('a verification finds a corrupt layer, and drops it only when it is asked to repair', async () => {
      const { upstream, store, cache, image } = await setUp();
      const [layer] = image.children[0].layers;
      await store.files.write((await contentIn(store.files)).get(layer.digest)!, Buffer.from(layer.bytes).reverse());
      const verify = async (repair: boolean) => {
        await cache.control.call('verify', { start: true, repair });
        await expect.poll(async () => (await cache.control.call('verify', {})).verification?.running).toBe(false);
        return (await cache.control.call('verify', {})).verification;
      };
      const images = [`${upstream.host}/app:1`];
      const problems = [{ kind: 'CorruptContent', digest: layer.digest, images }];
      expect(await verify(false)).toMatchObject({ problems, incomplete: [] });
      expect(await verify(true)).toMatchObject({ problems, incomplete: images });
      expect(await cache.calls.fill({ image: images[0] })).toMatchObject({ state: 'stored' });
      expect(await verify(false)).toMatchObject({ problems: [], incomplete: [] });
    });
  });
}

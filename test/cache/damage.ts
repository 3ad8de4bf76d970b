/** What the cache does when its store loses or corrupts content. */
import { describe, expect, test, vi } from 'vitest';
import { sleep } from '../../lib/base/sleep.ts';
import { randomImage } from '../support/images.ts';
import { storedIn, untilStored } from '../support/puller.ts';
import { contentIn, type StoreFiles } from './store-files.ts';
import { type StoreUnderTest, setUpOn, withFields } from './store-under-test.ts';

export function damage(createStore: () => Promise<StoreUnderTest>) {
  const setUp = setUpOn(createStore);

  describe('damage', () => {
    const harms = {
      lost: (files: StoreFiles, file: string) => files.remove(file),
      truncated: (files: StoreFiles, file: string) => files.write(file, Buffer.alloc(0)),
      corrupt: async (files: StoreFiles, file: string) => files.write(file, (await files.read(file)).reverse()),
    };

    test.for(Object.keys(harms))(
      'a %s blob is noticed on a read, served from upstream and stored again',
      async (harm) => {
        const { upstream, store, cache, client } = await setUp();
        const image = upstream.add('app:1', randomImage());
        await client().resolve('1');
        await untilStored(cache, 'app:1', image.digest);
        const [layer] = image.layers;
        await harms[harm](store.files, (await contentIn(store.files)).get(layer!.digest));
        expect(await client().get('blobs', layer!.digest)).toEqual(layer!.bytes);
        expect((await cache.calls.fill({ image: `${upstream.host}/app:1` })) as any).not.toHaveProperty('failure');
        await upstream.stop();
        expect(await client().pull('1')).toBe(image.digest);
      },
    );

    test.for([
      ['small', 1024, true],
      ['large', 1_000_000, false],
    ] as const)('a %s corrupt blob that the store sends in pieces never arrives', async ([, size, atOnce]) => {
      const { upstream, store, cache, client } = await setUp();
      const image = upstream.add('app:1', randomImage({ layers: [size] }));
      await cache.calls.fill({ image: `${upstream.host}/app:1` });
      const [{ digest, bytes }] = image.layers;
      await harms.corrupt(store.files, (await contentIn(store.files)).get(digest)!);
      const readBlob = cache.store.readBlob.bind(cache.store);
      vi.spyOn(cache.store, 'readBlob').mockImplementationOnce(async (...call) => {
        const found = (await readBlob(...call))!;
        const whole = Buffer.concat(await Array.fromAsync(found.chunks));
        return { ...found, chunks: ReadableStream.from([whole.subarray(0, 512), whole.subarray(512)]) };
      });
      if (!atOnce) await expect(client().get('blobs', digest)).rejects.toThrow('terminated');
      expect((await client().get('blobs', digest)).equals(bytes)).toBe(true);
    });

    test.for(Object.keys(harms))(
      'a %s blob is noticed by the periodic check, and its image is no longer listed',
      async (harm) => {
        const { store, cache, fill } = await setUp({ verifyEvery: '100ms' });
        const image = await fill('app:1', randomImage());
        await harms[harm](store.files, (await contentIn(store.files)).get(image.layers[0]!.digest));
        await expect.poll(() => storedIn(cache)).toEqual({});
      },
    );

    test('a wiped store is noticed, refilled, and complete after a restart', async () => {
      const { upstream, store, cache, client, fill } = await setUp();
      const image = await fill('app:1', randomImage());
      await expect.poll(() => cache.log()).toContain('"stored"');
      await expect.poll(() => cache.store.readMarker()).toBeDefined();
      await store.files.wipe();
      await expect.poll(() => storedIn(cache)).toEqual({});
      expect(await cache.calls.fill({ image: `${upstream.host}/app:1` })).toMatchObject({ state: 'stored' });
      await upstream.stop();
      await cache.restart();
      expect(await client().pull('1')).toBe(image.digest);
    });

    test('a wiped store that is slow to take its new marker is read anew once, so its losses stand', async () => {
      const { upstream, store, cache, fill } = await setUp();
      // The start's own check of the store comes with the first probe, and would find the losses by itself.
      const probes = vi.spyOn(cache.store, 'readMarker');
      await expect.poll(() => probes.mock.calls.filter(([options]) => options?.signal).length).toBeGreaterThan(1);
      await fill('app:1', randomImage());
      // A record that is still to be saved would be read from the wiped store before its marker is written.
      await expect.poll(() => cache.log()).toContain('stored the attachments');
      await cache.calls.collect({ trigger: 'demand' });
      const writeMarker = cache.store.writeMarker.bind(cache.store);
      cache.store.writeMarker = () => sleep(1200).then(writeMarker);
      await store.files.wipe();

      await expect.poll(() => storedIn(cache), { interval: 5 }).toEqual({});
      expect(await cache.store.readMarker()).toBeDefined();
      expect(await cache.calls.fill({ image: `${upstream.host}/app:1` })).toMatchObject({ state: 'stored' });
      expect(cache.log().match(/reading its records anew/g)).toHaveLength(1);
    });

    test('a fill fetches again all the layers that the store has lost unnoticed', async () => {
      const { upstream, store, cache, client, fill } = await setUp();
      const first = await fill('app:1', randomImage({ layers: [10, 10, 10, 10, 10, 10] }));
      const files = await contentIn(store.files);
      for (const { digest } of first.layers) await store.files.remove(files.get(digest)!);
      const second = upstream.add('app:2', withFields(first, { annotations: { build: '2' } }));

      expect(await cache.calls.fill({ image: `${upstream.host}/app:2` })).toMatchObject({ state: 'stored' });
      await upstream.stop();
      expect(await client().pull('2')).toBe(second.digest);
    });
  });
}

/** What Distribution as a store must do, on a volume and on each kind of bucket. */
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { DistributionStore } from '../../cache/store/distribution.ts';
import type { Storage } from '../../cache/store/storage/storage.ts';
import { RegistryClient } from '../../lib/oci/client.ts';
import { digestOf } from '../../lib/oci/digest.ts';
import { conformance } from '../../test/cache/conformance.ts';
import { checkHistories } from '../../test/cache/model.ts';
import { recovery } from '../../test/cache/recovery.ts';
import { contentIn, filesIn } from '../../test/cache/store-files.ts';
import { digestsOf } from '../../test/cache/store-under-test.ts';
import { startTestCache } from '../../test/support/cache.ts';
import { flatten, randomBlob, randomImage, randomIndex, type TestImage } from '../../test/support/images.ts';
import { Puller } from '../../test/support/puller.ts';
import { startRegistry } from '../../test/support/registry.ts';
import type { TestBucket } from './buckets.ts';
import { Distribution } from './distribution.ts';

/** With no bucket, the store is on a volume. Nothing in it is too new to be taken for abandoned. */
export async function storeOn(bucket?: TestBucket) {
  const storage = { ...bucket?.driver, redirect: { disable: true }, delete: { enabled: true } };
  const distribution = await Distribution.start(bucket && { config: { storage }, env: bucket.env });
  onTestFinished(() => distribution.close());
  const files = bucket?.files ?? filesIn(distribution.storage);
  return { distribution, files, openStore: () => distribution.openStore({ abandonedAfterMs: 0 }) };
}

export async function expectRefusal(bucket: TestBucket, words: RegExp) {
  const cache = await startTestCache(await storeOn(bucket));
  await expect.poll(async () => (await cache.calls.status({})).store.failure?.message).toMatch(words);
}

export function storeSuite(createBucket?: (parameters?: object) => Promise<TestBucket>) {
  const createStore = async () => storeOn(await createBucket?.());

  conformance(createStore);

  recovery(createStore);

  test.for([1, 2])('no image is lost or opened and no dead bytes stay, whatever happens to %i replicas', (replicas) =>
    checkHistories(createStore, replicas, 1),
  );

  async function setUp({ parameters = {}, abandonedAfterMs = 0 } = {}) {
    const { distribution, files } = await storeOn(await createBucket?.(parameters));
    const upstream = await startRegistry();
    let storage!: Storage;
    const cache = await startTestCache({
      async openStore() {
        storage = await distribution.openStorage(abandonedAfterMs);
        return new DistributionStore({ url: distribution.url, storage });
      },
    });
    const client = new RegistryClient(() => ({ plainHttp: true }));
    onTestFinished(() => client.close());
    const at = (repository: string) => client.repository({ registry: distribution.host, repository });
    const pathOf = (repository: string) => `127.0.0.1_${upstream.port}/${repository}`;
    const upload = (path: string, { digest, bytes }: TestImage['blobs'][number]) =>
      at(path).putBlob({ digest, size: bytes.length }, () => ReadableStream.from([bytes]));
    return {
      distribution,
      files,
      upstream,
      cache,
      storage: () => storage,
      pathOf,
      upload,
      /** Stores an image by its digest alone, as another program would. */
      async push(path: string, image: TestImage) {
        for (const part of flatten(image)) {
          for (const blob of part.blobs) await upload(path, blob);
          await at(path).putManifest(part.digest, part.manifest);
        }
      },
      async expectWhole(path: string, image: TestImage) {
        for (const part of flatten(image)) {
          await at(path).manifest(part.digest);
          for (const { digest } of part.blobs) await Array.fromAsync((await at(path).blob(digest)).chunks);
        }
      },
      async fill(name: string, image: TestImage) {
        upstream.add(name, image);
        expect(await cache.calls.fill({ image: `${upstream.host}/${name}` })).toMatchObject({ state: 'stored' });
        return image;
      },
      remove: (name: string) => cache.calls.remove({ image: `${upstream.host}/${name}` }),
      collect: async ({ calls } = cache) => (await calls.collect({ trigger: 'demand' })).error,
      present: async (digests: string[]) => [...new Set(digests).intersection(await contentIn(files))],
    };
  }

  describe('a sweep', () => {
    test('spares what content with no record uses, in any repository and under a root directory', async () => {
      const store = await setUp({ parameters: { rootdirectory: '/some/where/' } });
      const [elsewhere, unrecorded, beside, own] = [randomBlob(), randomBlob(), randomBlob(), randomBlob()];
      const child = randomImage();
      await store.fill('app:1', randomImage({ layers: [elsewhere, unrecorded, beside, own] }));
      await store.fill('app:2', child);
      const theirs: [string, TestImage][] = [
        ['not-larders', randomImage({ layers: [elsewhere] })],
        [store.pathOf('other'), randomImage({ layers: [unrecorded] })],
        [store.pathOf('app'), randomImage({ layers: [beside] })],
        [store.pathOf('app'), randomIndex([child])],
      ];
      for (const [path, image] of theirs) await store.push(path, image);
      await store.remove('app:1');
      await store.remove('app:2');

      expect([await store.collect(), await store.collect()]).toEqual([undefined, undefined]);
      expect(await store.present([own.digest])).toEqual([]);
      for (const [path, image] of theirs) await store.expectWhole(path, image);
    });

    test('spares the layers of a repository that holds a manifest which it cannot understand', async () => {
      const store = await setUp();
      const image = await store.fill('app:1', randomImage());
      const schema1 = Buffer.from(
        JSON.stringify({ schemaVersion: 1, fsLayers: [{ blobSum: image.layers[0].digest }] }),
      );
      const [digest, root] = [digestOf(schema1), 'docker/registry/v2'];
      const hex = digest.slice(7);
      await store.files.write(`${root}/blobs/sha256/${hex.slice(0, 2)}/${hex}/data`, schema1);
      const revisions = `${root}/repositories/${store.pathOf('app')}/_manifests/revisions`;
      await store.files.write(`${revisions}/sha256/${hex}/link`, Buffer.from(digest));
      await store.remove('app:1');
      expect(await store.collect()).toBeUndefined();
      expect(await store.present([digest, image.layers[0].digest])).toHaveLength(2);
    });

    test.for([0, 1, 2])('that is killed in step %i is finished by the next, and leaves no trace', async (step) => {
      const store = await setUp();
      const shared = randomBlob();
      const kept = await store.fill('kept:1', randomImage({ layers: [shared] }));
      const dead = await store.fill('dead:1', randomIndex([randomImage({ layers: [shared, 100] })]));
      await store.remove('dead:1');
      const remove = store.storage().remove.bind(store.storage());
      let steps = 0;
      vi.spyOn(store.storage(), 'remove').mockImplementation(async (keys) => {
        if (steps++ < step) return remove(keys);
        await remove(keys.filter((_, index) => index % 2 === 0));
        throw new Error('killed');
      });
      expect(await store.collect()).toContain('killed');

      const next = await store.cache.restart();
      // The first collection deletes the record too, and the second what that leaves.
      expect([await store.collect(next), await store.collect(next)]).toEqual([undefined, undefined]);
      const files = [...(await store.files.list()).keys()];
      const deadKey = next.store.recordKey({ registry: store.upstream.host, repository: 'dead' });
      expect(files.filter((file) => file.includes('/dead/') || file.includes(deadKey))).toEqual([]);
      expect(await store.present(digestsOf(dead))).toEqual([shared.digest]);
      // The marker and the record are a blob and a manifest each.
      expect((await contentIn(store.files)).size).toBe(digestsOf(kept).length + 4);
      await store.upstream.stop();
      expect(await new Puller(next, store.upstream, 'kept').pull('1')).toBe(kept.digest);
    });

    async function leaveUploads(store: Awaited<ReturnType<typeof setUp>>) {
      await store.fill('app:1', randomImage());
      const begun = await new Puller(store.distribution, store.upstream, 'app').fetch('blobs/uploads/', {
        method: 'POST',
      });
      await fetch(begun.headers.get('location')!, { method: 'PATCH', body: Buffer.alloc(100_000) });
      const [unlisted, unrecorded, unlinked] = [randomBlob(), randomBlob(), randomBlob()];
      await store.upload(store.pathOf('app'), unlisted);
      await store.upload(store.pathOf('new'), unrecorded);
      const hex = unlinked.digest.slice(7);
      await store.files.write(`docker/registry/v2/blobs/sha256/${hex.slice(0, 2)}/${hex}/data`, unlinked.bytes);
      return async () => ({
        blobs: (await store.present([unlisted, unrecorded, unlinked].map(({ digest }) => digest))).length,
        unfinished: [...(await store.files.list()).keys()].some((file) => /\/_uploads\/|\/multipart\//.test(file)),
      });
    }

    test('frees uploads that were abandoned at any step', async () => {
      const store = await setUp();
      const left = await leaveUploads(store);
      expect(await left()).toEqual({ blobs: 3, unfinished: true });
      expect(await store.collect()).toBeUndefined();
      expect(await left()).toEqual({ blobs: 0, unfinished: false });
    });

    if (createBucket) {
      test('spares uploads that another program may still be making', async () => {
        const store = await setUp({ abandonedAfterMs: 3_600_000 });
        const left = await leaveUploads(store);
        expect(await store.collect()).toBeUndefined();
        expect(await left()).toEqual({ blobs: 3, unfinished: true });
      });
    }

    test.for([
      ['the marker', /\/mark\//, 'lacks the marker'],
      ['a repository', /\/kept\//, 'leaves out'],
    ] as const)('deletes nothing if the listing lacks %s', async ([, hidden, words]) => {
      const store = await setUp();
      const images = [await store.fill('kept:1', randomImage()), await store.fill('dead:1', randomImage())];
      await store.remove('dead:1');
      const list = store.storage().list.bind(store.storage());
      vi.spyOn(store.storage(), 'list').mockImplementation(async function* (prefix) {
        for await (const page of list(prefix)) yield page.filter(({ key }) => prefix !== '' || !hidden.test(key));
      });
      expect(await store.collect()).toContain(words);
      expect(await store.present(images.flatMap(digestsOf))).toEqual(images.flatMap(digestsOf));
    });
  });
}

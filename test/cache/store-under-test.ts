/** A cache on any store, for the suites that every store must pass. */
import { expect } from 'vitest';
import { startTestCache, type TestCacheOptions } from '../support/cache.ts';
import { flatten, manifestOf, type TestImage } from '../support/images.ts';
import { Puller, untilStored } from '../support/puller.ts';
import { startRegistry } from '../support/registry.ts';
import { contentIn, type StoreFiles } from './store-files.ts';

export interface StoreUnderTest extends Pick<TestCacheOptions, 'directory' | 'openStore'> {
  files: StoreFiles;
}

export function digestsOf(image: TestImage) {
  return flatten(image).flatMap((part) => [part.digest, ...part.blobs.map(({ digest }) => digest)]);
}

export function withFields(image: TestImage, fields: object): TestImage {
  const manifest = manifestOf({ ...JSON.parse(image.manifest.bytes.toString()), ...fields });
  return { ...image, manifest, digest: manifest.digest };
}

export function setUpOn(createStore: () => Promise<StoreUnderTest>) {
  return async (cacheConfig = {}, options: TestCacheOptions = {}) => {
    const upstream = await startRegistry({ auth: 'bearer', referrersApi: true });
    const store = await createStore();
    const config = { cache: { freshFor: '0s', supersededFor: '0s', ...cacheConfig } };
    const cache = await startTestCache({ ...store, ...options, config });
    const client = (repository = 'app') => new Puller(cache, upstream, repository);
    const fill = async (name: string, image: TestImage) => {
      const [repository, tag] = name.split(':');
      upstream.add(name, image);
      await client(repository).pull(tag ?? image.digest);
      await untilStored(cache, tag ? name : `${name}@${image.digest}`, image.digest);
      return image;
    };
    const present = async (image: TestImage) => {
      const files = await contentIn(store.files);
      return digestsOf(image).filter((digest) => files.has(digest));
    };
    const collect = async () => {
      const collection = await cache.calls.collect({ trigger: 'demand' });
      expect(collection.error).toBeUndefined();
      return collection;
    };
    const remove = (image: string) => cache.calls.remove({ image: `${upstream.host}/${image}` });
    return { upstream, store, cache, client, fill, present, collect, remove };
  };
}

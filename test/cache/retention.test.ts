/** Which images go when room is short or time is up, and which stay. */
import { statfsSync } from 'node:fs';
import { expect, test } from 'vitest';
import { startTestCache } from '../support/cache.ts';
import { randomImage } from '../support/images.ts';
import { storedIn } from '../support/puller.ts';
import { startRegistry } from '../support/registry.ts';

async function setUp(settings: object, managed = false) {
  const upstream = await startRegistry();
  const cache = await startTestCache({ managed, config: { cache: { freshFor: '0s', ...settings } } });
  const named = (name: string) => `${upstream.host}/${name}`;
  const fill = async (name: string, logins: any[] = []) => {
    upstream.add(name, randomImage({ layers: [200_000] }));
    expect(await cache.calls.fill({ image: named(name), logins })).toMatchObject({ state: 'stored' });
  };
  const needs = ({ keep = [] as string[], revisions = [] as string[] }) =>
    cache.calls.needs({ keep: keep.map(named), revisions: revisions.map(named), known: [], platforms: [] });
  const stored = async (from = cache) => Object.keys(await storedIn(from)).sort();
  const collect = async (from = cache) => {
    expect((await from.calls.collect({ trigger: 'demand' })).error).toBeUndefined();
    return stored(from);
  };
  return { upstream, cache, named, fill, needs, stored, collect };
}

test('an image that ran until a moment ago outlasts those that were pulled after it', async () => {
  const { fill, needs, stored } = await setUp({ maxSize: '700k' }, true);
  await needs({ keep: ['shop:1'] });
  for (const name of ['shop:1', 'ci:1', 'ci:2']) await fill(name);
  await needs({ keep: ['shop:2'] });
  await fill('shop:2');
  expect(await stored()).toEqual(['ci:2', 'shop:1', 'shop:2']);
});

test('eviction takes what upstream has, then older revisions, and last copies last', async () => {
  const { upstream, cache, fill, needs, stored } = await setUp({ maxSize: '700k' }, true);
  await needs({ keep: ['new:1', 'new:2', 'new:3'], revisions: ['revision:1'] });
  for (const name of ['deleted:1', 'revision:1', 'ci:1']) await fill(name);
  upstream.repositories.delete('deleted');

  await fill('new:1');
  expect(await stored()).toEqual(['deleted:1', 'new:1', 'revision:1']);
  await fill('new:2');
  expect(await stored()).toEqual(['deleted:1', 'new:1', 'new:2']);
  await fill('new:3');
  expect(await stored()).toEqual(['new:1', 'new:2', 'new:3']);
  expect((await cache.calls.status({})).store.overCap).toBe(false);
});

test('a last copy and an older revision do not expire, while an image that upstream has does', async () => {
  const { upstream, cache, fill, needs, collect } = await setUp({ expireAfter: '0s' }, true);
  await needs({ revisions: ['revision:1'] });
  for (const name of ['deleted:1', 'closed:1', 'revision:1', 'ci:1']) await fill(name);
  upstream.repositories.delete('deleted');
  // This is how Docker Hub answers for a repository that has been deleted.
  upstream.protect('closed', {});
  expect(await collect()).toEqual(['closed:1', 'deleted:1', 'revision:1']);
  const { images } = await cache.calls.images({});
  expect(images.filter(({ lastCopy }) => lastCopy)).toHaveLength(2);
});

test('nothing expires while its registry gives no answer, and it does once that is back', async () => {
  const { upstream, cache, fill, collect } = await setUp({ expireAfter: '0s' });
  await fill('app:1');
  await upstream.stop();
  expect(await collect()).toEqual(['app:1']);
  await upstream.start();
  expect(await collect(await cache.restart())).toEqual([]);
});

test('a private last copy is remembered through a restart, and an ordinary private image expires', async () => {
  const { upstream, cache, named, fill, collect } = await setUp({ expireAfter: '0s' });
  const logins = [{ username: 'owner', password: 'secret' }];
  upstream.protect('app', { owner: 'secret' });
  for (const name of ['app:1', 'app:2']) await fill(name, logins);
  const { tags } = upstream.repository('app');
  const digest = tags.get('1')!;
  tags.delete('1');
  await cache.calls.check({ image: named('app:1'), logins });
  const next = await cache.restart();
  expect(await collect(next)).toEqual(['app:1']);

  tags.set('1', digest);
  await next.calls.check({ image: named('app:1'), logins });
  expect(await collect(next)).toEqual([]);
});

test('an image with no record is neither evicted, expired nor removed, until the store is claimed', async () => {
  const { cache, named, fill, collect } = await setUp({ expireAfter: '0s' });
  await fill('found:1');
  await cache.stop();
  for (const key of (await cache.store.listRecords()).keys()) await cache.store.deleteRecord(key, 'current');
  const next = await cache.restart({ config: { cache: { expireAfter: '0s', maxSize: '100k' } } });
  await next.calls.remove({ image: named('found:1') });
  await next.calls.collect({ trigger: 'pressure' });
  expect(await collect(next)).toEqual(['found:1']);
  expect((await next.calls.status({})).store.unownedImages).toBe(1);

  expect(await next.calls.claim({})).toEqual({ images: 1 });
  expect(await collect(next)).toEqual([]);
});

test("a share caps the store by its claim's capacity, and follows a claim that grows, as far as the disk goes", async () => {
  const { cache, fill, stored } = await setUp({ maxSize: '50%' }, true);
  const { blocks, bsize } = statfsSync(cache.directory);
  const capWith = async (volumeBytes: number) => {
    await cache.calls.needs({ keep: [], known: [], platforms: [], volumeBytes });
    return (await cache.calls.status({})).store.maxBytes;
  };
  await capWith(1_000_000);
  for (const name of ['app:1', 'app:2', 'app:3']) await fill(name);
  expect(await stored()).toEqual(['app:2', 'app:3']);
  expect(await capWith(4_000_000)).toBe(2_000_000);
  expect(await capWith(blocks * bsize * 10)).toBe((blocks * bsize) / 2);
});

import { mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { startTestCache } from '../support/cache.ts';
import { scratchDirectory } from '../support/directory.ts';
import { randomImage } from '../support/images.ts';
import { Puller, untilStored } from '../support/puller.ts';
import { startRegistry } from '../support/registry.ts';
import { conformance } from './conformance.ts';

async function createStore() {
  const directory = scratchDirectory();
  return { directory, data: directory };
}

conformance(createStore);

test('refuses a directory that another Larder uses', async () => {
  const { directory } = await startTestCache();
  await expect(startTestCache({ directory })).rejects.toThrow('is in use by another Larder');
});

test("refuses a directory with another tool's blobs, which a collection would delete", async () => {
  const directory = scratchDirectory();
  mkdirSync(join(directory, 'blobs'));
  await expect(startTestCache({ directory })).rejects.toThrow('holds blobs that Larder did not store');
});

test('an interval of zero turns the periodic check off', async () => {
  const upstream = await startRegistry();
  const cache = await startTestCache({ config: { cache: { verifyEvery: '0s' } } });
  upstream.add('app:1', randomImage());
  await cache.calls.fill({ image: `${upstream.host}/app:1` });
  const [reads, heartbeats] = [vi.spyOn(cache.store, 'readBlob'), vi.spyOn(cache.store, 'readMarker')];
  await expect.poll(() => heartbeats.mock.calls.length).toBeGreaterThan(1);
  expect(reads).not.toHaveBeenCalled();
  cache.configure({ cache: { verifyEvery: '100ms' } });
  await expect.poll(() => reads.mock.calls.length).toBeGreaterThan(0);
});

async function withRecordReplaced(content: string) {
  const upstream = await startRegistry();
  const cache = await startTestCache();
  const image = upstream.add('app:1', randomImage());
  await new Puller(cache, upstream, 'app').pull('1');
  await untilStored(cache, 'app:1', image.digest);
  await cache.stop();
  const records = join(cache.directory, 'larder', 'records');
  writeFileSync(join(records, readdirSync(records)[0]!), content);
  return cache;
}

test('refuses a store that a later release wrote', async () => {
  const cache = await withRecordReplaced('{"version":2}');
  await expect(cache.restart()).rejects.toThrow('the store has format 2');
});

test('refuses a store whose format record is of a later release', async () => {
  const cache = await withRecordReplaced('{}');
  writeFileSync(join(cache.directory, 'larder', 'records', 'format.json'), '{"version":3}');
  await expect(cache.restart()).rejects.toThrow('the store has format 3');
});

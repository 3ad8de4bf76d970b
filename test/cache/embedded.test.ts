import { existsSync, readdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { startTestCache } from '../support/cache.ts';
import { scratchDirectory } from '../support/directory.ts';
import { randomImage } from '../support/images.ts';
import { Puller, untilStored } from '../support/puller.ts';
import { startRegistry } from '../support/registry.ts';
import { conformance } from './conformance.ts';
import { filesIn } from './store-files.ts';

async function createStore() {
  const directory = scratchDirectory();
  return { directory, files: filesIn(directory) };
}

conformance(createStore);

test('refuses a directory that another Larder uses', async () => {
  const { directory } = await startTestCache();
  await expect(startTestCache({ directory })).rejects.toThrow('is in use by another Larder');
});

test("refuses another tool's OCI layout, whose index it would overwrite", async () => {
  const directory = scratchDirectory();
  const { mediaType, digest, size } = randomImage().manifest;
  const annotations = { 'org.opencontainers.image.ref.name': 'latest' };
  writeFileSync(
    join(directory, 'index.json'),
    JSON.stringify({ manifests: [{ mediaType, digest, size, annotations }] }),
  );
  await expect(startTestCache({ directory })).rejects.toThrow("is another tool's OCI layout");
});

test('opens its own directory after all its records were deleted, and deletes nothing in it', async () => {
  const upstream = await startRegistry();
  const cache = await startTestCache({ config: { cache: { expireAfter: '0s' } } });
  const image = upstream.add('app:1', randomImage());
  await cache.calls.fill({ image: `${upstream.host}/app:1` });
  await cache.stop();
  rmSync(join(cache.directory, 'larder'), { recursive: true });
  const stray = join(cache.directory, 'blobs', 'sha256', '1'.repeat(64));
  writeFileSync(stray, 'not an image');

  const next = await cache.restart();
  expect(await next.calls.collect({ trigger: 'demand' })).toMatchObject({ bytesFreed: 0 });
  upstream.requests.length = 0;
  expect(await new Puller(next, upstream, 'app').pull('1')).toBe(image.digest);
  expect(upstream.seen('GET', 'blob')).toEqual([]);
  expect(existsSync(stray)).toBe(true);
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

import { readdirSync, readFileSync, rmSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { filesBelow } from '../../../cache/store/files.ts';
import { startTestCache } from '../../support/cache.ts';
import { larder } from '../../support/cli.ts';
import { scratchDirectory } from '../../support/directory.ts';
import { randomImage } from '../../support/images.ts';
import { commandsOf } from '../../support/manual.ts';
import { storedIn } from '../../support/puller.ts';
import { startRegistry } from '../../support/registry.ts';

async function setUp() {
  const upstream = await startRegistry();
  const cache = await startTestCache();
  const images = ['one:1', 'two:1'].map((name) => upstream.add(name, randomImage()));
  for (const name of ['one:1', 'two:1']) await cache.calls.fill({ image: `${upstream.host}/${name}` });
  const verify = (...flags: string[]) => larder(['store', 'verify', '--store', cache.directory, ...flags]);
  return { upstream, cache, images, verify };
}

test('reports a damaged record and a lost layer without touching the store, and repairs them on request', async () => {
  const { upstream, cache, images, verify } = await setUp();
  await cache.stop();
  expect(await verify()).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/^Checked 2 images in 2 repositories.*\nNo problems found.\n$/),
  });

  truncateSync(
    join(
      cache.directory,
      'larder/records',
      `${cache.store.recordKey({ registry: upstream.host, repository: 'one' })}.json`,
    ),
    50,
  );
  const { digest } = images[1].layers[0];
  rmSync(join(cache.directory, 'blobs', digest.replace(':', '/')));
  const contents = async () =>
    [...(await filesBelow(cache.directory)).keys()].map((file) => [file, readFileSync(file)]);
  const before = await contents();
  const found = await verify();
  expect(found.code).toBe(1);
  expect(found.stdout).toContain(`/one: its record is damaged\n  affects ${upstream.host}/one:1\n`);
  expect(found.stdout).toContain(`/two: content is missing: ${digest}\n  affects ${upstream.host}/two:1\n`);
  expect(await contents()).toEqual(before);

  const [, ...args] = commandsOf('recovery.md#verify-the-store', 2).split(' ');
  const repaired = await larder(args.map((arg) => (arg === '.larder' ? cache.directory : arg)));
  expect(repaired.code).toBe(0);
  expect(repaired.stdout).toContain(
    `Repaired 2 problems.\n1 image must be fetched from upstream again: ${upstream.host}/two:1`,
  );
  expect(JSON.parse((await verify('-o', 'json')).stdout)).toMatchObject({ problems: [], images: 2 });
  expect(await storedIn(await cache.restart())).toEqual({ 'one:1': images[0].digest });
});

test('refuses a store that is being served, and a directory that is no store', async () => {
  const { verify } = await setUp();
  expect(await verify()).toMatchObject({ code: 1, stderr: expect.stringContaining('is in use by another Larder') });
  const empty = scratchDirectory();
  expect(await larder(['store', 'verify', '--store', empty])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('is not a store'),
  });
  expect(readdirSync(empty)).toEqual([]);
});

test('a claim lets images expire whose records were lost', async () => {
  const { cache } = await setUp();
  await cache.stop();
  rmSync(join(cache.directory, 'larder/records'), { recursive: true });
  expect((await larder(['store', 'claim', '--store', cache.directory])).stdout).toContain('2 more images');
  const next = await cache.restart({ config: { cache: { expireAfter: '0s' } } });
  await next.calls.collect({ trigger: 'demand' });
  expect(await storedIn(next)).toEqual({});
});

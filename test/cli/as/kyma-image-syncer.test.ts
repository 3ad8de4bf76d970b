import { expect, test } from 'vitest';
import { scratchFile } from '../../mirror/formats/scratch-file.ts';
import { larder } from '../../support/cli.ts';
import { randomImage, randomIndex } from '../../support/images.ts';
import { startRegistry } from '../../support/registry.ts';

async function setUp() {
  const [from, to] = await Promise.all([startRegistry(), startRegistry()]);
  const sync = (tags: string[], flags: string[] = [], env = {}) => {
    const file = scratchFile({ images: tags.map((tag) => ({ source: `${from.host}/app:${tag}` })) });
    const inherited = { SYNCER_IMAGES_FILE: file, SYNCER_ACCESS_TOKEN: 'token', ...env };
    return larder(['as', 'kyma-image-syncer', '-r', `${to.host}/external/`, ...flags], { env: inherited });
  };
  return { from, to, sync, path: `external/127.0.0.1_${from.port}/app` };
}

test('the report says which platforms each image has, and the token goes to the target alone', async () => {
  const { from, to, sync } = await setUp();
  from.add('app:one', randomImage({ platform: 'linux/arm64' }));
  from.add('app:two', randomIndex(['linux/amd64', 'linux/arm64']));
  const { code, stderr } = await sync(['one', 'two', 'one']);
  expect(code).toBe(0);
  expect(stderr).toMatch(/app:one \(sha256:\w+, linux\/arm64\)/);
  expect(stderr).toMatch(/app:two \(sha256:\w+, linux\/amd64 linux\/arm64\)/);
  expect(new Set(to.requests.map(({ headers }) => headers.authorization))).toEqual(new Set(['Bearer token']));
  expect(from.requests.filter(({ headers }) => headers.authorization)).toEqual([]);
});

test.each([[[]], [['--dry-run']]])('a target tag with other content stops the run, with %j', async (flags) => {
  const { from, to, sync, path } = await setUp();
  for (const tag of ['1', '2']) from.add(`app:${tag}`, randomImage());
  const held = to.add(`${path}:1`, randomImage());
  const { code, stderr } = await sync(['1', '2'], flags);
  expect(code).toBe(1);
  expect(stderr).toContain(held.digest);
  expect([...to.repository(path).tags]).toEqual([['1', held.digest]]);
});

test('a dry run writes nothing, and a flag beats its variable', async () => {
  const { from, to, sync, path } = await setUp();
  from.add('app:1', randomImage());
  expect(await sync(['1'], [], { SYNCER_DRY_RUN: 'true' })).toMatchObject({ code: 0 });
  expect(to.requests.filter(({ method }) => !/GET|HEAD/.test(method))).toEqual([]);
  await sync(['1'], ['--dry-run=false'], { SYNCER_DRY_RUN: 'true' });
  expect(to.repository(path).tags.has('1')).toBe(true);
});

test("the first version's flags and variables work, and only --dry-run makes a dry run", async () => {
  const { from, to, sync, path } = await setUp();
  from.add('app:1', randomImage());
  to.protect(path, { _json_key: '{"key":1}' });
  const key = scratchFile('{"key":1}');
  for (const flag of ['--dry-run=true', '-d'])
    expect(await sync(['1'], [`--target-key-file=${key}`, flag], { SYNCER_ACCESS_TOKEN: '' })).toMatchObject({
      code: 0,
      stderr: expect.stringMatching(/^stale /),
    });
  expect(to.repository(path).tags.size).toBe(0);
  expect(await sync(['1'], [], { SYNCER_ACCESS_TOKEN: '', SYNCER_TARGET_KEY_FILE: key })).toMatchObject({
    code: 0,
    stderr: expect.stringMatching(/^warning: this run copies/),
  });
  expect(to.repository(path).tags.has('1')).toBe(true);
});

test('a credential is required', async () => {
  const { sync } = await setUp();
  expect(await sync(['1'], [], { SYNCER_ACCESS_TOKEN: '' })).toMatchObject({
    code: 1,
    stderr: 'error: give --target-repo-auth-key or --access-token\n',
  });
});

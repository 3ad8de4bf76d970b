import { expect, test } from 'vitest';
import { scratchFile } from '../../mirror/formats/scratch-file.ts';
import { larder, startLarder } from '../../support/cli.ts';
import { randomImage, randomIndex } from '../../support/images.ts';
import { startRegistry } from '../../support/registry.ts';

async function setUp() {
  const [from, to] = await Promise.all([startRegistry(), startRegistry()]);
  const task = (mapping, fields = {}) => ({
    name: 'task',
    source: { registry: from.host },
    target: { registry: to.host },
    mappings: [{ from: 'app', ...mapping }],
    ...fields,
  });
  const argsFor = (...tasks) => ['as', 'dregsy', `-config=${scratchFile({ tasks })}`];
  const tagsOf = (name = 'app') => [...to.repository(name).tags.keys()].sort();
  return { from, to, task, argsFor, tagsOf };
}

test.each([
  [undefined, '1.10.0 1.8.0 1.9.0 1.9.0-musl edge'],
  [['semver: >=1.9.0', 'regex: e.*'], '1.10.0 1.9.0 edge'],
  [['regex: !1.*'], 'edge'],
  [['keep: !.*-musl', 'keep: latest 2'], '1.10.0 1.9.0 edge'],
  [['edge', 'semver: 1.x', 'keep: 1\\.9.*'], '1.9.0 1.9.0-musl edge'],
])('the tags %j choose %s', async (tags, chosen) => {
  const { from, task, argsFor, tagsOf } = await setUp();
  const image = randomImage();
  for (const tag of ['1.8.0', '1.9.0', '1.9.0-musl', '1.10.0', 'edge']) from.add(`app:${tag}`, image);
  expect(await larder(argsFor(task({ tags })))).toMatchObject({ code: 0 });
  expect(tagsOf()).toEqual(chosen.split(' '));
});

test('a second run uploads nothing', async () => {
  const { from, to, task, argsFor } = await setUp();
  from.add('app:1', randomIndex(['linux/amd64', 'linux/arm64']));
  const args = argsFor(task({}));
  await larder(args);
  expect(to.seen('PUT', 'manifest')).toHaveLength(1);
  to.requests.length = 0;
  expect(await larder(args)).toMatchObject({ code: 0 });
  expect(to.requests.filter(({ method }) => !/GET|HEAD/.test(method))).toEqual([]);
});

test('a bare digest of an index is copied whole, as no part of it has that digest', async () => {
  const { from, to, task, argsFor } = await setUp();
  const index = from.add('app', randomIndex(['linux/amd64', 'linux/arm64']));
  expect(await larder(argsFor(task({ tags: [index.digest] })))).toMatchObject({ code: 0 });
  expect(to.repository('app').manifests.has(index.digest)).toBe(true);
});

test('-run chooses tasks by their whole names, and ! inverts it', async () => {
  const { from, to, task, argsFor } = await setUp();
  from.add('app:1', randomImage());
  const args = argsFor(...['a', 'ab', 'c'].map((name) => task({ to: name }, { name })));
  await larder([...args, '-run', 'a']);
  expect([...to.repositories.keys()]).toEqual(['a']);
  await larder([...args, '--run=!a.*']);
  expect([...to.repositories.keys()]).toEqual(['a', 'c']);
});

test('a failed task stops no other, is logged as the environment says, and makes the exit code 1', async () => {
  const { from, task, argsFor, tagsOf } = await setUp();
  from.add('app:1', randomImage());
  const env = { LOG_FORMAT: 'json', LOG_LEVEL: 'error' };
  const { code, stdout } = await larder(argsFor(task({ from: 'absent' }), task({})), { env });
  expect(code).toBe(1);
  expect(JSON.parse(stdout)).toMatchObject({ level: 'error', msg: expect.stringContaining('absent') });
  expect(tagsOf()).toEqual(['1']);
});

test('a periodic task runs at once, in full, and keeps the process up until it is stopped', async () => {
  const { from, to, task, argsFor } = await setUp();
  const { digest } = from.add('app:1', randomImage());
  to.add('app:1', randomImage());
  const running = startLarder(argsFor(task({}, { interval: 3600 })));
  await expect.poll(running.stdout).toContain('1 copied');
  expect(to.repository('app').tags.get('1')).toBe(digest);
  expect(await Promise.race([running.done, Promise.resolve('running')])).toBe('running');
  running.interrupt();
  expect(await running.done).toMatchObject({ code: 0 });
});

test.each([
  [[], 'name a file with -config'],
  [['-verbose'], 'flag provided but not defined: -verbose'],
  [['-config=absent', '-run=('], 'is not a Go regular expression'],
])('%j exits with 1', async (args, message) => {
  expect(await larder(args, { name: 'dregsy' })).toMatchObject({ code: 1, stdout: expect.stringContaining(message) });
});

import { expect, test } from 'vitest';
import { parse, stringify } from 'yaml';
import { larder, startLarder } from '../../support/cli.ts';
import { randomImage } from '../../support/images.ts';
import { fileOf, tagsOf, twoRegistries } from '../mirror/setup.ts';

async function setup(keys = {}) {
  const { from, to, step } = await twoRegistries();
  const text = stringify({
    creds: [from, to].map(({ host }) => ({ registry: host, tls: 'disabled' })),
    sync: [step(keys)],
  });
  return { from, to, text, file: fileOf(text) };
}

test('the file may be named before or after the verb, or come on stdin, and a stale check succeeds', async () => {
  const { from, to, text, file } = await setup();
  const { digest } = from.add('app:1', randomImage());
  expect(await larder(['as', 'regsync', '-c', file, 'check'])).toMatchObject({
    code: 0,
    stderr: expect.stringContaining('stale'),
  });
  expect(await larder(['once', '--config', '-', '-v', 'error'], { name: 'regsync', stdin: text })).toMatchObject({
    code: 0,
    stdout: '',
    stderr: '',
  });
  expect(tagsOf(to, 'app')).toEqual({ 1: digest });
  from.add('app:1', randomImage());
  await larder(['as', 'regsync', 'once', '--missing', `-c=${file}`]);
  expect(tagsOf(to, 'app')).toEqual({ 1: digest });
});

test('a failure exits with 1, and is logged in JSON on request', async () => {
  const { code, stderr } = await larder(['as', 'regsync', 'once', '--logopt', 'json', '-c', (await setup()).file]);
  expect([code, JSON.parse(stderr.split('\n')[0]!).level]).toEqual([1, 'error']);
});

test('a server follows the source, and exits with 1 if any run ever failed', async () => {
  const { from, to, file } = await setup({ interval: '1s' });
  const server = startLarder(['as', 'regsync', 'server', '-c', file]);
  await expect.poll(server.stderr).toContain('1 failed');
  const { digest } = from.add('app:1', randomImage());
  await expect.poll(() => tagsOf(to, 'app')).toEqual({ 1: digest });
  server.interrupt();
  expect((await server.done).code).toBe(1);
});

test('config prints the file after defaults and templates', async () => {
  const file = fileOf({
    creds: [{ registry: 'index.docker.io', user: '{{env "WHO"}}' }],
    defaults: { parallel: 2, digestTags: true, referrers: true },
    sync: [{ source: 'app', target: 'b.test/{{.Sync.Source}}', type: 'image', referrers: false }],
  });
  expect(parse((await larder(['as', 'regsync', 'config', '-c', file], { env: { WHO: 'me' } })).stdout)).toMatchObject({
    creds: [{ registry: 'docker.io', user: 'me' }],
    sync: [{ target: 'b.test/app', digestTags: true, referrers: false }],
  });
});

test.each([
  ['once', 'required flag "config" not set'],
  ['once -c x -v loud', '--verbosity'],
  ['cli-doc', '"regsync cli-doc" is not supported'],
])('%s exits with 1', async (line, message) => {
  expect(await larder(['as', 'regsync', ...line.split(' ')])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining(message),
  });
});

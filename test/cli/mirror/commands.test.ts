import { join } from 'node:path';
import { expect, test } from 'vitest';
import { larder } from '../../support/cli.ts';
import { scratchDirectory } from '../../support/directory.ts';
import { randomImage, randomIndex } from '../../support/images.ts';
import { refuse } from '../../support/registry.ts';
import { tagsOf, twoRegistries } from './setup.ts';

test("copy keeps the source's tag, and --immutable refuses other content", async () => {
  const { from, to, plain } = await twoRegistries();
  const copy = () => larder(['copy', `${from.host}/app:1`, `${to.host}/app`, '--immutable', ...plain]);
  const { digest } = from.add('app:1', randomImage());
  expect((await copy()).stdout).toContain(`copied ${from.host}/app:1 -> ${to.host}/app:1 (${digest}`);
  expect((await copy()).code).toBe(0);
  from.add('app:1', randomImage());
  expect(await copy()).toMatchObject({ code: 1, stderr: expect.stringContaining('is immutable') });
  expect(tagsOf(to, 'app')).toEqual({ 1: digest });
});

test('a copy by digest that is narrowed goes under its new digest', async () => {
  const { from, to, plain } = await twoRegistries();
  const { digest, children } = from.add('app', randomIndex(['linux/amd64', 'linux/arm64']));
  await larder(['copy', `${from.host}/app@${digest}`, `${to.host}/app`, '--platform', 'linux/arm64', ...plain]);
  expect([...to.repository('app').manifests.keys()]).toEqual([children[1]!.digest]);
});

test('inspect and tags report in text and JSON', async () => {
  const { from, plain } = await twoRegistries();
  const image = from.add('app:1', randomIndex(['linux/amd64', 'linux/arm64']));
  from.add('app:0', randomImage());
  const inspect = (...flags: string[]) => larder(['inspect', `${from.host}/app:1`, ...plain, ...flags]);
  expect((await inspect()).stdout).toMatch(
    new RegExp(`Digest: +${image.digest}\n[^]*${image.children[1]!.digest} .* linux/arm64\n`),
  );
  expect((await inspect('--raw')).bytes).toEqual(image.manifest.bytes);
  expect(JSON.parse((await inspect('--platform', 'linux/arm64', '-o', 'json')).stdout)).toMatchObject({
    digest: image.children[1]!.digest,
    config: { architecture: 'arm64' },
    layers: [{ size: 1024 }],
  });
  expect((await larder(['tags', `${from.host}/app`, ...plain])).stdout).toBe('0\n1\n');
  expect(JSON.parse((await larder(['tags', `${from.host}/app`, '-o', 'json', ...plain])).stdout).tags).toEqual([
    '0',
    '1',
  ]);
});

test('a failure that has only a status, or no TLS, is put in words', async () => {
  const { from, to, plain } = await twoRegistries();
  from.add('secret:1', randomImage());
  from.protect('secret', { me: 'password' });
  const copy = async (name: string, flags = plain) =>
    (await larder(['copy', `${from.host}/${name}`, `${to.host}/app`, ...flags])).stderr;
  expect(await copy('absent:1')).toContain('404 MANIFEST_UNKNOWN');
  from.inject(({ repository }, response) => repository === 'absent' && !!response.writeHead(404).end());
  expect(await copy('absent:1')).toContain('404 (it does not exist)');
  expect(await copy('secret:1')).toContain('401 (the credential is missing or refused');
  expect(await copy('secret:1', [])).toMatch(/manifests\/1: it speaks HTTP, not HTTPS; .*--plain-http/);
});

test('--plain-http takes a URL too, and a path that is not there is named', async () => {
  const { from } = await twoRegistries();
  from.add('app:1', randomImage());
  const absent = join(scratchDirectory(), 'absent');
  const exported = await larder(['export', `${from.host}/app:1`, '--to', `${absent}/x.tar`, '--plain-http', from.url]);
  expect(exported.stderr).toBe(`larder: ${absent}: no such directory\n`);
  expect((await larder(['import', absent, `${from.host}/app`])).stderr).toBe(`larder: ${absent}: no such file\n`);
});

test("a registry's message cannot steer the terminal", async () => {
  const { from, to, plain } = await twoRegistries();
  from.add('app:1', randomImage());
  to.inject(({ method }, response) => method === 'POST' && refuse(response, 400, 'BAD\u001b[2J'));
  const { code, stderr } = await larder(['copy', `${from.host}/app:1`, `${to.host}/app`, ...plain]);
  expect([code, stderr.includes('\u001b')]).toEqual([1, false]);
});

test.each([
  ['copy UPPER localhost/b', 'is not an image reference'],
  ['copy localhost/a localhost/b --platform what', 'is not a platform'],
  ['copy localhost/a:1 localhost/b --all-tags', 'name repositories'],
  ['copy localhost/a localhost/b --backup {{', '--backup: template'],
  ['export --to x.tar', 'name the images'],
  ['import x.tar', 'name a target'],
  ['sync once x.yaml --format nope', '--format is one of'],
  ['tags localhost/a -o xml', 'text, json'],
])('%s is bad usage', async (line, message) => {
  expect(await larder(line.split(' '))).toMatchObject({
    code: 2,
    stdout: '',
    stderr: expect.stringContaining(message),
  });
});

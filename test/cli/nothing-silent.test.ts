/** Input that cannot be carried out as it was written fails before anything is written. */
import { expect, test } from 'vitest';
import { Rules } from '../../lib/rewrite/rules.ts';
import { larder } from '../support/cli.ts';
import { randomImage, randomIndex } from '../support/images.ts';
import { fileOf, tagsOf, twoRegistries, writesTo } from './mirror/setup.ts';

test.for([
  ['a misspelt key', 'sync:\n- STEP\ndefaults: {existng: leave}', 'defaults.existng: unknown key; did you mean'],
  ['swapped letters', 'sync:\n- {source: a, target: b, type: repository, tgas: {}}\n- STEP', 'did you mean "tags"'],
  ['a key in another case', 'sync:\n- STEP\ndefaults: {digest_tags: true}', 'did you mean "digestTags"'],
  ['a guard at the wrong level', 'sync:\n- STEP\nexisting: leave', 'sync.yaml:3: existing: unknown key at this level'],
  ['a filter at the wrong level', 'sync:\n- STEP\ndefaults: {tags: {allow: [a]}}', 'tags: unknown key at this level'],
  ['a platform at the wrong level', 'sync:\n- STEP\nplatform: local', 'platform: unknown key at this level'],
  ['a second document', 'sync:\n- STEP\n---\nsync:\n- STEP', 'sync.yaml:3: a second document starts here'],
  ['a repeated list of steps', 'sync:\n- STEP\n- STEP\nsync:\n- STEP', 'sync.yaml:4: sync: is repeated'],
  ['a short line', 'FROM/app TO/app 1\nFROM/app 2', 'sync.yaml:2: is skipped'],
  [
    "a misspelt key of dregsy's",
    'tasks:\n- {name: a, source: {registry: FROM}, target: {registry: TO}, mapings: []}',
    'mappings',
  ],
  ['nothing', ' \n', 'sync.yaml: it is empty'],
  ['only comments', '# later\n', 'sync.yaml: it has no steps'],
])('a sync file with %s is refused', async ([, text, message]) => {
  const { from, to, step, plain } = await twoRegistries();
  const file = text.replaceAll('STEP', JSON.stringify(step())).replaceAll('FROM', from.host).replaceAll('TO', to.host);
  const { code, stderr } = await larder(['sync', 'once', fileOf(file), ...plain]);
  expect([code, stderr]).toEqual([1, expect.stringContaining(message)]);
  expect(to.requests).toEqual([]);
});

test('a key that is like no known one, and a key repeated with the same value, only draw warnings', async () => {
  const { from, step, plain } = await twoRegistries();
  from.add('app:1', randomImage());
  const file = fileOf(`version: 1\nversion: 1\nowner: me\nsync: [${JSON.stringify(step())}]`);
  const { code, stderr } = await larder(['sync', 'once', file, ...plain]);
  expect([code, stderr.match(/^warning/gm)?.length]).toEqual([0, 2]);
});

test.for([
  ['two images', (step, host) => [step(), step({ source: `${host}/other:1` })]],
  [
    'two repositories',
    (step, host) => [step({ type: 'repository' }), step({ type: 'repository', source: `${host}/other` })],
  ],
  ['two platforms', (step) => [step({ platform: 'linux/amd64' }), step({ platform: 'linux/arm64' })]],
  [
    'a renaming',
    (step, host, to) => [
      step({ type: 'registry', source: host, target: to, rename: { pattern: '.+', replacement: 'app' } }),
    ],
  ],
] as [string, (...args) => object[]][])('%s that meet in one tag stop the whole run', async ([, steps]) => {
  const { from, to, step, sync } = await twoRegistries();
  from.add('app:1', randomIndex(['linux/amd64', 'linux/arm64']));
  from.add('other:1', randomImage());
  const { code, stderr } = await sync([step({ target: `${to.host}/first:1` }), ...steps(step, from.host, to.host)]);
  expect([code, stderr]).toEqual([1, expect.stringContaining(`also goes to ${to.host}/app:1 and is another image`)]);
  expect(writesTo(to)).toEqual([]);
});

test('a template that gives two images one name stops `rewrite` before any copy', async () => {
  const { from, to, plain } = await twoRegistries();
  const containers = ['a:1', 'b:1'].map((name) => (from.add(name, randomImage()), { image: `${from.host}/${name}` }));
  const args = ['rewrite', `--copy-to=${to.host}`, '--copy-template={{.RemotePath}}/app:{{.Tag}}', ...plain];
  const { code, stderr } = await larder(args, { stdin: JSON.stringify({ kind: 'Pod', spec: { containers } }) });
  expect([code, stderr, to.requests]).toEqual([1, expect.stringContaining('another image is also given'), []]);
});

test('one image from two sources is no clash', async () => {
  const { from, to, step, sync } = await twoRegistries();
  const image = from.add('other:1', from.add('app:1', randomImage()));
  expect((await sync([step(), step({ source: `${from.host}/other:1` })])).code).toBe(0);
  expect(tagsOf(to, 'app')).toEqual({ 1: image.digest });
});

test.for([[['images', 'EMPTY']], [['rewrite']], [['rewrite', '--rules', 'EMPTY']], [['rewrite', '--config', 'EMPTY']]])(
  '%j refuses an empty file',
  async ([args]) => {
    const { code, stderr } = await larder(args.map((arg) => (arg === 'EMPTY' ? fileOf('\n') : arg)));
    expect([code, stderr]).toEqual([1, expect.stringContaining('it is empty')]);
  },
);

test.for([
  'nginx:1\nquay.io/a/b\n',
  '# ours\r\n  nginx:1 # web\r\n\r\nquay.io/a/b',
  '- nginx:1\n- "quay.io/a/b"\n',
  '[\n  "nginx:1",\n  "quay.io/a/b"\n]\n',
  '["nginx:1", "quay.io/a/b"]',
])('`images` reads the list %j, and `rewrite` refuses it', async (stdin) => {
  expect(await larder(['images'], { stdin })).toMatchObject({ code: 0, stdout: 'nginx:1\nquay.io/a/b\n', stderr: '' });
  expect(await larder(['rewrite'], { stdin })).toMatchObject({ code: 1, stderr: expect.stringContaining('a list') });
});

test('a line of a list that is no name is an error', async () => {
  const { code, stderr } = await larder(['images'], { stdin: 'nginx:1\nredis 7\n' });
  expect([code, stderr]).toEqual([1, expect.stringContaining('stdin:2: "redis 7" is not an image name')]);
});

test.for([
  [{ url: 'oci://u:secret@ghcr.io/a/b' }, 'spec.url: "oci://ghcr.io/a/b" names registry content'],
  [{ args: ['--from=docker://quay.io/a/b:1'] }, 'spec.args[0]: "docker://quay.io/a/b:1" names registry content'],
  [{ source: { repoURL: 'ghcr.io/a', chart: 'b' } }, 'spec.source.repoURL: "ghcr.io/a" names registry content'],
  [{ hub: 'docker.io/istio', tag: '1.20' }, 'spec.hub: an image is put together here'],
] as const)('`images` reports %j', async ([spec, message]) => {
  const stdin = JSON.stringify({ apiVersion: 'a.test/v1', kind: 'Thing', spec });
  expect(await larder(['images'], { stdin })).toMatchObject({ stdout: '', stderr: expect.stringContaining(message) });
});

test.for(['docker.io/library/(.*)', 'docker\\.io/([^/]*)', 'index\\.docker\\.io/library/(.*)'])(
  'the mapping %s matches every spelling of an image',
  (pattern) => {
    const rules = new Rules({ mapping: [{ pattern, replacement: 'm.test/$1' }] });
    for (const prefix of ['', 'library/', 'docker.io/', 'docker.io/library/', 'index.docker.io/library/'])
      expect(rules.apply(`${prefix}nginx:1`)).toBe('m.test/nginx:1');
  },
);

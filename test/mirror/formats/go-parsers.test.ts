import { expect, test } from 'vitest';
import { SyncInput } from '../../../mirror/formats/format.ts';
import { addToConfig } from '../../../mirror/update/add-tags.ts';
import { read } from './reading.ts';

const task = (rest: string, source = '{registry: a.test}') =>
  `tasks:\n- name: t\n  source: ${source}\n  target: {registry: b.test}\n${rest}`;

test("a dregsy file is read with go-yaml's liberties", () => {
  const auth = Buffer.from('{"Username": "u", "PASSWORD": "p"}').toString('base64');
  const rest = '  interval: 1_800\n  mappings:\n  - from: app\n    tags: [\n    "1",\t1.10, True\n    ]\n';
  const { sync, warnings } = read(
    `---# note\n${task(rest, `{registry: a.test, skip-tls-verify: y, auth: "${auth}"}`)}`,
  );
  expect(warnings).toEqual([]);
  expect(sync).toMatchObject([
    { interval: '1800s', tagList: ['1', '1.10', 'True'], sourceCreds: { user: 'u', pass: 'p', tls: 'optional' } },
  ]);
});

test('a merge key replaces earlier keys for dregsy, as in go-yaml v2, but not for regsync', () => {
  expect(read(task('  mappings:\n  - {from: own, <<: {from: merged}}')).sync[0].source).toBe('a.test/merged');
  expect(read('sync:\n- {source: own, target: t, type: image, <<: {source: merged}}').sync[0].source).toBe('own');
});

test.each([
  [
    'sync:\n- source: a\n  target: b\n  target: c\n  type: image',
    'file:4: sync[0].target: is repeated, so its value on line 3',
  ],
  [task('  mappings: [{from: a}]\n  mappings: [{from: b}]'), 'file:6: tasks[0].mappings: is repeated'],
  ['images: [{source: a}]\nimages: [{source: b}]', 'file:2: images: is repeated'],
  ['Images: []\nRepositories: []\nImages: []', 'file:3: Images: is repeated'],
  ['images: [{source: a}]\n---\nimages: [{source: b}]', 'file:2: a second document starts here'],
  ['creds:\n- registry: a.test\n  user: u\n  pass: #secret', 'file:4: a value that starts with "#" is a comment'],
])('what Go drops from %j draws a warning', (text, warning) => {
  expect(read(text).warnings).toEqual([expect.stringContaining(warning)]);
});

test('a tag is added to a config.yaml that only go-yaml reads', () => {
  const input = new SyncInput('Images:\n- SourceImage: a/b # kept\n  Tags: [\n"1",\n  "2"\n  ]\n', 'file');
  const { text } = addToConfig(input, [{ source: 'a/b', targetName: 'mirrored-a-b', tags: ['3'] }]);
  expect(text).toBe('Images:\n- SourceImage: a/b # kept\n  Tags: ["1", "2", "3"]\n');
});

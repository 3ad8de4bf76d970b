import { chmodSync, lstatSync, readFileSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { SyncInput } from '../../../mirror/formats/format.ts';
import { missingTags } from '../../../mirror/formats/rancher/artifact.ts';
import { readConfig } from '../../../mirror/formats/rancher/config.ts';
import { addToConfig, addToImagesList } from '../../../mirror/update/add-tags.ts';
import { formatConfig, regsyncText } from '../../../mirror/update/layout.ts';
import { saveText } from '../../../mirror/update/save.ts';
import { scratchDirectory } from '../../support/directory.ts';

const input = (text) => new SyncInput(text, 'config.yaml');
const config = (text) => readConfig(input(text), { warn() {} });
const format = (text) => formatConfig(input(text), config(text));
const addition = (source, ...tags) => ({ source, targetName: `mirrored-${source.replace('/', '-')}`, tags });

test('added tags and entries go in their places, and nothing else changes', () => {
  const after = `# Reviewed weekly.

Images:
  # The database
  - SourceImage: a/db
    Tags:
      - 010 # not octal
      - 1.10
      - "1.20"+
      - 12e345

  - SourceImage: b/new+
    Tags:+
      - v1+
  - SourceImage: c/web
    Tags: [v2, v1, v0]
Repositories:
  - BaseUrl: b.example
    Password: '{{ env "P" }}'
    ReqConcurrent: 2
    Username:
`;
  const before = after
    .replace(/^.*\+\n/gm, '')
    .replace(', v0', '')
    .replace('345\n\n', '345\n');
  const additions = [addition('a/db', '1.20'), addition('b/new', 'v1'), addition('c/web', 'v0')];
  const expected = after.replaceAll('+\n', '\n').replace('345\n\n', '345\n');
  expect(addToConfig(input(before), additions).text).toBe(expected);
  expect(addToConfig(input(before.replaceAll('\n', '\r\n')), additions).text).toBe(expected.replaceAll('\n', '\r\n'));
});

const SHARED = `
Artifacts:
- &first
  SourceArtifact: d/a
  Tags: &tags [v1, 1.10]
- SourceArtifact: c/b
  Tags: *tags
- <<: *first
  SourceArtifact: b/c
-
- SourceArtifact: a/d
`;

test('a tag reaches its own artifact alone, whatever anchors share', async () => {
  const additions = fc.array(
    fc
      .tuple(
        fc.constantFrom('d/a', 'c/b', 'b/c', 'a/d', 'b/new', 'z/new'),
        fc.constantFrom('2', '1.20', 'true', 'null', 'no', '1e3', 'v9'),
      )
      .map(([source, tag]) => addition(source, tag)),
  );
  const { artifacts: before } = config(SHARED);
  await fc.assert(
    fc.property(additions, (wanted) => {
      const missing = missingTags(wanted, before);
      const { artifacts: after } = config(addToConfig(input(SHARED), missing).text);
      expect(missingTags(after, before)).toEqual(missing);
      expect(missingTags(before, after)).toEqual([]);
    }),
  );
});

test('formatting sorts entries, keys and tags, quotes what looks like a number, and keeps comments', () => {
  const formatted = format(`Repositories:
  - {Target: true, BaseUrl: z.example}
  - {BaseUrl: a.example, ReqConcurrent: 2}
Images:
  - Tags: [v2, 'v10', 1.10]
    SourceImage: b/b
  # Kept for old releases
  - SourceImage: a/a
    Tags: []
`);
  expect(formatted).toBe(`Images:
# Kept for old releases
- SourceImage: a/a
  Tags: []
- SourceImage: b/b
  Tags:
  - "1.10"
  - v10
  - v2
Repositories:
- BaseUrl: a.example
  ReqConcurrent: 2
- BaseUrl: z.example
  Target: true
`);
  expect(format(formatted)).toBe(formatted);
});

test('formatting a file with anchors keeps what it says', () => {
  const tagsOf = (text) => config(text).artifacts.map(({ source, tags }) => [source, ...tags.toSorted()].join(' '));
  expect(tagsOf(format(SHARED))).toEqual(tagsOf(SHARED).toSorted());
});

test("regsync.yaml is laid out as rancher's tools write it", () => {
  const text = regsyncText(
    config(`
Images: [{SourceImage: a/b, Tags: [1.10]}]
Repositories: [{BaseUrl: b.example/x, Registry: b.example, Username: '{{ env "U" }}', Password: "no", Target: true, RepoAuth: true}]`),
  );
  expect(text.split('\n').slice(3).join('\n')).toBe(`creds:
- pass: "no"
  registry: b.example
  repoAuth: true
  user: '{{ env "U" }}'
defaults:
  userAgent: rancher-image-mirror
sync:
- source: a/b:1.10
  target: b.example/x/mirrored-a-b:1.10
  type: image
`);
});

test('a line is added to images-list after the others of its source', () => {
  const list = input('# list\r\na/b x/b 1\r\nc/d x/d 1');
  const additions = [
    { source: 'a/b', targetName: 'x/b', tags: ['2', '3'] },
    { source: 'c/d', targetName: 'x/d', tags: ['2'] },
  ];
  expect(addToImagesList(list, additions).text).toBe(
    '# list\r\na/b x/b 1\r\na/b x/b 2\r\na/b x/b 3\r\nc/d x/d 1\r\nc/d x/d 2',
  );
});

test("saving keeps a file's encoding, permissions and link", async () => {
  const [file, link] = ['file', 'link'].map((name) => join(scratchDirectory(), name));
  writeFileSync(file, Buffer.from('\ufeffold', 'utf16le'));
  chmodSync(file, 0o600);
  symlinkSync(file, link);
  await saveText(link, 'new');
  expect(readFileSync(file, 'utf16le')).toBe('\ufeffnew');
  expect(statSync(file).mode & 0o777).toBe(0o600);
  expect(lstatSync(link).isSymbolicLink()).toBe(true);
});

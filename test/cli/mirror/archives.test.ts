import { existsSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { gunzipSync, gzipSync, zstdCompressSync } from 'node:zlib';
import * as fc from 'fast-check';
import { extract, pack } from 'tar-stream';
import { expect, test } from 'vitest';
import { openArchive } from '../../../lib/oci/archive/read.ts';
import { digestOf } from '../../../lib/oci/digest.ts';
import { blobPath } from '../../../lib/oci/layout/reader.ts';
import { describe } from '../../../lib/oci/manifest.ts';
import { larder } from '../../support/cli.ts';
import { scratchDirectory } from '../../support/directory.ts';
import { blobOf, randomBlob, randomImage, randomIndex } from '../../support/images.ts';
import { holdHalfway } from '../../support/registry.ts';
import { fileOf, tagsOf, twoRegistries } from './setup.ts';

type Entries = Record<string, Buffer | string | { type: 'link' | 'symlink'; linkname: string }>;

function tarOf(entries: Entries) {
  const tar = pack();
  for (const [name, content] of Object.entries(entries)) {
    if (typeof content === 'string' || Buffer.isBuffer(content)) tar.entry({ name }, content);
    else tar.entry({ name, ...content });
  }
  tar.finalize();
  return buffer(tar);
}

async function entriesOf(bytes: Buffer) {
  const tar = extract();
  tar.end(bytes);
  const entries: Record<string, Buffer> = {};
  for await (const entry of tar) entries[entry.header.name] = await buffer(entry);
  return entries;
}

async function setup() {
  const { from, to, plain } = await twoRegistries();
  const save = async (...names: string[]) =>
    (await larder(['export', ...names.map((name) => `${from.host}/${name}`), '--to', '-', ...plain])).bytes;
  const load = (bytes: Buffer, path = '/app:1', ...flags: string[]) =>
    larder(['import', fileOf(bytes, 'x.tar'), to.host + path, ...plain, ...flags]);
  return { from, to, plain, save, load };
}

/** As `docker save` wrote before it wrote layouts: plain layers, and a link for one that repeats. */
function dockerSave() {
  const layer = randomBlob(5000);
  const config = JSON.stringify({
    os: 'linux',
    architecture: 'amd64',
    rootfs: { diff_ids: Array(3).fill(layer.digest) },
  });
  const Layers = ['a/layer.tar', 'b/layer.tar', 'c/layer.tar'];
  const entries: Entries = {
    'a/layer.tar': layer.bytes,
    'b/layer.tar': { type: 'symlink', linkname: '../a/layer.tar' },
    'c/layer.tar': { type: 'link', linkname: 'a/layer.tar' },
    'config.json': config,
    'manifest.json': JSON.stringify([{ Config: 'config.json', RepoTags: ['app:1'], Layers }]),
  };
  return { entries, layer, config };
}

test("several images share one archive, with Docker's manifest.json for those that are no index", async () => {
  const { from, to, save, load } = await setup();
  const base = randomBlob();
  const [lone, index] = [
    from.add('a:1', randomImage({ layers: [base] })),
    from.add('team/b:1', randomIndex(['linux/arm64'], { layers: [base] })),
  ];
  const bytes = await save('a:1', 'team/b:1');

  expect(from.seen('GET', 'blob', base.digest)).toHaveLength(1);
  expect(JSON.parse(String((await entriesOf(bytes))['manifest.json']))).toMatchObject([
    { RepoTags: [`${from.host}/a:1`], Layers: [blobPath(base.digest)] },
  ]);
  expect(await save('a:1', 'team/b:1')).toEqual(bytes);
  expect((await load(bytes, '/copy')).code).toBe(0);
  expect([tagsOf(to, 'copy/a'), tagsOf(to, 'copy/team/b')]).toEqual([{ 1: lone.digest }, { 1: index.digest }]);
  expect((await load(bytes, '/one:tag')).code).toBe(2);
  await load(bytes, '/one:tag', '--name', `${from.host}/team/b:1`);
  expect(tagsOf(to, 'one')).toEqual({ tag: index.digest });
});

test('images that would get one name are refused, unless their registry is kept', async () => {
  const { from, to, plain, load } = await setup();
  for (const registry of [from, to]) registry.add('a:1', randomImage());
  const { bytes } = await larder(['export', `${from.host}/a:1`, `${to.host}/a:1`, '--to', '-', ...plain]);
  expect(await load(bytes, '/copy')).toMatchObject({ code: 2, stderr: expect.stringContaining('would both become') });
  await load(bytes, '/copy', '--keep-registry');
  expect(tagsOf(to, `copy/127.0.0.1_${from.port}/a`)).toEqual(tagsOf(from, 'a'));
});

test.each([
  ['gzip', gzipSync],
  ['zstd', zstdCompressSync],
  ['nothing', (bytes) => bytes],
])('an archive with ./ names, compressed with %s, imports from a file or stdin', async (_, compress) => {
  const { from, to, plain, save, load } = await setup();
  const { digest } = from.add('app:1', randomIndex(['linux/amd64']));
  const entries = Object.entries(await entriesOf(await save('app:1'))).map(([name, bytes]) => [`./${name}`, bytes]);
  const bytes = compress(await tarOf(Object.fromEntries(entries.reverse())));
  await load(bytes);
  await larder(['import', '-', `${to.host}/piped`, ...plain], { stdin: bytes });
  expect([tagsOf(to, 'app'), tagsOf(to, 'piped')]).toEqual([{ 1: digest }, { 1: digest }]);
});

test('a docker save archive with repeated layers imports, with its configuration unchanged', async () => {
  const { to, load } = await setup();
  const { entries, layer, config } = dockerSave();
  expect((await load(await tarOf(entries))).code).toBe(0);
  const { manifests, blobs } = to.repository('app');
  const [configuration, ...layers] = manifests.get(tagsOf(to, 'app')['1']!)!.blobs;
  expect(configuration?.digest).toBe(digestOf(config));
  expect(layers.map(({ digest }) => digestOf(gunzipSync(blobs.get(digest)!)))).toEqual(Array(3).fill(layer.digest));
});

test('an archive that lacks some platforms imports the others, and one that lacks all names the file', async () => {
  const { from, to, save, load } = await setup();
  const { children } = from.add('app:1', randomIndex(['linux/amd64', 'linux/arm64', 'linux/s390x']));
  const entries = await entriesOf(await save('app:1'));
  delete entries[blobPath(children[1]!.digest)];
  delete entries[blobPath(children[2]!.layers[0]!.digest)];
  expect((await load(await tarOf(entries))).stderr).toContain('lacks some of its platforms');
  expect(to.repository('app').manifests.get(tagsOf(to, 'app')['1']!)?.children).toMatchObject([
    { digest: children[0]!.digest },
  ]);

  const lost = blobPath(children[0]!.layers[0]!.digest);
  delete entries[lost];
  expect(await load(await tarOf(entries))).toMatchObject({
    code: 1,
    stderr: expect.stringContaining(`x.tar has no file ${lost}`),
  });
});

test.each<[string, (outside: string) => Entries, RegExp]>([
  ['a name that climbs out', () => ({ 'x/../../escaped': 'x' }), /points outside it/],
  [
    'a link to a local file',
    (linkname) => ({ 'a/layer.tar': { type: 'symlink', linkname } }),
    /has no file a\/layer.tar/,
  ],
  ['a loop of links', () => ({ 'a/layer.tar': { type: 'link', linkname: 'b/layer.tar' } }), /has no file a\/layer.tar/],
  ['a changed layer', () => ({ 'a/layer.tar': 'changed' }), /a\/layer.tar in .* has the content of/],
  ['a huge manifest.json', () => ({ 'manifest.json': Buffer.alloc(17_000_000) }), /manifest.json in .* is larger than/],
  ['a manifest.json of another shape', () => ({ 'manifest.json': '[null]' }), /is not a list of images/],
])('%s is refused', async (_, change, message) => {
  const { to, load } = await setup();
  const { entries, layer } = dockerSave();
  const { code, stderr } = await load(await tarOf({ ...entries, ...change(fileOf(layer.bytes)) }));
  expect([code, stderr, tagsOf(to, 'app')]).toEqual([1, expect.stringMatching(message), {}]);
});

test('an archive that unpacks without end is stopped', async () => {
  const { load } = await setup();
  const zeros = zstdCompressSync(Buffer.alloc(300 * 1024 * 1024));
  expect((await load(zeros)).stderr).toMatch(/unpacks to more than \d+ bytes/);
  expect((await load(zeros, '/app', '--max-size', '1Mi')).stderr).toContain('more than 1048576 bytes');
});

test('an archive that is cut or damaged anywhere imports the right image or none', async () => {
  const { from, to, save, load } = await setup();
  const { digest } = from.add('app:1', randomImage());
  const whole = await save('app:1');
  await fc.assert(
    fc.property(fc.nat(whole.length - 1), fc.boolean(), async (at, cut) => {
      to.repositories.clear();
      const { code } = await load(cut ? whole.subarray(0, at) : Buffer.from(whole).fill(whole[at]! ^ 1, at, at + 1));
      expect(tagsOf(to, 'app')).toEqual(code === 0 ? { 1: digest } : {});
    }),
    { numRuns: 40 },
  );
});

test('an archive of any entries, links and listings is opened or refused by its name', async () => {
  const { entries } = dockerSave();
  const { manifest } = randomIndex(['linux/amd64']);
  const stored = blobPath(manifest.digest);
  const name = fc.constantFrom(...Object.keys(entries), 'index.json', stored, '/', '..', './a/../config.json', 'a/');
  const listings = fc.oneof(
    fc.jsonValue({ maxDepth: 2 }),
    fc.array(fc.record({ Config: name, Layers: fc.array(name), RepoTags: fc.array(fc.string()) }), { maxLength: 2 }),
    fc.record({ manifests: fc.tuple(fc.oneof(fc.constant(describe(manifest)), fc.jsonValue({ maxDepth: 1 }))) }),
  );
  const content = fc.oneof(
    listings.map((value) => JSON.stringify(value)),
    fc.constant(manifest.bytes),
    fc.record({ type: fc.constantFrom('link' as const, 'symlink' as const), linkname: name }),
  );
  const file = fileOf('', 'x.tar');
  await fc.assert(
    fc.property(fc.dictionary(name, content, { maxKeys: 3 }), async (changes) => {
      writeFileSync(file, await tarOf({ ...entries, [stored]: manifest.bytes, ...changes }));
      try {
        await using archive = await openArchive(file);
        for (const image of archive.images) await image.open();
      } catch (error) {
        expect(String(error)).toContain(file);
      }
    }),
    { numRuns: 200 },
  );
});

test('two images under one name are refused, and each is picked by its digest', async () => {
  const { from, to, save, load } = await setup();
  const images = ['a:1', 'b:1'].map((name) => from.add(name, randomImage()));
  const annotations = { 'org.opencontainers.image.ref.name': 'example.test/app' };
  const manifests = images.map(({ manifest }) => ({ ...describe(manifest), annotations }));
  const bytes = await tarOf({
    ...(await entriesOf(await save('a:1', 'b:1'))),
    'index.json': JSON.stringify({ manifests }),
  });
  for (const flags of [[], ['--name', 'example.test/app']])
    expect((await load(bytes, '/app', ...flags)).stderr).toContain(`example.test/app (${images[1]!.digest})`);
  expect(to.requests).toEqual([]);
  await load(bytes, '/app', '--name', images[1]!.digest);
  expect(tagsOf(to, 'app')).toEqual({ latest: images[1]!.digest });
});

test('an export from a layout or by digest has a name that Docker can load', async () => {
  const { from, plain } = await setup();
  const { digest } = from.add('app:1', randomImage());
  const layout = `ocidir://${join(scratchDirectory(), 'My Images')}`;
  await larder(['copy', `${from.host}/app:1`, layout, ...plain]);
  const { bytes } = await larder(['export', `${layout}:1`, `${from.host}/app@${digest}`, '--to', '-', ...plain]);
  expect(JSON.parse(String((await entriesOf(bytes))['manifest.json']))).toMatchObject([
    { RepoTags: ['localhost/my-images:1'] },
    { RepoTags: [`${from.host}/app:latest`] },
  ]);
});

test('an export that fails leaves the earlier file alone', async () => {
  const { from, plain } = await setup();
  const { digest } = from.add('app:1', randomImage()).layers[0]!;
  from.repository('app').blobs.delete(digest);
  const file = fileOf('earlier', 'out.tar');
  expect(await larder(['export', `${from.host}/app:1`, '--to', file, ...plain])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining(digest),
  });
  expect([readFileSync(file, 'utf8'), readdirSync(dirname(file))]).toEqual(['earlier', ['out.tar']]);
});

test('large layers download side by side into a file, which gets the same bytes as a pipe', async () => {
  const { from, plain, save } = await setup();
  const odd = randomBlob(777);
  const longNamed = { ...odd, digest: digestOf(odd.bytes, 'sha512:') };
  const [first, second] = [blobOf(Buffer.alloc(34_000_000, 1)), blobOf(Buffer.alloc(34_000_001, 2))];
  from.add('app:1', randomImage({ layers: [first, longNamed, 512, second] }));
  const piped = await save('app:1');
  expect((await entriesOf(piped))[blobPath(longNamed.digest)]).toEqual(odd.bytes);

  from.requests.length = 0;
  const releases = [first, second].map((layer) => holdHalfway(from, layer));
  const file = join(scratchDirectory(), 'out.tar');
  const exporting = larder(['export', `${from.host}/app:1`, '--to', file, ...plain]);
  await expect.poll(() => [first, second].flatMap(({ digest }) => from.seen('GET', 'blob', digest)).length).toBe(2);
  for (const release of releases) release();
  expect([(await exporting).code, readFileSync(file).equals(piped)]).toEqual([0, true]);
  await using archive = await openArchive(file);
  const { images } = (await archive.images[0].open()).image;
  expect((await buffer((await images.blob(longNamed.digest)).chunks)).equals(odd.bytes)).toBe(true);
});

test('a layout keeps tags and referrers, also when several runs write to it at once', async () => {
  const { from, to, plain } = await setup();
  const directory = join(scratchDirectory(), 'new');
  const tags = ['1', '2', '3'];
  for (const tag of tags) from.add(`app:${tag}`, randomIndex(['linux/amd64', 'linux/arm64']));
  await Promise.all(tags.map((tag) => larder(['copy', `${from.host}/app:${tag}`, `ocidir://${directory}`, ...plain])));
  expect(JSON.parse(readFileSync(join(directory, 'index.json'), 'utf8')).manifests).toHaveLength(3);
  expect(existsSync(join(directory, 'oci-layout'))).toBe(true);
  await larder(['copy', '--all-tags', `ocidir://${directory}`, `${to.host}/app`, ...plain]);
  expect(tagsOf(to, 'app')).toEqual(tagsOf(from, 'app'));

  const signed = await twoRegistries({ from: { referrersApi: true } });
  const signature = signed.from.add('app', randomImage({ subject: signed.from.add('app:4', randomImage()) }));
  await larder(['copy', '--referrers', `${signed.from.host}/app:4`, `ocidir://${directory}`, ...signed.plain]);
  await larder(['copy', '--referrers', `ocidir://${directory}:4`, `${to.host}/app`, ...plain]);
  expect(to.repository('app').manifests.has(signature.digest)).toBe(true);
});

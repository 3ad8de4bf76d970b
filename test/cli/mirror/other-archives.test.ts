/** Archives in the forms that other tools write. */
import { readFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { constants, zstdCompressSync, zstdDecompressSync } from 'node:zlib';
import * as fc from 'fast-check';
import { pack } from 'tar-stream';
import { expect, test } from 'vitest';
import { decompressed } from '../../../lib/oci/archive/compression.ts';
import { digestTag } from '../../../lib/oci/digest.ts';
import { blobPath } from '../../../lib/oci/layout/reader.ts';
import { describe } from '../../../lib/oci/manifest.ts';
import { larder } from '../../support/cli.ts';
import { flatten, manifestOf, randomBlob, randomImage, randomIndex, type TestImage } from '../../support/images.ts';
import { fileOf, tagsOf, twoRegistries, writesTo } from './setup.ts';

const REF_NAME = 'org.opencontainers.image.ref.name';
const BASE_NAME = 'org.opencontainers.image.base.name';

function layout(entries: [TestImage, Record<string, string>][], root = '') {
  const parts = entries.flatMap(([image]) => flatten(image)).flatMap(({ manifest, blobs }) => [manifest, ...blobs]);
  const manifests = entries.map(([{ manifest }, annotations]) => ({ ...describe(manifest), annotations }));
  return {
    [`${root}index.json`]: JSON.stringify({ manifests }),
    ...Object.fromEntries(parts.map(({ digest, bytes }) => [root + blobPath(digest), bytes])),
  };
}

async function load(files: Record<string, string | Buffer>, path = '/mirror/', after = '') {
  const { to, plain } = await twoRegistries({ to: { referrersApi: true } });
  const tar = pack();
  for (const [name, content] of Object.entries(files)) tar.entry({ name }, content);
  tar.finalize();
  return {
    to,
    ...(await larder([
      'import',
      fileOf(Buffer.concat([await buffer(tar), Buffer.from(after)])),
      to.host + path,
      ...plain,
    ])),
  };
}

test("Zarf's package is imported under its images' names", async () => {
  const [a, b] = [randomImage(), randomImage()];
  const images = layout(
    [
      [a, { [BASE_NAME]: 'ghcr.io/x/a:1' }],
      [b, { [BASE_NAME]: 'ghcr.io/x/b:2' }],
    ],
    'images/',
  );
  const { to } = await load({ 'zarf.yaml': '', ...images });
  expect([tagsOf(to, 'mirror/x/a'), tagsOf(to, 'mirror/x/b')]).toEqual([{ 1: a.digest }, { 2: b.digest }]);
});

test('an image with no name stops the import, and is not named after its base', async () => {
  const annotations = { [BASE_NAME]: 'debian:12' };
  const nameless = randomImage({ annotations });
  const { to, code, stderr } = await load(
    layout([
      [randomImage(), { [REF_NAME]: 'a.test/a:1' }],
      [nameless, annotations],
    ]),
  );
  expect([code, stderr, writesTo(to)]).toEqual([2, expect.stringContaining(`${nameless.digest} has no name`), []]);
});

test.for(['dev.cosignproject.cosign', 'dev.hauler'])(
  "Hauler's attachments of kind %s follow their image",
  async (prefix) => {
    const [image, signature] = [randomIndex(['linux/amd64']), randomImage()];
    const bundle = randomImage({ subject: image, artifactType: 'a/bundle' });
    const as = (kind: string) => ({
      kind: `${prefix}/${kind}`,
      [REF_NAME]: 'x/a:1',
      'io.containerd.image.name': 'a.test/x/a:1',
    });
    const { to } = await load(
      layout([
        [signature, as('sigs')],
        [image, as('imageIndex')],
        [bundle, as('referrers/0a')],
      ]),
    );
    expect(tagsOf(to, 'mirror/x/a')).toEqual({ 1: image.digest, [digestTag(image.digest, '.sig')]: signature.digest });
    expect(to.repository('mirror/x/a').manifests.has(bundle.digest)).toBe(true);
  },
);

test("imgpkg's tar is imported", async () => {
  const index = randomIndex(['linux/amd64']);
  const [{ manifest, blobs, layers }] = index.children;
  const Images = [{ Manifest: { Raw: manifest.bytes.toString() }, Config: { Raw: blobs[0].bytes.toString() } }];
  const ImageIndex = {
    Refs: [`a.test:5000/x/a@${index.digest}`],
    Tag: '1',
    Raw: index.manifest.bytes.toString(),
    Images,
    Indexes: null,
  };
  const { to } = await load({
    'manifest.json': JSON.stringify([{ Image: null, ImageIndex }]),
    [`${layers[0].digest.replace(':', '-')}.tar.gz`]: layers[0].bytes,
  });
  expect(tagsOf(to, 'mirror/x/a')).toEqual({ 1: index.digest });
});

test('a size that is not the one in the manifest is named', async () => {
  const blob = randomBlob();
  const manifest = manifestOf({ config: { mediaType: 'a/b', digest: blob.digest, size: 7 } });
  const image = { manifest, digest: manifest.digest, blobs: [blob], layers: [], children: [] };
  expect((await load(layout([[image, {}]]), '/a:1')).stderr).toContain(`${blob.digest} does not have the 7 bytes`);
});

test('an export says which foreign layer it lacks, and refuses two images under one name', async () => {
  const { from, plain } = await twoRegistries();
  const { digest, size } = randomBlob();
  const manifest = manifestOf({ config: { mediaType: 'a/b', digest, size, urls: ['https://cdn.test/x'] } });
  from.add('app:1', { manifest, digest: manifest.digest, blobs: [], layers: [], children: [] });
  const save = (...names: string[]) =>
    larder(['export', ...names.map((name) => `${from.host}/${name}`), '--to=-', ...plain]);
  expect((await save('app:1')).stderr).toContain(`${digest}, so a pull must reach cdn.test`);
  const other = from.add('app', randomImage());
  expect(await save('app:1', `app:1@${other.digest}`)).toMatchObject({ code: 2, stdout: '' });
});

async function* inPieces(bytes: Buffer, size: number) {
  for (let at = 0; at < bytes.length; at += size) yield bytes.subarray(at, at + size);
}

test('zstd is read in any number of frames, with skippable ones between them', async () => {
  const frame = fc.record({
    size: fc.constantFrom(0, 5, 300, 300_000),
    repeats: fc.boolean(),
    checksum: fc.nat(1),
    skips: fc.boolean(),
  });
  const property = fc.asyncProperty(
    fc.array(frame, { minLength: 1, maxLength: 4 }),
    fc.integer({ min: 500, max: 70_000 }),
    async (frames, piece) => {
      const parts = frames.map(({ size, repeats }) => (repeats ? Buffer.alloc(size) : randomBlob(size).bytes));
      const packed = frames.flatMap(({ checksum, skips }, at) => [
        Buffer.from(skips ? '5a2a4d1803000000010203' : '', 'hex'),
        zstdCompressSync(parts[at], { params: { [constants.ZSTD_c_checksumFlag]: checksum } }),
      ]);
      const whole = Buffer.concat(packed);
      expect((await buffer(decompressed(inPieces(whole, piece)))).equals(Buffer.concat(parts))).toBe(true);
      await expect(buffer(decompressed(inPieces(whole.subarray(0, -1), piece)))).rejects.toThrow();
    },
  );
  await fc.assert(property, { numRuns: 40 });
});

function skopeoDirectory(root: string, image: TestImage) {
  const hex = ({ digest }) => root + digest.slice(7);
  return Object.fromEntries([
    [`${root}version`, 'Directory Transport Version: 1.1\n'],
    [`${root}manifest.json`, image.manifest.bytes],
    ...image.children.map((child) => [`${hex(child)}.manifest.json`, child.manifest.bytes]),
    ...flatten(image).flatMap(({ blobs }) => blobs.map((blob) => [hex(blob), blob.bytes])),
  ]);
}

test("skopeo's directories are imported under the names that its sync gives them", async () => {
  const [a, b] = [randomIndex(['linux/amd64', 'linux/arm64']), randomImage()];
  const { to } = await load({ ...skopeoDirectory('usb/ghcr.io/x/a:1/', a), ...skopeoDirectory('usb/b:2/', b) });
  expect([tagsOf(to, 'mirror/x/a'), tagsOf(to, 'mirror/b')]).toEqual([{ 1: a.digest }, { 2: b.digest }]);
  expect(tagsOf((await load(skopeoDirectory('', b), '/app:1')).to, 'app')).toEqual({ 1: b.digest });
  const signed = await load({ ...skopeoDirectory('b:2/', b), 'b:2/signature-1': 'x' });
  expect([signed.code, signed.stderr, writesTo(signed.to)]).toEqual([1, expect.stringContaining('signature-1'), []]);
});

test.for([5, 5000])("%i bytes after a tar's end are ignored, as is a byte-order mark in index.json", async (size) => {
  const image = randomImage();
  const files = layout([[image, { [REF_NAME]: '1' }]]);
  const { to } = await load(
    { ...files, 'index.json': `\ufeff${String(files['index.json'])}` },
    '/app',
    'x'.repeat(size),
  );
  expect(tagsOf(to, 'app')).toEqual({ 1: image.digest });
});

test("an export has the compression that its file's name promises", async () => {
  const { from, to, plain } = await twoRegistries();
  const { digest } = from.add('app:1', randomImage());
  const save = (file: string) => larder(['export', `${from.host}/app:1`, `--to=${file}`, ...plain]);
  const file = fileOf('', 'images.tar.zst');
  await save(file);
  await larder(['import', fileOf(zstdDecompressSync(readFileSync(file))), `${to.host}/app`, ...plain]);
  expect(tagsOf(to, 'app')).toEqual({ 1: digest });
  expect((await save(fileOf('', 'images.tar.xz'))).code).toBe(2);
  expect((await larder(['import', dirname(file), `${to.host}/app`])).stderr).toContain('is a directory');
});

import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { digestTag } from '../../../lib/oci/digest.ts';
import { IMAGE_NAME, REF_NAME } from '../../../lib/oci/layout/names.ts';
import { describe, MediaType } from '../../../lib/oci/manifest.ts';
import { larder } from '../../support/cli.ts';
import { scratchDirectory } from '../../support/directory.ts';
import { manifestOf, randomBlob, randomImage, randomIndex } from '../../support/images.ts';
import { fileOf, tagsOf, twoRegistries } from './setup.ts';

async function setUp(options?: Parameters<typeof twoRegistries>[0]) {
  const { from, to, plain } = await twoRegistries(options);
  const directory = scratchDirectory();
  const locations = { FROM: from.host, TO: to.host, DIR: `ocidir://${directory}`, TAR: fileOf('', 'x.tar') };
  const run = (line: string) =>
    larder([...line.replace(/FROM|TO|DIR|TAR/g, (word) => locations[word]).split(' '), ...plain]);
  const index = () => JSON.parse(readFileSync(join(directory, 'index.json'), 'utf8'));
  /** Lists a new image for each set of annotations, as another tool would have. */
  async function seed(...annotations: (object | undefined)[]) {
    const images = annotations.map(() => from.add('seed', randomImage()));
    for (const { digest } of images) await run(`copy FROM/seed@${digest} DIR`);
    const manifests = images.map(({ manifest }, at) => ({ ...describe(manifest), annotations: annotations[at], x: 1 }));
    writeFileSync(
      join(directory, 'index.json'),
      JSON.stringify({ schemaVersion: 2, annotations: { a: 'b' }, manifests }),
    );
    return images.map(({ digest }) => digest);
  }
  const digestAt = async (name: string) => JSON.parse((await run(`inspect DIR${name} -o json`)).stdout).digest;
  return { from, to, run, index, seed, digestAt };
}

test.each([
  ['skopeo', (name) => ({ [REF_NAME]: name })],
  ['containerd', (name) => ({ [REF_NAME]: '1', [IMAGE_NAME]: name })],
])('images that share a tag, named as %s does, are told apart and never replaced', async (_, annotate) => {
  const { from, to, run, index, seed, digestAt } = await setUp();
  const [a, b] = await seed(annotate('example.test/a:1'), annotate('example.test/b:1'));
  for (const source of ['DIR:1', 'DIR'])
    expect(await run(`copy ${source} TO/a:1`)).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('example.test/a:1, example.test/b:1'),
    });
  expect((await run('copy --all-tags DIR TO/a')).code).toBe(1);
  expect((await run('copy DIR:example.test/a:1 TO/a')).code).toBe(0);
  expect(tagsOf(to, 'a')).toEqual({ 1: a });

  const c = from.add('c:1', randomImage());
  expect((await run('copy FROM/c:1 DIR --immutable')).code).toBe(0);
  expect(await Promise.all([':example.test/a:1', ':example.test/b:1', ':1'].map(digestAt))).toEqual([a, b, c.digest]);
  expect((await run('tags DIR')).stdout).toBe('1\nexample.test/a:1\nexample.test/b:1\n');
  expect(index()).toMatchObject({ annotations: { a: 'b' }, manifests: [{ x: 1 }, { x: 1 }, {}] });
});

test('an image that was copied by digest stays listed when a tag of it moves on', async () => {
  const { from, run, index } = await setUp();
  const first = from.add('app:1', randomIndex(['linux/amd64']));
  await run('copy FROM/app:1 DIR');
  for (const { digest } of [first, first.children[0]!]) await run(`copy FROM/app@${digest} DIR`);
  const second = from.add('app:1', randomIndex(first.children.concat(randomImage())));
  await run('copy FROM/app:1 DIR');
  expect(index().manifests.map(({ digest }) => digest)).toEqual([
    first.digest,
    first.children[0]!.digest,
    second.digest,
  ]);
});

test.each([
  [undefined, 'latest'],
  [{ [REF_NAME]: 'v1' }, 'v1'],
  [{ [REF_NAME]: 'example.test/a:v2' }, 'v2'],
])("a layout's only image, with the annotations %j, needs no tag", async (annotations, tag) => {
  const { to, run, seed, digestAt } = await setUp();
  const [digest] = await seed(annotations);
  await run('copy DIR TO/copied');
  await run('export DIR --to TAR');
  await run('import TAR TO/imported');
  expect([await digestAt(''), tagsOf(to, 'copied'), tagsOf(to, 'imported')]).toEqual([
    digest,
    { [tag]: digest },
    { [tag]: digest },
  ]);
  expect((await run('copy DIR:latest TO/copied')).stderr).toContain('has no tag latest');
});

test('copy, and export followed by import, bring the same attachments', async () => {
  const { from, to, run, digestAt } = await setUp({ from: { referrersApi: true } });
  const image = from.add('app:1', randomIndex(['linux/amd64']));
  const sbom = from.add('app', randomImage({ subject: image.children[0], artifactType: 'x/sbom' }));
  for (const subject of [image, sbom]) from.add('app', randomImage({ subject, artifactType: 'x/sig' }));
  from.add(`app:${digestTag(image.digest, '.sig')}`, randomImage());
  await run('copy --referrers --digest-tags FROM/app:1 TO/copied');
  await run('export --referrers --digest-tags FROM/app:1 --to TAR');
  expect(await run('import TAR TO/imported:1')).toMatchObject({ code: 0, stderr: '' });
  expect(Object.keys(tagsOf(to, 'copied'))).toHaveLength(5);
  expect(tagsOf(to, 'imported')).toEqual(tagsOf(to, 'copied'));
  expect(new Set(to.repository('imported').manifests.keys())).toEqual(
    new Set(to.repository('copied').manifests.keys()),
  );

  await run('copy --referrers --digest-tags FROM/app:1 DIR');
  expect(await digestAt('')).toBe(image.digest);
});

test('a referrer that is copied alone is listed for its subject', async () => {
  const { from, to, run } = await setUp();
  const subject = randomImage();
  const { digest } = from.add('app', randomImage({ subject }));
  await run(`copy FROM/app@${digest} TO/app`);
  const list = to.repository('app').manifests.get(tagsOf(to, 'app')[digestTag(subject.digest)]!);
  expect(list?.children).toMatchObject([{ digest }]);
});

test("a BuildKit cache's layers are exported and imported as blobs", async () => {
  const { from, to, run } = await setUp();
  const blobs = [randomBlob(), randomBlob()];
  const types = ['application/vnd.oci.image.layer.v1.tar+gzip', 'application/vnd.buildkit.cacheconfig.v0'];
  const manifests = blobs.map(({ digest, size }, at) => ({ mediaType: types[at], digest, size }));
  const manifest = manifestOf({ mediaType: MediaType.ociIndex, manifests });
  from.add('cache:1', { manifest, digest: manifest.digest, blobs, layers: [], children: [] });
  // The test registry would look for the children among its manifests.
  to.inject(({ method, kind }, response) => method === 'PUT' && kind === 'manifest' && !!response.writeHead(201).end());
  expect((await run('export FROM/cache:1 --referrers --to TAR')).code).toBe(0);
  expect((await run('import TAR TO/cache')).code).toBe(0);
  expect(new Set(to.repository('cache').blobs.keys())).toEqual(new Set(blobs.map(({ digest }) => digest)));
  expect(to.seen('PUT', 'manifest').map(({ tagOrDigest }) => tagOrDigest)).toEqual(['1']);
});

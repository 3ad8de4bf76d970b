import { execFileSync } from 'node:child_process';
import { mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { gunzipSync, gzipSync } from 'node:zlib';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { RegistryClient } from '../../../lib/oci/client.ts';
import { digestOf, digestTag } from '../../../lib/oci/digest.ts';
import { describe, MediaType } from '../../../lib/oci/manifest.ts';
import { parsePlatform } from '../../../lib/oci/platform.ts';
import { assembleIndex, type BuiltImage, pushImage } from '../../../scripts/image/assemble.ts';
import { larder } from '../../../test/support/cli.ts';
import { scratchDirectory } from '../../../test/support/directory.ts';
import { blobOf, manifestOf } from '../../../test/support/images.ts';
import { Distribution } from '../../support/distribution.ts';
import { skopeo, skopeoCopy, skopeoDigest } from '../../support/skopeo.ts';

const BUILT = '2024-05-06T07:08:09Z';
const EARLIER = '2021-02-03T04:05:06Z';

let registry: Distribution;
const client = new RegistryClient(() => ({ plainHttp: true }));
beforeAll(async () => {
  registry = await Distribution.start({ config: { validation: {} } });
});
afterAll(async () => {
  client.close();
  await registry.close();
});

const regctl = (line: string) =>
  larder([
    'as',
    'regctl',
    ...`--host reg=HOST,tls=disabled image ${line}`.replaceAll('HOST', registry.host).split(' '),
  ]);
const repository = (name: string) => client.repository({ registry: registry.host, repository: name });
const inspect = async (name: string, ...flags: string[]) =>
  JSON.parse(await skopeo(['inspect', '--raw', '--tls-verify=false', ...flags, `docker://${registry.host}/${name}`]));

/** A layer from GNU tar, with a name that is too long for a plain header. */
function layerOf(content: string, format: 'pax' | 'gnu') {
  const directory = scratchDirectory();
  mkdirSync(join(directory, 'd'));
  writeFileSync(join(directory, 'd', 'n'.repeat(150)), content);
  return execFileSync('tar', ['-c', `--format=${format}`, `--mtime=${BUILT}`, '-C', directory, 'd']);
}

function imageOf(platform: string, tars: Buffer[], extra: object = {}, author = 'a'): BuiltImage {
  const layers = tars.map((tar) => blobOf(gzipSync(tar)));
  const config = blobOf(
    JSON.stringify({
      ...parsePlatform(platform),
      created: BUILT,
      config: { Labels: { old: 'x', when: EARLIER } },
      rootfs: { type: 'layers', diff_ids: tars.map((tar) => digestOf(tar)) },
      history: tars.map(() => ({ created: BUILT, author })),
    }),
  );
  const manifest = manifestOf({
    mediaType: MediaType.ociManifest,
    config: describe({ ...config, mediaType: 'application/vnd.oci.image.config.v1+json' }),
    layers: layers.map((layer) => describe({ ...layer, mediaType: 'application/vnd.oci.image.layer.v1.tar+gzip' })),
    ...extra,
  });
  const blobs = new Map([config, ...layers].map(({ digest, bytes }) => [digest, bytes]));
  return { manifest, platform: parsePlatform(platform), children: [], blobs };
}

async function push(name: string, tars: Buffer[], author?: string) {
  const [path, tag] = name.split(':');
  const index = assembleIndex(['linux/amd64', 'linux/arm64'].map((platform) => imageOf(platform, tars, {}, author)));
  await pushImage(index, repository(path!), tag!);
  return index;
}

test('mod sets labels and annotations where it is told to, and leaves the source alone', async () => {
  const { manifest } = await push('labels:1', [layerOf('a', 'gnu')]);
  const edits =
    '--label new=a=b --label old --label [linux/arm64]arm=1 --annotation top=1 --label-to-annotation --annotation-promote';
  expect(await regctl(`mod HOST/labels:1 --create HOST/labelled:2 ${edits}`)).toMatchObject({
    code: 0,
    stdout: `${registry.host}/labelled:2\n`,
  });
  const index = await inspect('labelled:2');
  expect(index.annotations).toEqual({ top: '1', new: 'a=b', when: EARLIER });
  const labels = await Promise.all(
    index.manifests.map(async ({ digest }) => (await inspect(`labelled@${digest}`, '--config')).config.Labels),
  );
  expect(labels).toEqual([
    { new: 'a=b', when: EARLIER },
    { new: 'a=b', when: EARLIER, arm: '1' },
  ]);
  await skopeoCopy(`docker://${registry.host}/labelled:2`, `oci:${scratchDirectory()}`);

  expect((await regctl('mod HOST/labels:1 --label old=x --time-max 2030-01-01T00:00:00Z')).stdout).toBe(
    `${registry.host}/labels@${manifest.digest}\n`,
  );
  expect((await regctl('mod HOST/labels:1 --annotation [*]a=b')).stdout).toMatch(/labels@sha256:/);
  expect(await skopeoDigest(`docker://${registry.host}/labels:1`)).toBe(manifest.digest);
  await regctl('mod HOST/labels:1 --replace --annotation a=b');
  expect((await inspect('labels:1')).annotations).toEqual({ a: 'b' });
});

test.each([`--time set=${EARLIER},base-layers=1`, '--time from-label=when,base-ref=HOST/timed:base'])(
  'mod %s changes the times above the base, and nothing else in the layers',
  async (flag) => {
    const tars = [layerOf('base', 'gnu'), layerOf('one', 'pax'), layerOf('two', 'gnu')];
    await push('timed:base', tars.slice(0, 1));
    await push('timed:1', tars);
    expect(await regctl(`mod HOST/timed:1 --create 2 ${flag}`)).toMatchObject({ code: 0, stderr: '' });
    const directory = scratchDirectory();
    await skopeo([
      'copy',
      '-q',
      '--src-tls-verify=false',
      '--override-arch=arm64',
      `docker://${registry.host}/timed:2`,
      `dir:${directory}`,
    ]);
    const blob = ({ digest }) => readFileSync(join(directory, digest.slice('sha256:'.length)));
    const { config, layers } = JSON.parse(readFileSync(join(directory, 'manifest.json'), 'utf8'));
    const changed: Buffer[] = layers.map((layer) => gunzipSync(blob(layer)));
    expect(JSON.parse(String(blob(config)))).toMatchObject({
      created: EARLIER,
      history: [{ created: BUILT }, { created: EARLIER }, { created: EARLIER }],
      rootfs: { diff_ids: changed.map((tar) => digestOf(tar)) },
    });
    const tar = (input, ...flags) => String(execFileSync('tar', flags, { input }));
    const listing = (input) => tar(input, '-tv', '--utc', '--full-time');
    expect(changed[0]).toEqual(tars[0]);
    for (const at of [1, 2])
      expect(listing(changed[at])).toBe(listing(tars[at]).replaceAll('2024-05-06 07:08:09', '2021-02-03 04:05:06'));
    expect(changed.map((each) => tar(each, '-xO'))).toEqual(['base', 'one', 'two']);
    expect(new Set(String(changed[1]).match(/(?<=[ac]time=).*/g))).toEqual(
      new Set([String(Date.parse(EARLIER) / 1000)]),
    );
  },
);

test.each([
  ['--time set=2021-02-30T00:00:00Z', 'is not a time'],
  [`--time after=${EARLIER}`, 'it needs set=TIME'],
  [`--time set=${EARLIER},colour=red`, 'it needs set=TIME'],
  ['--label =x', 'it needs NAME=VALUE'],
  ['--annotation-base a:1', 'it needs IMAGE:TAG,DIGEST'],
  ['--env A=b', '"regctl image mod --env" is not supported'],
])('mod %s is refused', async (flag, message) => {
  expect(await regctl(`mod HOST/absent:1 --replace ${flag}`)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining(message),
  });
});

test('check-base compares the digest in the annotations, or else layers and history', async () => {
  const [lower, upper] = [layerOf('base', 'gnu'), layerOf('app', 'gnu')];
  const base = await push('base:1', [lower]);
  await push('built:1', [lower, upper]);
  await regctl(`mod HOST/built:1 --create 2 --annotation-base HOST/base:1,${base.manifest.digest}`);
  const codes = () =>
    Promise.all(
      ['built:2', 'built:1 --base HOST/base:1', 'built:1 --base HOST/base:1 --no-config -p linux/arm64'].map(
        async (rest) => (await regctl(`check-base HOST/${rest}`)).code,
      ),
    );
  expect(await codes()).toEqual([0, 0, 0]);
  expect((await regctl('check-base HOST/built:2')).stdout).toBe('base image matches\n');
  await push('base:1', [lower], 'another author');
  expect(await codes()).toEqual([1, 1, 0]);
  await push('base:1', [upper]);
  expect(await codes()).toEqual([1, 1, 1]);
  expect(await regctl('check-base HOST/built:2')).toMatchObject({ stdout: 'base image has changed\n', stderr: '' });
  expect((await regctl('check-base HOST/built:2 --quiet')).stdout).toBe('');
  expect((await regctl('check-base HOST/built:1')).stderr).toContain('name its base with --base');
});

test.each(['a registry', 'a layout'])('delete takes a digest, or a tag only when forced, in %s', async (kind) => {
  const [image, other] = [await push('doomed:1', [layerOf('a', 'gnu')]), await push('doomed:2', [layerOf('b', 'gnu')])];
  const location = kind === 'a layout' ? `ocidir://${scratchDirectory()}` : 'HOST/deleting';
  for (const tag of ['1', '2']) await regctl(`copy HOST/doomed:${tag} ${location}:${tag}`);
  expect(await regctl(`delete ${location}:1`)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('--force-tag-dereference'),
  });
  expect((await regctl(`delete ${location}@${image.manifest.digest}`)).code).toBe(0);
  expect((await regctl(`digest ${location}:1`)).code).toBe(1);
  expect((await regctl(`digest ${location}:2`)).stdout).toBe(`${other.manifest.digest}\n`);
  expect((await regctl(`rm ${location}@${image.manifest.digest}`)).code).toBe(1);
  expect((await regctl(`rm ${location}@${image.manifest.digest} --ignore-missing`)).code).toBe(0);
  expect((await regctl(`rm ${location}:2 --force-tag-dereference`)).code).toBe(0);
  expect((await regctl(`digest ${location}:2`)).code).toBe(1);
});

test("delete --referrers takes a referrer off its subject's list", async () => {
  const subject = describe((await push('signed:1', [layerOf('a', 'gnu')])).manifest);
  const referrers = ['a', 'b'].map((author) => imageOf('linux/amd64', [layerOf('s', 'gnu')], { subject }, author));
  for (const referrer of referrers) {
    await pushImage(referrer, repository('signatures'), referrer.manifest.digest);
    await regctl(`copy HOST/signatures@${referrer.manifest.digest} HOST/signed@${referrer.manifest.digest}`);
  }
  await regctl(`delete --referrers HOST/signed@${referrers[0]!.manifest.digest}`);
  expect((await inspect(`signed:${digestTag(subject.digest)}`)).manifests).toMatchObject([
    { digest: referrers[1]!.manifest.digest },
  ]);
  await regctl(`delete --referrers HOST/signed@${referrers[1]!.manifest.digest}`);
  expect(await repository('signed').tags()).toEqual(['1']);
});

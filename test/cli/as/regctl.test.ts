import { readFileSync, statSync } from 'node:fs';
import { expect, test } from 'vitest';
import { larder } from '../../support/cli.ts';
import { HOST_PLATFORM, randomImage, randomIndex } from '../../support/images.ts';
import { startRegistry } from '../../support/registry.ts';
import { fileOf, tagsOf } from '../mirror/setup.ts';

async function setup() {
  const registry = await startRegistry();
  const config = fileOf('{"blobLimit": 5}', 'config.json');
  const regctl = (line: string | string[], stdin?: string | Buffer) =>
    larder(
      (Array.isArray(line) ? line : line.split(' ')).map((word) => word.replace('HOST', registry.host)),
      { name: 'regctl', env: { REGCTL_CONFIG: config }, stdin },
    );
  await regctl('registry set HOST --tls=disabled --req-per-sec 500');
  return { registry, config, regctl, image: registry.add('app:1', randomIndex(['linux/s390x', HOST_PLATFORM])) };
}

test('settings and a credential are saved for the user alone, and used as they were typed', async () => {
  const { registry, config, regctl, image } = await setup();
  registry.protect('app', { robot$name: '{{x}}' });
  expect((await regctl('image digest HOST/app:1')).code).toBe(1);
  await regctl('registry login HOST -u robot$name --pass-stdin', '{{x}}\n');
  expect((await regctl('image digest HOST/app:1')).stdout).toBe(`${image.digest}\n`);
  expect(JSON.parse(readFileSync(config, 'utf8'))).toEqual({
    blobLimit: 5,
    hosts: { [registry.host]: { tls: 'disabled', reqPerSec: 500, user: 'robot$name', pass: '{{x}}' } },
  });
  expect(statSync(config).mode & 0o777).toBe(0o600);
  await regctl('registry logout HOST');
  expect((await regctl('image digest HOST/app:1')).code).toBe(1);
  expect((await regctl('--host reg=HOST,user=robot$name,pass={{x}} image digest HOST/app:1')).code).toBe(0);
});

test('a retag moves only the root manifest, and a target with no tag is latest', async () => {
  const { registry, regctl, image } = await setup();
  expect(await regctl('image cp HOST/app:1 HOST/app')).toMatchObject({
    code: 0,
    stdout: `${registry.host}/app:latest\n`,
    stderr: '',
  });
  expect(registry.seen('PUT').map(({ tagOrDigest }) => tagOrDigest)).toEqual(['latest']);
  expect((await regctl('image copy -p local --format {{.Tag}} HOST/app:1 HOST/one:2')).stdout).toBe('2');
  expect(tagsOf(registry, 'one')).toEqual({ 2: image.children[1]!.digest });
});

test('an export imports again, by the name that it was given', async () => {
  const { registry, regctl, image } = await setup();
  const { bytes } = await regctl('image export --compress --name other.test/x:9 HOST/app:1');
  const file = fileOf(bytes, 'x.tar');
  expect((await regctl(`image import --name nope HOST/back:1 ${file}`)).stderr).toContain('which has other.test/x:9');
  await regctl(`image import --name other.test/x:9 HOST/back:1 ${file}`);
  expect([bytes.toString('hex', 0, 2), tagsOf(registry, 'back')]).toEqual(['1f8b', { 1: image.digest }]);
});

test('manifest, inspect, ratelimit and tag ls print what was asked for', async () => {
  const { registry, regctl, image } = await setup();
  for (const tag of ['10', '2', 'edge']) registry.add(`app:${tag}`, randomImage());
  registry.inject((_, response) => void response.setHeader('ratelimit-remaining', '76;w=21600'));
  expect((await regctl('image ratelimit HOST/app:1 --format {{.Remain}}')).stdout).toBe('76');
  expect(registry.seen('GET', 'manifest')).toEqual([]);
  expect((await regctl('image manifest HOST/app:1 --format raw-body')).bytes).toEqual(image.manifest.bytes);
  expect((await regctl('image manifest HOST/app:1 --format {{.GetDescriptor.Digest}}')).stdout).toBe(image.digest);
  expect((await regctl('image digest -p linux/s390x HOST/app:1')).stdout).toBe(`${image.children[0]!.digest}\n`);
  expect((await regctl('image inspect HOST/app:1 --format {{.OS}}/{{.Architecture}}')).stdout).toBe(HOST_PLATFORM);
  expect(JSON.parse((await regctl('image inspect -p linux/s390x HOST/app:1')).stdout).architecture).toBe('s390x');
  expect((await regctl('tag ls HOST/app --include \\d+ --exclude 1')).stdout).toBe('10\n2\n');
});

test('a host may end in a dot, a tar is read as ocifile://, and -v debug reports an export', async () => {
  const { registry, regctl, image } = await setup();
  await regctl('registry set example. --hostname HOST --tls disabled');
  const file = fileOf('', 'app.tgz');
  expect((await regctl(`image export example./app:1 ${file} --compress --name app:1 -v debug`)).stderr).toContain(
    `exporting example./app:1 (${image.digest})`,
  );
  expect((await regctl(`image copy ocifile://${file}:1 HOST/back:1`)).code).toBe(0);
  expect(tagsOf(registry, 'back')).toEqual({ 1: image.digest });
  expect((await regctl(`image copy HOST/app:1 ocifile://${file}`)).stderr).toContain('can only be read');
});

test.each(['image mod HOST/app:1 --reproducible', 'artifact list HOST/app:1', 'tag rm HOST/app:1'])(
  '%s is refused by name',
  async (line) => {
    const { code, stderr } = await (await setup()).regctl(line);
    expect([code, stderr]).toEqual([
      1,
      expect.stringMatching(new RegExp(`"regctl ${line.split(' ')[0]}.*" is not supported`)),
    ]);
  },
);

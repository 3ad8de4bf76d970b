import { describe, expect, test } from 'vitest';
import { scratchFile } from '../../../test/mirror/formats/scratch-file.ts';
import { randomImage, randomIndex } from '../../../test/support/images.ts';
import { skopeo } from '../../support/skopeo.ts';
import { push, runLarder, startDistribution, verifiedDigest } from './support.ts';

const PLATFORMS = ['linux/amd64', 'linux/arm64', 'linux/arm/v7'];

describe("Aliyun's image-syncer", () => {
  async function setUp() {
    const credential = { username: 'robot$team', password: 'secret' };
    const [from, to] = await Promise.all([
      startDistribution(),
      startDistribution({ tls: true, credentials: [credential] }),
    ]);
    const auth = scratchFile({
      [from.host]: { insecure: true },
      [to.host]: { username: credential.username, password: '${PASSWORD}', insecure: true },
    });
    const sync = (images, ...flags) =>
      runLarder(['as', 'image-syncer', '--auth', auth, '--images', scratchFile(images), ...flags], {
        env: { PASSWORD: 'secret' },
      });
    return { from, to, sync, digest: (name) => verifiedDigest(`${to.host}/${name}`, 'robot$team:secret') };
  }

  test('an OCI index and a Docker list keep their digests, by every form of rule', async () => {
    const { from, to, sync, digest } = await setUp();
    const index = await push(from, 'app:1.10', randomIndex(PLATFORMS));
    const list = await push(from, 'app:2-rc', randomIndex(PLATFORMS, { docker: true }));
    const outcome = await sync({
      [`${from.host}/app`]: `${to.host}/all`,
      [`${from.host}/app:1.10,2-rc`]: `${to.host}/renamed:a,b`,
      [`${from.host}/app:/rc/`]: `${to.host}/matched`,
      [`${from.host}/app@${index.digest}`]: `${to.host}/pinned`,
    });
    expect(outcome).toMatchObject({ code: 0, stderr: expect.stringContaining('6 copied') });
    for (const name of ['all:1.10', 'renamed:a', `pinned@${index.digest}`])
      expect(await digest(name)).toBe(index.digest);
    for (const name of ['all:2-rc', 'renamed:b', 'matched:2-rc']) expect(await digest(name)).toBe(list.digest);
  });

  test('one source reaches several repositories whole, in one run and in the next', async () => {
    const { from, to, sync, digest } = await setUp();
    const image = await push(from, 'app:1', randomImage({ layers: [200_000, 1000] }));
    expect(await sync({ [`${from.host}/app`]: [`${to.host}/b`, `${to.host}/c`] })).toMatchObject({ code: 0 });
    expect(await sync({ [`${from.host}/app`]: `${to.host}/d` })).toMatchObject({ code: 0 });
    for (const name of ['b:1', 'c:1', 'd:1']) expect(await digest(name)).toBe(image.digest);
  });

  test('--os and --arch make a smaller index, and skip an image with nothing left', async () => {
    const { from, to, sync, digest } = await setUp();
    const { children } = await push(from, 'app:1', randomIndex([...PLATFORMS, 'windows/amd64']));
    await push(from, 'app:2', randomIndex(['linux/s390x']));
    const { code, stderr } = await sync(
      { [`${from.host}/app`]: `${to.host}/app` },
      '--os=linux',
      '--arch=amd64',
      '--arch=arm:v7',
    );
    expect(code).toBe(0);
    expect(stderr).toContain('1 copied, 1 skipped');
    expect(stderr).toContain(await digest('app:1'));
    const raw = await skopeo([
      'inspect',
      '--raw',
      '--tls-verify=false',
      '--creds=robot$team:secret',
      `docker://${to.host}/app:1`,
    ]);
    expect(JSON.parse(raw).manifests.map((child) => child.digest)).toEqual([children[0].digest, children[2].digest]);
  });
});

test("kyma's image-syncer copies an index whole despite amd64Only, and never changes a tag", async () => {
  const key = '{"type": "service_account"}';
  const [from, to] = await Promise.all([
    startDistribution(),
    startDistribution({ credentials: [{ username: '_json_key', password: key }] }),
  ]);
  const index = await push(from, 'app:1', randomIndex(PLATFORMS));
  const pinned = await push(from, 'app:2', randomImage());
  const file = scratchFile(`images:
  - source: ${from.host}/app:1
    amd64Only: true
  - source: ${from.host}/app@${pinned.digest}
    tag: 3.10
`);
  const sync = () =>
    runLarder(['as', 'kyma-image-syncer', '-i', file, '-t', scratchFile(key), '-r', `${to.host}/external/`]);
  const digest = (tag) => verifiedDigest(`${to.host}/external/127.0.0.1_${from.port}/app:${tag}`, `_json_key:${key}`);

  expect(await sync()).toMatchObject({ code: 0 });
  expect([await digest('1'), await digest('3.10')]).toEqual([index.digest, pinned.digest]);
  await push(from, 'app:1', randomImage());
  expect(await sync()).toMatchObject({ code: 1 });
  expect(await digest('1')).toBe(index.digest);
});

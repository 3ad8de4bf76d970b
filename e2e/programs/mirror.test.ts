import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { RegistryClient } from '../../lib/oci/client.ts';
import { pushImage } from '../../scripts/image/assemble.ts';
import { fileOf } from '../../test/cli/mirror/setup.ts';
import { larder } from '../../test/support/cli.ts';
import { scratchDirectory } from '../../test/support/directory.ts';
import { serve } from '../../test/support/http.ts';
import { makeCertificates } from '../support/certificates.ts';
import { runnableImage } from '../support/cluster/images.ts';
import { relay } from '../support/cluster/server.ts';
import { Distribution } from '../support/distribution.ts';
import { skopeo, skopeoCopy, skopeoDigest } from '../support/skopeo.ts';

const CREDENTIAL = { username: 'robot$name', password: 'secret' };
const CREDS = '--creds=robot$name:secret';

let source: Distribution;
let target: Distribution;
let plain: string[];
let digest: string;
let children: string[];

beforeAll(async () => {
  // Unlike the harness's default, the target checks that an index's children are there.
  [source, target] = await Promise.all([Distribution.start(), Distribution.start({ config: { validation: {} } })]);
  plain = ['--plain-http', source.host, '--plain-http', target.host];
  const image = await runnableImage({ platforms: ['linux/amd64', 'linux/arm64', 'linux/s390x'] });
  const client = new RegistryClient(() => ({ plainHttp: true }));
  for (const tag of ['1.9', '1.10', 'edge'])
    await pushImage(image, client.repository({ registry: source.host, repository: 'app' }), tag);
  client.close();
  digest = await skopeoDigest(`docker://${source.host}/app:1.9`);
  children = image.manifest.children.map((child) => child.digest);
});
afterAll(() => Promise.all([source.close(), target.close()]));

async function succeeds(args: string[], env = {}) {
  const { code, stdout, stderr } = await larder(args, { env });
  expect(code, stderr).toBe(0);
  return stdout;
}

/** Has skopeo pull all of it, which checks every blob. */
async function pulled(location: string) {
  const layout = `oci:${scratchDirectory()}:pulled`;
  await skopeoCopy(location, layout);
  return skopeoDigest(layout);
}

test('regsync fills a registry that has TLS and a credential', async () => {
  await using secure = await Distribution.start({ tls: true, credentials: [CREDENTIAL] });
  const file = fileOf(`
creds:
  - { registry: "${source.host}", tls: disabled }
  - { registry: "${secure.host}", user: robot$name, pass: '{{env "PASS"}}', regcert: '{{file "${secure.caFile}"}}', blobMax: 1000 }
sync:
  - { source: "${source.host}/app", target: "${secure.host}/app", type: repository, tags: { allow: [1.10] } }
`);
  await succeeds(['as', 'regsync', 'once', '-c', file], { PASS: 'secret' });
  expect(await skopeoDigest(`docker://${secure.host}/app:1.10`, CREDS)).toBe(digest);
  expect(
    JSON.parse(await skopeo(['list-tags', '--tls-verify=false', CREDS, `docker://${secure.host}/app`])).Tags,
  ).toEqual(['1.10']);
});

test('a client certificate opens a registry that demands one', async () => {
  const { caFile, certFile, keyFile } = await makeCertificates(scratchDirectory());
  const [ca, cert, key] = [caFile, certFile, keyFile].map((file) => readFileSync(file, 'utf8'));
  const tls = { ca, cert, key, requestCert: true };
  const { host } = await serve((request, response) => relay(request, response, source.url), { tls });
  const sync = [{ source: `${host}/app:edge`, target: `${target.host}/certified:edge`, type: 'image' }];
  const run = (keys) =>
    larder(['sync', 'once', fileOf({ creds: [{ registry: host, regcert: ca, ...keys }], sync }), ...plain]);
  expect([(await run({})).code, (await run({ clientCert: cert, clientKey: key })).code]).toEqual([1, 0]);
  expect(await skopeoDigest(`docker://${target.host}/certified:edge`)).toBe(digest);
});

test('a two-platform subset is taken by a validating registry, and a rerun pushes nothing', async () => {
  const copy = [
    'copy',
    `${source.host}/app:edge`,
    `${target.host}/subset`,
    '--platform=linux/amd64',
    '--platform=linux/s390x',
    '-o',
    'json',
    ...plain,
  ];
  const [result] = JSON.parse(await succeeds(copy)).results;
  expect([result.sourceDigest, result.targetDigest]).toEqual([
    digest,
    await pulled(`docker://${target.host}/subset:edge`),
  ]);
  expect(result.targetDigest).not.toBe(digest);
  expect(JSON.parse(await succeeds(copy)).counts.unchanged).toBe(1);
});

test('a whole registry is mirrored', async () => {
  await succeeds([
    'sync',
    'once',
    fileOf({ sync: [{ source: source.host, target: `${target.host}/all`, type: 'registry' }] }),
    ...plain,
  ]);
  for (const tag of ['1.9', '1.10', 'edge'])
    expect(await pulled(`docker://${target.host}/all/app:${tag}`)).toBe(digest);
});

test('regctl copies, exports and imports', async () => {
  const file = join(scratchDirectory(), 'app.tar');
  const env = { REGCTL_CONFIG: join(scratchDirectory(), 'config.json') };
  const regctl = (line: string) => succeeds(['as', 'regctl', ...line.split(' ')], env);
  for (const { host } of [source, target]) await regctl(`registry set ${host} --tls disabled`);
  await regctl(`image copy ${source.host}/app:edge ${target.host}/regctl:copied`);
  await regctl(`image export ${source.host}/app:edge ${file}`);
  await regctl(`image import ${target.host}/regctl-import:v1 ${file}`);
  for (const name of ['regctl:copied', 'regctl-import:v1'])
    expect(await pulled(`docker://${target.host}/${name}`)).toBe(digest);
});

test("skopeo reads Larder's archives and layouts", async () => {
  const [many, one, layout] = ['many.tar.gz', 'one.tar', 'layout'].map((name) => join(scratchDirectory(), name));
  await succeeds(['export', `${source.host}/app:1.9`, `${source.host}/app:edge`, '--to', many!, ...plain]);
  await succeeds(['export', `${source.host}/app:edge`, '--platform', 'linux/arm64', '--to', one!, ...plain]);
  await succeeds(['copy', `${source.host}/app:edge`, `ocidir://${layout}`, ...plain]);
  expect(await pulled(`oci-archive:${many}:edge`)).toBe(digest);
  expect(await pulled(`oci-archive:${one}`)).toBe(children[1]);
  expect(await pulled(`oci:${layout}:edge`)).toBe(digest);
  await skopeo(['copy', '--quiet', `docker-archive:${one}`, `oci:${scratchDirectory()}:x`]);
  expect(JSON.parse(await skopeo(['inspect', `docker-archive:${one}`])).Architecture).toBe('arm64');
});

test("Larder reads skopeo's archives and layouts", async () => {
  const [oci, docker, layout] = ['oci.tar', 'docker.tar', 'layout'].map((name) => join(scratchDirectory(), name));
  await skopeoCopy(`docker://${source.host}/app:edge`, `oci-archive:${oci}:v1`);
  await skopeoCopy(`docker://${source.host}/app:edge`, `oci:${layout}:v1`);
  await skopeo([
    'copy',
    '--quiet',
    '--src-tls-verify=false',
    `docker://${source.host}/app@${children[0]}`,
    `docker-archive:${docker}:shop/app:v1`,
  ]);

  await succeeds(['import', oci!, `${target.host}/from-oci`, ...plain]);
  await succeeds(['copy', `ocidir://${layout}:v1`, `${target.host}/from-layout`, ...plain]);
  await succeeds(['import', docker!, target.host, ...plain]);

  for (const name of ['from-oci', 'from-layout'])
    expect(await pulled(`docker://${target.host}/${name}:v1`)).toBe(digest);
  const imported = `docker://${target.host}/shop/app:v1`;
  await skopeo(['copy', '--quiet', '--src-tls-verify=false', imported, `dir:${scratchDirectory()}`]);
  expect(await skopeoDigest(imported, '--config')).toBe(await skopeoDigest(`docker-archive:${docker}`, '--config'));
});

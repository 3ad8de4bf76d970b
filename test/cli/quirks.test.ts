/** One table of the ways in which registries differ from the specification, for each command that reads one. */
import { randomBytes } from 'node:crypto';
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { describe, expect, onTestFinished, test } from 'vitest';
import { configOf } from '../../lib/config/load.ts';
import { openArchive } from '../../lib/oci/archive/read.ts';
import { digestOf, digestTag } from '../../lib/oci/digest.ts';
import { hostSettings } from '../../lib/upstream/hosts.ts';
import { issueCa, issueServer } from '../../operator/certificates/x509.ts';
import { startTestCache } from '../support/cache.ts';
import { larder, startLarder } from '../support/cli.ts';
import { scratchDirectory } from '../support/directory.ts';
import { blobOf, randomImage, randomIndex, referrersList } from '../support/images.ts';
import { Puller, untilStored } from '../support/puller.ts';
import { type Fault, refuse, startRegistry, type TestRegistry } from '../support/registry.ts';
import { fileOf, tagsOf } from './mirror/setup.ts';

const refusing =
  (status: number, when: (seen: Parameters<Fault>[0]) => boolean): Fault =>
  (seen, response) =>
    when(seen) && refuse(response, status);
const isHead = ({ method, kind }) => method === 'HEAD' && kind === 'manifest';
const isList = ({ kind }) => kind === 'referrers';
const isMissingTag = (registry: TestRegistry, { tagOrDigest: tag }) =>
  tag.startsWith('sha256-') && !registry.repository('app').tags.has(tag);

/** Leaves out or replaces headers of each response about a manifest. */
const withHeaders =
  (changes: Record<string, string | undefined>): Fault =>
  ({ kind }, response) => {
    const writeHead = response.writeHead.bind(response);
    const changed = (headers) => Object.entries({ ...headers, ...changes }).filter(([, value]) => value !== undefined);
    if (kind === 'manifest')
      response.writeHead = ((status, headers) => writeHead(status, Object.fromEntries(changed(headers)))) as never;
  };

async function startServe(flags: string[], env = {}) {
  const serving = startLarder(['serve', '--listen=127.0.0.1:0', `--store=${scratchDirectory()}`, ...flags], { env });
  onTestFinished(async () => {
    serving.interrupt();
    await serving.done;
  });
  await expect.poll(serving.stdout).toContain('listening');
  return /http:[^,]+/.exec(serving.stdout())![0];
}

const QUIRKS: [string, (registry: TestRegistry, digest: string) => Fault][] = [
  ...[400, 401, 403, 405, 500, 501].map((status): (typeof QUIRKS)[0] => [
    `answers HEAD with ${status}`,
    () => refusing(status, isHead),
  ]),
  [
    'has no route for HEAD',
    () => (seen, response) => isHead(seen) && seen.tagOrDigest === '1' && !!response.writeHead(404).end(),
  ],
  ['says that it lacks a tag to HEAD only', () => refusing(404, (seen) => isHead(seen) && seen.tagOrDigest === '1')],
  ['refuses the HEAD of a blob', () => refusing(403, ({ method, kind }) => method === 'HEAD' && kind === 'blob')],
  ...[403, 404, 500].map((status): (typeof QUIRKS)[0] => [
    `gives a manifest by tag only, and ${status} by digest`,
    (_, digest) => refusing(status, ({ tagOrDigest, kind }) => kind === 'manifest' && tagOrDigest === digest),
  ]),
  [
    'compresses manifests unasked',
    (registry) =>
      ({ method, tagOrDigest }, response) => {
        const { manifests, tags } = registry.repository('app');
        const manifest = method === 'GET' && manifests.get(tags.get(tagOrDigest) ?? tagOrDigest);
        if (!manifest || response.req.url.includes('/referrers/')) return false;
        response.writeHead(200, { 'content-type': manifest.mediaType, 'content-encoding': 'gzip' });
        return !!response.end(gzipSync(manifest.bytes));
      },
  ],
  [
    'compresses blobs unasked',
    (registry) =>
      ({ method, kind, tagOrDigest }, response) => {
        const blob = method === 'GET' && kind === 'blob' && registry.repository('app').blobs.get(tagOrDigest);
        return !!blob && !!response.writeHead(200, { 'content-encoding': 'gzip' }).end(gzipSync(blob));
      },
  ],
  [
    'announces a wrong digest',
    () => (seen, response) =>
      seen.tagOrDigest === '1' && withHeaders({ 'docker-content-digest': digestOf('other') })(seen, response),
  ],
  ['sends no digest', () => withHeaders({ 'docker-content-digest': undefined })],
  ['sends no length', () => withHeaders({ 'content-length': undefined })],
  ['sends a wrong type', () => withHeaders({ 'content-type': 'text/plain' })],
  ...[401, 403, 500, 501].map((status): (typeof QUIRKS)[0] => [
    `answers the referrers API with ${status}`,
    () => refusing(status, isList),
  ]),
  ['answers the referrers API with a web page', () => (seen, response) => isList(seen) && !!response.end('<html>')],
  ['lists no tags', () => refusing(403, ({ kind }) => kind === 'tags')],
  ...[403, 500].map((status): (typeof QUIRKS)[0] => [
    `answers for tags that it lacks with ${status}`,
    (registry) => refusing(status, (seen) => isMissingTag(registry, seen)),
  ]),
  [
    'answers for tags that it lacks with a web page',
    (registry) => (seen, response) => isMissingTag(registry, seen) && !!response.end('<html>'),
  ],
  [
    'takes a tag that is named after a digest for that digest',
    (registry) =>
      ({ tagOrDigest: tag }) => {
        const { tags } = registry.repository('app');
        if (/^sha256-\w+$/.test(tag) && !tags.has(tag)) tags.set(tag, tag.replace('-', ':'));
      },
  ],
];

describe.for(QUIRKS)('a registry that %s', ([, quirk]) => {
  async function setUp() {
    const from = await startRegistry();
    const layers = () => [blobOf(gzipSync(randomBytes(1024)))];
    const image = from.add('app:1', randomIndex([randomImage({ layers: layers() })]));
    const sbom = randomImage({ layers: layers(), subject: image, artifactType: 'a/sbom' });
    from.add(`app:${digestTag(image.digest)}`, referrersList([sbom]));
    from.inject(quirk(from, image.digest));
    return { from, image, sbom, name: `${from.host}/app:1`, plain: `--plain-http=${from.host}` };
  }

  test('is cached', async () => {
    const { from, image, sbom } = await setUp();
    const cache = await startTestCache();
    const client = new Puller(cache, from, 'app');
    expect(await client.pull('1')).toBe(image.digest);
    await untilStored(cache, 'app:1', image.digest);
    await expect.poll(() => client.isStored(sbom.digest)).toBe(true);
    await from.stop();
    expect(await client.pull('1')).toBe(image.digest);
    expect((await (await client.fetch(`referrers/${image.digest}`)).json()).manifests).toMatchObject([
      { digest: sbom.digest },
    ]);
  });

  test('is copied, exported and pinned', async () => {
    const { image, sbom, name, plain } = await setUp();
    const to = await startRegistry({ referrersApi: true });
    expect((await larder(['copy', name, `${to.host}/app`, plain, `--plain-http=${to.host}`])).code).toBe(0);
    expect([tagsOf(to, 'app'), to.repository('app').manifests.has(sbom.digest)]).toEqual([{ 1: image.digest }, true]);

    const { bytes } = await larder(['export', name, '--to=-', plain]);
    await using archive = await openArchive(fileOf(bytes));
    expect(archive.images).toMatchObject([{ digest: image.digest }]);
    expect(await (await archive.images[0].open()).image.images.referrers(image.digest)).toMatchObject([
      { digest: sbom.digest },
    ]);

    const stdin = `kind: Pod\nspec: {containers: [{image: "${name}"}]}`;
    expect((await larder(['rewrite', '--pin', plain], { stdin })).stdout).toContain(`${name}@${image.digest}`);
  });
});

test('a list of referrers that fails for a while fails a copy, and is not taken for an empty one', async () => {
  const [from, to] = [await startRegistry({ referrersApi: true }), await startRegistry()];
  from.add('app:1', randomImage());
  from.inject((seen, response) => isList(seen) && refuse(response, 503, 'DOWN', { 'retry-after': '600' }));
  const args = ['copy', `${from.host}/app:1`, `${to.host}/app`, `--plain-http=${from.host}`, `--plain-http=${to.host}`];
  expect(await larder(args)).toMatchObject({ code: 1, stderr: expect.stringMatching(/\/referrers\/.*--no-referrers/) });
  expect((await larder([...args, '--no-referrers'])).code).toBe(0);
});

test.for([
  [500, 'a signature alone', (tag: string, signature: string) => tag === signature],
  [403, 'a signature alone', (tag: string, signature: string) => tag === signature],
  [500, 'all but the tag', (tag: string) => tag !== '1'],
] as const)(
  'a registry that answers %i for %s fails a copy, and its image is not taken for unsigned',
  async ([status, , fails]) => {
    const [from, to] = [await startRegistry(), await startRegistry()];
    const signature = digestTag(from.add('app:1', randomImage()).digest, '.sig');
    from.add(`app:${signature}`, randomImage());
    from.inject(
      ({ kind, tagOrDigest }, response) =>
        kind === 'manifest' &&
        fails(tagOrDigest, signature) &&
        refuse(response, status, 'DOWN', { 'retry-after': '600' }),
    );
    const args = [
      'copy',
      `${from.host}/app:1`,
      `${to.host}/app`,
      `--plain-http=${from.host}`,
      `--plain-http=${to.host}`,
    ];
    expect(await larder(args)).toMatchObject({ code: 1, stderr: expect.stringContaining(`: ${status}`) });
  },
);

test("a registry that has moved gets the new host's own login, and the longest path chooses it", async () => {
  const [old, moved] = [await startRegistry(), await startRegistry({ auth: 'bearer' })];
  const image = moved.add('team-b/app:1', randomImage());
  moved.protect('team-b/app', { b: 'pass' });
  old.inject(({ url }, response) => !!response.writeHead(307, { location: moved.url + url.pathname }).end());
  const login = (username: string) => ({ username, password: 'pass' });
  const auths = {
    [old.host]: login('old'),
    [moved.host]: login('host'),
    [`${moved.host}/team`]: login('a'),
    [`${moved.host}/team-b`]: login('b'),
  };
  const env = { DOCKER_CONFIG: dirname(fileOf(JSON.stringify({ auths }), 'config.json')) };
  for (const { host } of [old, moved]) {
    const [name, plain] = [`${host}/team-b/app:1`, `--plain-http=${host}`];
    expect((await larder(['export', name, '--to=-', plain], { env })).stderr).toContain(image.digest);
    const stdin = `kind: Pod\nspec: {containers: [{image: "${name}"}]}`;
    expect((await larder(['rewrite', '--pin', plain], { stdin, env })).stdout).toContain(image.digest);
  }
  const sent = moved.seen('GET', 'token').flatMap(({ headers }) => headers.authorization ?? []);
  expect(new Set(sent)).toEqual(new Set([`Basic ${btoa('b:pass')}`]));
});

test("a login of podman or skopeo is used, unless Docker's has the same key", async () => {
  const from = await startRegistry({ auth: 'basic' });
  from.add('app:1', randomImage());
  from.protect('app', { a: 'pass' });
  const HOME = scratchDirectory();
  function logIn(path: string, password: string) {
    mkdirSync(dirname(join(HOME, path)), { recursive: true });
    writeFileSync(join(HOME, path), JSON.stringify({ auths: { [from.host]: { auth: btoa(`a:${password}`) } } }));
    return join(HOME, path);
  }
  const codeWith = async (env: object) =>
    (await larder(['tags', `${from.host}/app`, `--plain-http=${from.host}`], { env: { HOME, ...env } })).code;
  const REGISTRY_AUTH_FILE = logIn('run/containers/auth.json', 'pass');
  const XDG_RUNTIME_DIR = join(HOME, 'run');
  expect([await codeWith({}), await codeWith({ XDG_RUNTIME_DIR })]).toEqual([1, 0]);
  logIn('.docker/config.json', 'wrong');
  expect([await codeWith({ XDG_RUNTIME_DIR }), await codeWith({ REGISTRY_AUTH_FILE })]).toEqual([1, 0]);
});

describe('a private registry that has moved', () => {
  const login = { username: 'b', password: 'pass' };
  async function setUp(auth?: 'basic') {
    const [old, moved] = [await startRegistry({ auth }), await startRegistry({ auth: 'bearer' })];
    const image = moved.add('app:1', randomImage());
    for (const registry of [old, moved]) registry.protect('app', { b: 'pass' });
    old.inject(
      ({ url, headers }, response) =>
        (!auth || !!headers.authorization) && !!response.writeHead(307, { location: moved.url + url.pathname }).end(),
    );
    const sentLogin = () => moved.requests.some(({ headers }) => headers.authorization?.startsWith('Basic'));
    return { old, moved, image, sentLogin };
  }

  test('is cached with the credential of the pull, and stays private', async () => {
    const { old, moved, image } = await setUp();
    const cache = await startTestCache();
    const [owner, stranger] = [new Puller(cache, old, 'app', login), new Puller(cache, old, 'app')];
    expect(await stranger.status('manifests/1')).toBe(401);
    expect(await owner.pull('1')).toBe(image.digest);
    await untilStored(cache, 'app:1', image.digest);
    await moved.stop();
    expect(await owner.pull('1')).toBe(image.digest);
    expect(await stranger.status(`blobs/${image.layers[0].digest}`)).toBe(401);
  });

  test('gets no credential that the old host has asked for', async () => {
    const { old, sentLogin } = await setUp('basic');
    const cache = await startTestCache();
    expect([await new Puller(cache, old, 'app', login).status('manifests/1'), sentLogin()]).toEqual([401, false]);
  });

  test('gets no credential unless the configuration names it', async () => {
    const { old, sentLogin } = await setUp();
    const url = await startServe([`--plain-http=${old.host}`]);
    expect([await new Puller({ url }, old, 'app', login).status('manifests/1'), sentLogin()]).toEqual([401, false]);
  });
});

test.for(['.config/containers/certs.d/HOST:PORT', '.docker/certs.d/HOST:PORT', '.config/docker/certs.d/HOST_PORT_'])(
  'every command trusts the CA in %s',
  async (pattern) => {
    const HOME = scratchDirectory();
    const ca = await issueCa(Date.now());
    const { certificate, key } = await issueServer(ca, ['localhost'], Date.now());
    const from = await startRegistry({ tls: { cert: certificate.toString(), key } });
    const { digest } = from.add('app:1', randomImage());
    const host = `localhost:${from.port}`;
    const inspect = () => larder(['inspect', `${host}/app:1`], { env: { HOME } });
    expect((await inspect()).stderr).toContain('certificate');

    const directory = join(HOME, pattern.replace('HOST', 'localhost').replace('PORT', String(from.port)));
    // Another tool's directory for the registry hides nothing.
    for (const each of [directory, join(HOME, '.config/containers/certs.d', host)])
      mkdirSync(each, { recursive: true });
    writeFileSync(join(directory, 'ca.crt'), ca.certificate.toString());
    expect((await inspect()).stdout).toContain(digest);
    const stdin = `kind: Pod\nspec: {containers: [{image: "${host}/app:1"}]}`;
    expect((await larder(['rewrite', '--pin'], { stdin, env: { HOME } })).stdout).toContain(digest);
    const url = await startServe([`--config=${fileOf({ upstreams: { registries: [{ host }] } })}`], { HOME });
    expect(await new Puller({ url }, { host }, 'app').pull('1')).toBe(digest);
  },
);

test("the cache presents a client's certificate only to a registry that its configuration names", () => {
  const clientCertificate = { cert: 'c', key: 'k' };
  const { upstreams } = configOf({ upstreams: { registries: [{ host: 'named.test' }] } });
  const settingsOf = (host: string) =>
    hostSettings(upstreams, host, { certificatesOf: () => ({ ca: ['a'], clientCertificate }) });
  expect(['named.test', 'other.test'].map(settingsOf)).toMatchObject([
    { ca: ['a'], clientCertificate },
    { ca: ['a'], clientCertificate: undefined },
  ]);
});

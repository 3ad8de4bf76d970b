import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { scratchFile } from '../../mirror/formats/scratch-file.ts';
import { larder } from '../../support/cli.ts';
import { randomImage, randomIndex } from '../../support/images.ts';
import { refuse, startRegistry } from '../../support/registry.ts';

async function setUp() {
  const [from, to] = await Promise.all([startRegistry(), startRegistry()]);
  const authWith = (credential = {}) => ({
    [from.host]: { insecure: true },
    [to.host]: { insecure: true, ...credential },
  });
  const sync = (images, { flags = [] as string[], credential = {}, env = {} } = {}) =>
    larder(
      ['as', 'image-syncer', '--images', scratchFile(images), `--auth=${scratchFile(authWith(credential))}`, ...flags],
      { env },
    );
  return { from, to, authWith, sync, rule: { [`${from.host}/app`]: `${to.host}/app` } };
}

test.each(['robot$name', '$oauthtoken'])('the user %s reaches the registry whole', async (username) => {
  const { from, to, sync, rule } = await setUp();
  const image = from.add('app:1', randomImage());
  to.protect('app', { [username]: 'pa$word' });
  expect(await sync(rule, { credential: { username, password: 'pa$word' } })).toMatchObject({ code: 0 });
  expect(to.repository('app').tags.get('1')).toBe(image.digest);
});

test('an unset variable does not empty a credential in silence', async () => {
  const { from, to, sync, rule } = await setUp();
  from.add('app:1', randomImage());
  to.protect('app', { user: 'secret' });
  const { code, stderr } = await sync(rule, { credential: { username: 'user', password: '${UNSET}' } });
  expect(code).toBe(255);
  expect(stderr).toMatch(/warning: .*file.yaml:3: 127.0.0.1:\d+: .*comes out empty/);
});

test('credentials take variables from --auth and not from --config, and destinations from both', async () => {
  const { from, to, sync, authWith } = await setUp();
  from.add('app:1', randomImage());
  to.protect('split', { user: 'secret' });
  to.protect('combined', { user: '$PASSWORD' });
  const credential = { username: 'user', password: '$PASSWORD' };
  const env = { PASSWORD: 'secret', TO: to.host };
  expect(await sync({ [`${from.host}/app`]: '${TO}/split' }, { credential, env })).toMatchObject({ code: 0 });
  const config = scratchFile(
    JSON.stringify({ auth: authWith(credential), images: { [`${from.host}/app`]: '$TO/combined' } }),
  );
  expect(await larder(['--config', config], { name: 'image-syncer', env })).toMatchObject({ code: 0 });
  expect(['split', 'combined'].map((name) => to.repository(name).tags.size)).toEqual([1, 1]);
});

test("a list's children are pushed before it", async () => {
  const { from, to, sync, rule } = await setUp();
  const list = from.add('app:1', randomIndex(['linux/amd64', 'linux/arm64'], { docker: true }));
  await sync(rule);
  const pushed = to.seen('PUT', 'manifest').map(({ tagOrDigest }) => tagOrDigest);
  expect(pushed.slice(0, -1).sort()).toEqual(list.children.map(({ digest }) => digest).sort());
  expect(pushed.at(-1)).toBe('1');
});

test("a refused manifest shows the registry's words, is not tried again, and stops no other image", async () => {
  const { from, to, sync, rule } = await setUp();
  from.add('app:bad', randomImage());
  from.add('app:good', randomImage());
  to.inject(
    ({ method, tagOrDigest }, response) =>
      method === 'PUT' && tagOrDigest === 'bad' && refuse(response, 400, 'MANIFEST_INVALID'),
  );
  const { code, stderr } = await sync(rule);
  expect(code).toBe(255);
  expect(stderr).toContain('400 MANIFEST_INVALID manifest invalid');
  expect(to.seen('PUT', 'manifest', 'bad')).toHaveLength(1);
  expect([...to.repository('app').tags.keys()]).toEqual(['good']);
});

test('a connection that is reset in mid-blob is made again, and the blob arrives whole', async () => {
  const { from, to, sync, rule } = await setUp();
  const [layer] = from.add('app:1', randomImage({ layers: [300_000] })).layers;
  const heal = from.inject(({ method, tagOrDigest }, response) => {
    if (method !== 'GET' || tagOrDigest !== layer.digest) return false;
    heal();
    response.writeHead(200, { 'content-length': layer.size });
    response.write(layer.bytes.subarray(0, 100_000), () => response.socket!.resetAndDestroy());
    return true;
  });
  expect(await sync(rule)).toMatchObject({ code: 0 });
  expect(from.seen('GET', 'blob', layer.digest).length).toBeGreaterThan(1);
  expect(to.repository('app').blobs.get(layer.digest)?.equals(layer.bytes)).toBe(true);
});

test('a bare name is an official image, and a web address is refused by its rule before anything is copied', async () => {
  const { from, to, sync, rule } = await setUp();
  const plan = await larder(['sync', 'plan', '-o', 'json', scratchFile({ 'mysql:8': `${to.host}/mysql` })]);
  expect(JSON.parse(plan.stdout).results[0].source).toBe('docker.io/library/mysql:8');
  const { code, stderr } = await sync({ ...rule, 'https://hub.example/_/mysql': `${to.host}/mysql` });
  expect(code).toBe(255);
  expect(stderr).toMatch(/file.yaml:2: https:\/\/hub.example\/_\/mysql: .* must not start with a scheme/);
  expect([...from.requests, ...to.requests]).toEqual([]);
});

test('the success file lists what was copied, and --force mends what is there', async () => {
  const { from, to, sync, rule } = await setUp();
  const [layer] = from.add('app:1', randomImage()).layers;
  const [list, log] = [scratchFile(''), scratchFile('earlier\n')];
  const copied = async (...flags) => {
    const outputs = ['--output-success-images', list, '--output-images-format', 'json', '--log', log];
    expect(await sync(rule, { flags: [...outputs, ...flags] })).toMatchObject({ code: 0, stderr: '' });
    return JSON.parse(readFileSync(list, 'utf8'));
  };
  const once = { [`${from.host}/app:1`]: [`${to.host}/app:1`] };
  expect(await copied()).toEqual(once);
  expect(await copied('--force')).toEqual(once);
  to.repository('app').blobs.delete(layer.digest);
  expect(await copied('--force=false')).toEqual({});
  expect(await copied('--force', '-p=1')).toEqual(once);
  expect(to.repository('app').blobs.has(layer.digest)).toBe(true);
  expect(readFileSync(log, 'utf8')).toMatch(/^earlier\ncopied /);
});

test('an empty destination means the default registry and namespace, from flags or variables', async () => {
  const { from, to, sync } = await setUp();
  const { digest } = from.add('team/app:1', randomImage());
  const rule = { [`${from.host}/team/app:1`]: '' };
  expect(await sync(rule)).toMatchObject({
    code: 255,
    stderr: expect.stringContaining('--registry or DEFAULT_REGISTRY'),
  });
  const env = { DEFAULT_REGISTRY: to.host, DEFAULT_NAMESPACE: 'env' };
  expect(await sync(rule, { flags: ['--namespace', 'ns', '--records=./records'], env })).toMatchObject({
    code: 0,
    stderr: expect.stringContaining('--records is not used'),
  });
  await sync({ [`${from.host}/team/app`]: null }, { env });
  await sync(rule, { flags: ['--registry', to.host] });
  expect(['ns/app', 'env/app', 'team/app'].map((name) => to.repository(name).tags.get('1'))).toEqual(
    Array(3).fill(digest),
  );
  from.add('other/app:1', randomImage());
  expect((await sync({ ...rule, [`${from.host}/other/app:1`]: '' }, { env })).stderr).toContain(
    'overwrites the tags that they share',
  );
});

test('a JSON file with comments keeps its credential, and a repeated source all its destinations', async () => {
  const { from, to } = await setUp();
  from.add('app:1', randomImage());
  from.protect('app', { u: 'p//q' });
  const config = scratchFile(`{ "auth": { // it's the "credentials": field
    // a note
    "${from.host}": {"Username": "u", /* secret */ "password":"p//q", "insecure":true// HTTP
    }, "${to.host}": {"insecure": true}},
    "images": {
      "${from.host}/app:1": "${to.host}/one", // such as "a/b/c:1,2,3"
      "${from.host}/app:1": "${to.host}/two"
      // the end
    }}`);
  const { code, stderr } = await larder(['as', 'image-syncer', '--config', config]);
  expect([code, stderr]).toEqual([0, expect.not.stringContaining('warning')]);
  expect(['one', 'two'].map((name) => to.repository(name).tags.size)).toEqual([1, 1]);
});

test.each([
  [[], 'name a file with --images or --config'],
  [['--record', 'file'], "unknown option '--record'"],
  [['--proc', '0'], 'It must be a whole number, 1 or more'],
  [['--force=maybe'], 'is true or false'],
  [['--images', 'absent.yaml'], 'absent.yaml: no such file'],
])('%j exits with 255', async (args, message) => {
  expect(await larder(['as', 'image-syncer', ...args])).toMatchObject({
    code: 255,
    stderr: expect.stringContaining(message),
  });
});

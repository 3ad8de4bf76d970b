import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { filesBelow } from '../../cache/store/files.ts';
import { issueScopedToken } from '../../lib/control/scoped-token.ts';
import type { PasswordCredential } from '../../lib/oci/credential.ts';
import { startTestCache, startTestProxy, type TestCacheOptions, TOKEN } from '../support/cache.ts';
import { scratchDirectory } from '../support/directory.ts';
import { randomImage } from '../support/images.ts';
import { Puller, untilStored } from '../support/puller.ts';
import { holdHalfway, refuse, startRegistry } from '../support/registry.ts';

const OWNER = { username: 'owner-of-app', password: 'right-password-1234' };
const WRONG = { username: OWNER.username, password: 'wrong-password-1234' };
const ALWAYS_ASK = { freshFor: '0s', access: { recheckAfter: '0s', maxRefusalsPerSecond: 1000 } };

async function setUp(
  options: TestCacheOptions = { config: { cache: ALWAYS_ASK } },
  auth: 'basic' | 'bearer' = 'basic',
) {
  const upstream = await startRegistry({ auth });
  const image = upstream.add('app:1', randomImage({ layers: [100_000] }));
  upstream.protect('app', { [OWNER.username]: OWNER.password });
  const cache = await startTestCache(options);
  const as = (credential?: PasswordCredential, repository = 'app') =>
    new Puller(cache, upstream, repository, credential);
  const warm = async () => {
    await as(OWNER).pull('1');
    await untilStored(cache, 'app:1', image.digest);
  };
  return { upstream, cache, image, layer: image.layers[0]!, as, warm };
}

describe.for(['up', 'down', 'down across a restart'])('with upstream %s', (state) => {
  test.for([
    ['cache', 'basic'],
    ['proxy', 'bearer'],
  ] as const)('only the owner reads a private image through the %s', async ([front, auth]) => {
    const { upstream, cache, image, layer, as, warm } = await setUp({}, auth);
    const open = upstream.add('open:1', randomImage());
    await warm();
    await as(undefined, 'open').pull('1');
    await untilStored(cache, 'open:1', open.digest);
    if (state !== 'up') await upstream.stop();
    if (state === 'down across a restart') await cache.restart();

    const server = front === 'cache' ? cache : await startTestProxy(cache.host);
    const status = (credential, repository, path, method?) =>
      new Puller(server, upstream, repository, credential).status(path, method);
    const content = [`manifests/${image.digest}`, `blobs/${layer.digest}`];
    for (const path of ['manifests/1', ...content, 'tags/list', `referrers/${image.digest}`]) {
      expect(await status(OWNER, 'app', path), `owner ${path}`).toBe(200);
      for (const method of ['GET', 'HEAD']) {
        expect(await status(undefined, 'app', path, method), `anonymous ${path}`).toBe(401);
        expect(await status(WRONG, 'app', path, method), `wrong credential ${path}`).toBe(401);
      }
    }
    for (const path of content) {
      for (const credential of [OWNER, undefined, WRONG]) {
        expect(await status(credential, 'open', path), `under another name ${path}`).toBe(state === 'up' ? 404 : 502);
      }
    }
  });
});

test('no credential or token is in the store, the logs or the metrics', async () => {
  const { upstream, cache, as, warm } = await setUp(undefined, 'bearer');
  await warm();
  const proxy = await startTestProxy(cache.host);
  const askProxy = (credential) => new Puller(proxy, upstream, 'app', credential).status('manifests/1');
  expect([await as(WRONG).status('manifests/1'), await askProxy(WRONG), await askProxy(OWNER)]).toEqual([
    401, 401, 200,
  ]);
  // Errors are where requests get quoted.
  const heal = upstream.inject((_, response) => refuse(response, 500));
  await as(OWNER).status('manifests/2');
  await cache.calls.fill({ image: `${upstream.host}/app:2`, logins: [OWNER, WRONG] });
  heal();
  const metrics = await Promise.all([cache, proxy].map((part) => part.metrics.metrics()));
  await cache.stop();
  expect([await askProxy(WRONG), await askProxy(OWNER)]).toEqual([401, 200]);

  const files = [...(await filesBelow(cache.directory)).keys()];
  const everything = [cache.log(), proxy.log(), metrics, files.map((file) => readFileSync(file, 'latin1'))].join();
  const sent = upstream.requests.flatMap(({ headers }) => headers.authorization?.split(' ')[1] ?? []);
  expect(everything).toContain('"grants":{"');
  for (const secret of [OWNER.username, OWNER.password, WRONG.password, ...sent])
    expect(everything).not.toContain(secret);
});

test('a refusal revokes, for good', async () => {
  const { upstream, cache, as, warm } = await setUp();
  await warm();
  upstream.protect('app', { [OWNER.username]: 'rotated' });
  expect(await as(OWNER).status('manifests/1')).toBe(401);
  await upstream.stop();
  await cache.restart();
  expect(await as(OWNER).status('manifests/1')).toBe(401);
});

test.for([429, 500, 404, 'timeout'])('a %s does not revoke', async (fault) => {
  const { upstream, image, as, warm } = await setUp();
  await warm();
  upstream.inject((_, response) => fault === 'timeout' || refuse(response, Number(fault)));
  expect(await as().status('manifests/1')).toBe(401);
  expect(await as(OWNER).pull('1')).toBe(image.digest);
});

test('a 403 for a tag that does not exist takes no access away', async () => {
  const { upstream, image, as, warm } = await setUp();
  await warm();
  upstream.inject(({ tagOrDigest }, response) => tagOrDigest === 'absent' && refuse(response, 403));
  expect(await as(OWNER).status('manifests/absent')).toBe(401);
  await upstream.stop();
  expect(await as(OWNER).pull('1')).toBe(image.digest);
});

test('a grant runs out', async () => {
  const { upstream, cache, as, warm } = await setUp();
  await warm();
  await upstream.stop();
  cache.configure({ cache: { access: { grantFor: '1ms' } } });
  await expect.poll(() => as(OWNER).status('manifests/1')).toBe(401);
});

test('without keepPublic, a repository that turns private is closed whole, unless it is declared public', async () => {
  const strict = { ...ALWAYS_ASK, access: { ...ALWAYS_ASK.access, keepPublic: false } };
  const { upstream, cache, layer, as, warm } = await setUp({ config: { cache: strict } });
  upstream.protect('app', undefined);
  await warm();
  expect(await as().status(`blobs/${layer.digest}`)).toBe(200);
  upstream.protect('app', { [OWNER.username]: OWNER.password });
  expect(await as().status(`blobs/${layer.digest}`)).toBe(401);
  await upstream.stop();
  expect(await as().status('manifests/1')).toBe(401);
  cache.configure({ cache: { access: { public: [`${upstream.host}/app`] } } });
  expect(await as().status('manifests/1')).toBe(200);
});

test('a private download cannot be joined', async () => {
  const { upstream, layer, as } = await setUp();
  upstream.add('open:1', randomImage({ layers: [layer] }));
  upstream.inject(
    ({ repository, kind }, response) => repository === 'open' && kind === 'blob' && refuse(response, 404),
  );
  await as(OWNER).status(`blobs/${layer.digest}`, 'HEAD');
  // The fault that holds the layer would give it to anyone.
  upstream.inject(
    ({ repository, headers }, response) => repository === 'app' && !headers.authorization && refuse(response, 401),
  );
  const finish = holdHalfway(upstream, layer);
  const owners = await as(OWNER).fetch(`blobs/${layer.digest}`);
  expect(await as().status(`blobs/${layer.digest}`)).toBe(401);
  await as(undefined, 'open').resolve('1');
  expect(await as(undefined, 'open').status(`blobs/${layer.digest}`)).toBe(404);
  finish();
  expect((await owners.arrayBuffer()).byteLength).toBe(layer.size);
});

test('a manifest that names a private layer does not get it, whatever its own registry claims', async () => {
  const { cache, layer, warm } = await setUp();
  await warm();
  const hostile = await startRegistry();
  hostile.add('bait:1', randomImage({ layers: [layer] }));
  hostile.inject(({ tagOrDigest, method }, response) => {
    if (tagOrDigest !== layer.digest) return false;
    return method === 'HEAD'
      ? !!response.writeHead(200, { 'content-length': layer.size }).end()
      : refuse(response, 404);
  });
  expect(await cache.calls.fill({ image: `${hostile.host}/bait:1` })).toMatchObject({ state: 'failed' });
  expect(await new Puller(cache, hostile, 'bait').status(`blobs/${layer.digest}`)).toBe(404);
});

test("the operator's fill tries each credential, and lets every owner pull in an outage", async () => {
  const { upstream, cache, image, as } = await setUp();
  const second = { username: 'second', password: 'also-right' };
  upstream.protect('app', { [OWNER.username]: OWNER.password, second: second.password });
  expect(await cache.control.call('fill', { image: `${upstream.host}/app:1` })).toMatchObject({
    failure: { reason: 'LoginRefused' },
  });
  const result = await cache.control.call('fill', { image: `${upstream.host}/app:1`, logins: [WRONG, OWNER, second] });
  expect(result).toMatchObject({ state: 'stored', stored: { private: true } });
  await upstream.stop();
  expect(await as(second).pull('1')).toBe(image.digest);
  expect(await as(WRONG).status('manifests/1')).toBe(401);
});

test('wrong credentials are limited, and the owner is not', async () => {
  const { upstream, image, as, warm } = await setUp({ config: { cache: { access: { maxRefusalsPerSecond: 0.01 } } } });
  await warm();
  const statuses: number[] = [];
  for (let n = 0; n < 5; n++) statuses.push(await as({ username: 'guess', password: `${n}` }).status('manifests/1'));
  expect(statuses).toEqual([401, 429, 429, 429, 429]);
  expect(
    upstream.requests.filter(({ headers }) => atob(headers.authorization?.slice(6) ?? '').startsWith('guess')),
  ).toHaveLength(1);
  expect(await as(OWNER).pull('1')).toBe(image.digest);
});

describe('a cluster-wide credential', () => {
  async function withSharedCredential(source: 'file' | 'cloud') {
    const file = join(scratchDirectory(), 'config.json');
    const logins = [{ name: 'paid', match: '127.0.0.1:*', ...(source === 'file' ? { file } : { cloud: 'aws' }) }];
    const setting = await setUp(
      { config: { cache: ALWAYS_ASK, upstreams: { logins } }, cloudCredential: () => async () => OWNER },
      'bearer',
    );
    writeFileSync(file, JSON.stringify({ auths: { [setting.upstream.host]: OWNER } }));
    return { ...setting, file };
  }

  test.for(['file', 'cloud'] as const)(
    'from a %s opens private images to the holders of its scoped token alone',
    async (source) => {
      const { upstream, image, as } = await withSharedCredential(source);
      const later = Date.now() + 600_000;
      expect(await as(issueScopedToken(TOKEN, 'paid', 'team', later)).pull('1')).toBe(image.digest);
      for (const credential of [
        undefined,
        issueScopedToken('forged', 'paid', 'team', later),
        issueScopedToken(TOKEN, 'paid', 'team', 1),
        issueScopedToken(TOKEN, 'other', 'team', later),
      ]) {
        expect(await as(credential).status('manifests/1')).toBe(401);
      }
      const logins = upstream.seen('GET', 'token').map(({ headers }) => atob(headers.authorization?.slice(6) ?? ''));
      expect(logins.join()).not.toContain('larder-shared');
    },
  );

  test.for([
    ['is refused', (host: string) => JSON.stringify({ auths: { [host]: WRONG } })],
    ['cannot be read', () => '{'],
  ] as const)('that %s fails no pull of a public image, stored or not', async ([, content]) => {
    const { upstream, cache, file, as } = await withSharedCredential('file');
    const [stored, cold] = [upstream.add('open:1', randomImage()), upstream.add('open:2', randomImage())];
    await cache.calls.fill({ image: `${upstream.host}/open:1` });
    writeFileSync(file, content(upstream.host));
    upstream.inject(
      ({ kind, headers }, response) => kind === 'token' && !!headers.authorization && refuse(response, 401),
    );
    const client = as(undefined, 'open');
    expect([await client.pull('1'), await client.pull('2')]).toEqual([stored.digest, cold.digest]);
    await untilStored(cache, 'open:2', cold.digest);
  });

  test('lends its quota to public images', async () => {
    const { upstream, as } = await withSharedCredential('file');
    const open = upstream.add('open:1', randomImage());
    expect(await as(undefined, 'open').pull('1')).toBe(open.digest);
    const [probe, get] = [upstream.seen('HEAD', 'manifest', '1').at(-1)!, upstream.seen('GET', 'manifest')[0]!];
    expect(get.headers.authorization).not.toBe(probe.headers.authorization);
  });
});

test('the control API and pushes need the token', async () => {
  const { cache, as } = await setUp();
  const headers = { 'larder-token': 'guessed' };
  expect((await fetch(`${cache.url}/control/images`, { method: 'POST', headers })).status).toBe(403);
  expect((await as().fetch('blobs/uploads/', { method: 'POST', headers })).status).toBe(405);
  expect((await cache.control.call('images', {})).images).toEqual([]);
});

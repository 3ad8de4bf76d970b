/** Registries whose answers could make a private repository seem public. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { startTestCache, startTestProxy } from '../support/cache.ts';
import { scratchDirectory } from '../support/directory.ts';
import { randomImage } from '../support/images.ts';
import { Puller, untilStored } from '../support/puller.ts';
import { refuse, startRegistry } from '../support/registry.ts';

const OWNER = { username: 'owner', password: 'password-of-the-owner' };
const VISITOR = { username: 'visitor', password: 'password-of-the-visitor' };
const ALWAYS_ASK = { freshFor: '0s', access: { recheckAfter: '0s' } };

/** The owner's credential is also a cluster-wide one, which no client here has a scoped token for. */
async function setUp(cacheSettings = {}) {
  const upstream = await startRegistry();
  const image = upstream.add('app:1', randomImage());
  const file = join(scratchDirectory(), 'config.json');
  writeFileSync(file, JSON.stringify({ auths: { [upstream.host]: OWNER } }));
  const logins = [{ name: 'company', match: upstream.host, file }];
  const cache = await startTestCache({ config: { cache: cacheSettings, upstreams: { logins } } });
  const as = (credential?) => new Puller(cache, upstream, 'app', credential);
  const protect = () => upstream.protect('app', { [OWNER.username]: OWNER.password });
  return { upstream, cache, image, as, protect };
}

test.for(['tags', 'blob'])('a 200 to an anonymous %s request does not open the repository', async (open) => {
  const { upstream, image, as, protect } = await setUp();
  protect();
  upstream.inject(({ kind, headers }, response) => {
    return kind === open && !headers.authorization && !!response.writeHead(200).end('{"tags":[]}');
  });
  expect(await as().status(open === 'tags' ? 'tags/list' : `blobs/${image.layers[0].digest}`, 'HEAD')).toBe(200);
  expect(await as().status(`manifests/${image.digest}`)).toBe(401);
  expect(upstream.requests.filter(({ headers }) => headers.authorization)).toEqual([]);
});

test('a public blob is served although none of its manifests has been asked for', async () => {
  const { image, as } = await setUp();
  for (const { digest, bytes } of image.blobs) expect(await as().get('blobs', digest)).toEqual(bytes);
});

test('a repository that turns private behind a 404 gives nothing new away, and keeps what a credential stores private', async () => {
  const { upstream, cache, image, as, protect } = await setUp(ALWAYS_ASK);
  await as().pull('1');
  await untilStored(cache, 'app:1', image.digest);

  // As a token registry does, this one has challenged already, so credentials are sent.
  protect();
  await cache.calls.check({ image: `${upstream.host}/app:1` });
  upstream.protect('app', undefined);
  await as().pull('1');
  const secret = upstream.add('app:2', randomImage());
  upstream.inject(({ headers }, response) => !headers.authorization && refuse(response, 404));

  expect(await as().status(`manifests/${secret.digest}`)).toBe(401);
  expect(await as(OWNER).pull('2')).toBe(secret.digest);
  for (const path of ['manifests/2', `manifests/${secret.digest}`, `blobs/${secret.layers[0].digest}`])
    expect(await as().status(path), path).toBe(401);
  expect(await as().pull('1')).toBe(image.digest);
});

test('a credential that was approved while anyone was let in has no grant once the repository is private', async () => {
  const { upstream, cache, image, as, protect } = await setUp(ALWAYS_ASK);
  await as().pull('1');
  await untilStored(cache, 'app:1', image.digest);
  // A refusal of one tag says nothing about the repository, and brings the visitor's credential into play.
  const lift = upstream.inject(({ tagOrDigest, headers }, response) => {
    return (
      tagOrDigest === 'members' && !headers.authorization && refuse(response, 401, '', { 'www-authenticate': 'Basic' })
    );
  });
  upstream.add('app:members', image);
  expect(await as(VISITOR).status('manifests/members')).toBe(200);
  lift();

  protect();
  const secret = upstream.add('app:2', randomImage());
  await as(OWNER).pull('2');
  await untilStored(cache, 'app:2', secret.digest);
  await upstream.stop();
  expect([await as(OWNER).status('manifests/2'), await as(VISITOR).status('manifests/2')]).toEqual([200, 401]);
});

test('an address that may not be dialled is refused as such through the proxy, and draws no challenge', async () => {
  const upstream = await startRegistry();
  upstream.add('app:1', randomImage());
  const inCluster = { overrides: { namedLoopback: false } };
  const proxy = await startTestProxy((await startTestCache(inCluster)).host, inCluster);
  const response = await new Puller(proxy, upstream, 'app').fetch('manifests/1');
  expect([response.status, await response.text()]).toEqual([403, expect.stringContaining('may not dial')]);
  expect(upstream.connections).toBe(0);
});

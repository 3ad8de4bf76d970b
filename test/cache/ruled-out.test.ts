/** What an administrator rules out: single images with `upstreams.deny`, and registries with `upstreams.offline`. */
import { expect, test } from 'vitest';
import { isAllowed } from '../../lib/oci/name-pattern.ts';
import { parseReference } from '../../lib/oci/reference.ts';
import { startTestCache, startTestProxy } from '../support/cache.ts';
import { randomImage } from '../support/images.ts';
import { Puller, storedIn, untilStored } from '../support/puller.ts';
import { startRegistry } from '../support/registry.ts';

const DIGEST = `sha256:${'a'.repeat(64)}`;

test.for([
  ['nginx:1.27', '1.27', false],
  ['docker.io/library/nginx:1.27', '1.27', false],
  ['index.docker.io/nginx:1.27', '1.27', false],
  [`nginx@${DIGEST}`, DIGEST, false],
  [`nginx:latest@${DIGEST}`, DIGEST, false],
  [DIGEST, DIGEST, false],
  [`nginx:latest@${DIGEST}`, 'latest', true],
  ['nginx:11.27', '1.27', true],
  ['quay.io/nginx:1.27', '1.27', true],
  ['nginx:1.27', undefined, true],
  ['latest', 'latest', true],
] as const)('with %s denied, nginx at %s is allowed: %s', ([entry, tagOrDigest, allowed]) => {
  expect(isAllowed({ allow: [], deny: [entry] }, parseReference('nginx'), tagOrDigest)).toBe(allowed);
});

const DRY_RUN = { method: 'HEAD', headers: { 'larder-dry-run': 'true' } };

async function setUp(credential?: { username: string; password: string }) {
  const [upstream, cache] = await Promise.all([startRegistry({ auth: 'bearer' }), startTestCache()]);
  if (credential) upstream.protect('app', { [credential.username]: credential.password });
  const client = new Puller(cache, upstream, 'app', credential);
  const [good, bad] = [upstream.add('app:1', randomImage()), upstream.add('app:2', randomImage())];
  await Promise.all([client.pull('1'), client.pull('2')]);
  await Promise.all([untilStored(cache, 'app:1', good.digest), untilStored(cache, 'app:2', bad.digest)]);
  /** Gives the cache and a new proxy these settings, and gives a client of that proxy. */
  const configure = async (upstreams: object) => {
    cache.configure({ upstreams });
    return new Puller(await startTestProxy(cache.host, { config: { upstreams } }), upstream, 'app', credential);
  };
  return { upstream, cache, client, good, bad, configure };
}

test.for(['tag', 'digest'])('an image that is denied by its %s is neither served nor stored again', async (by) => {
  const { upstream, cache, client, good, bad, configure } = await setUp();
  const image = `${upstream.host}/app:2`;
  const node = await configure({ deny: [by === 'tag' ? image : `${upstream.host}/app@${bad.digest}`] });
  const expectRefused = async (puller: Puller) => {
    for (const name of by === 'tag' ? ['2'] : ['2', bad.digest])
      for (const method of ['HEAD', 'GET']) expect(await puller.status(`manifests/${name}`, method)).toBe(403);
    expect(await puller.pull('1')).toBe(good.digest);
  };
  const dryRun = async () => (await client.fetch('manifests/2', DRY_RUN)).status;
  await expectRefused(client);
  expect(await dryRun()).toBe(403);
  await expectRefused(node);

  await cache.calls.remove({ image });
  expect((await cache.calls.collect({ trigger: 'demand' })).bytesFreed).toBeGreaterThan(0);
  expect(await cache.calls.fill({ image })).toMatchObject({ state: 'failed', failure: { reason: 'Forbidden' } });
  expect(await storedIn(cache)).toEqual({ 'app:1': good.digest });
  expect(await dryRun()).toBe(403);

  await cache.stop();
  await expectRefused(node);
});

test('a tag whose digest is denied follows upstream to a new image', async () => {
  const { upstream, client, bad, configure } = await setUp();
  const node = await configure({ deny: [bad.digest] });
  const fixed = upstream.add('app:2', randomImage());
  expect((await client.fetch('manifests/2', DRY_RUN)).headers.get('docker-content-digest')).toBe(fixed.digest);
  expect(await node.pull('2')).toBe(fixed.digest);
});

test.for(['public', 'private'])('an offline registry gets no request, and its %s images are served', async (kind) => {
  const credential = kind === 'private' ? { username: 'owner', password: 'secret' } : undefined;
  const { upstream, cache, good, configure } = await setUp(credential);
  upstream.add('app:3', randomImage());
  const node = await configure({ offline: ['*'] });
  expect(await node.pull('1')).toBe(good.digest);
  expect(await node.status('manifests/3')).toBeGreaterThanOrEqual(400);
  expect(upstream.requests.filter(({ tagOrDigest }) => tagOrDigest === '3')).toEqual([]);
  expect(await cache.calls.status({})).toMatchObject({
    traffic: { outagePulls: 1 },
    upstreams: [{ failure: { reason: 'Unreachable' } }],
  });

  await (await configure({})).pull('3');
});

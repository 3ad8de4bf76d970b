import { expect, onTestFinished, test } from 'vitest';
import { CacheProbe } from '../../../lib/admission/cache-probe.ts';
import { rankReplicas } from '../../../lib/control/replicas.ts';
import { parseReference } from '../../../lib/oci/reference.ts';
import { startTestCache } from '../../support/cache.ts';
import { randomImage } from '../../support/images.ts';
import { untilStored } from '../../support/puller.ts';
import { TestRegistry } from '../../support/registry.ts';

const ANN = { username: 'ann', password: 'right' };
const WRONG = { username: 'ann', password: 'wrong' };
const COLD = { served: true, digest: expect.stringMatching(/^sha256:/), startFill: expect.any(Function) };

async function start() {
  const upstream = await new TestRegistry({ auth: 'bearer' }).start();
  onTestFinished(() => upstream.stop());
  for (const name of ['public:1', 'private:1']) upstream.add(name, randomImage());
  upstream.protect('private', { ann: ANN.password });
  const cache = await startTestCache();
  const client = new CacheProbe(() => ({ addresses: [cache.host], oneOwner: false, ca: undefined }));
  onTestFinished(() => client.close());
  const probe = (name: string, ...credentials) => client.probe(parseReference(`${upstream.host}/${name}`), credentials);
  return { upstream, cache, client, probe };
}

test('tells what the real cache would serve, trying each credential', async () => {
  const { probe } = await start();
  expect(await probe('public:1')).toEqual(COLD);
  expect(await probe('public:typo')).toEqual({ served: false, status: 404 });
  expect(await probe('private:1', WRONG, ANN)).toEqual(COLD);
  expect(await probe('private:1', WRONG)).toEqual({ served: false, status: 401 });
  expect(await probe('private:1')).toEqual({ served: false, status: 401 });
});

test('forgets a yes when the replica that gave it has gone', async () => {
  const { upstream, cache } = await start();
  let addresses = [cache.host];
  const client = new CacheProbe(() => ({ addresses, oneOwner: false, ca: undefined }));
  onTestFinished(() => client.close());
  const probe = () => client.probe(parseReference(`${upstream.host}/public:1`), []);
  expect(await probe()).toEqual(COLD);
  addresses = [];
  expect(await probe()).toEqual({ served: false });
});

test('asks once for many pods, as a dry run', async () => {
  const { cache, probe } = await start();
  const seen = [];
  cache.intercept((request, response, real) => {
    seen.push([request.method, request.headers['larder-dry-run']]);
    real(request, response);
  });
  await Promise.all([1, 2, 3].map(() => probe('public:1')));
  await probe('public:1');
  expect(seen).toEqual([['HEAD', 'true']]);
});

test('starts a fill only when told to, with the credential that worked, and counts no pull', async () => {
  const { upstream, cache, probe } = await start();
  const result = await probe('private:1', WRONG, ANN);
  expect(upstream.seen('GET', 'manifest')).toEqual([]);
  result.startFill();
  await untilStored(cache, 'private:1', upstream.repository('private').tags.get('1'));
  expect(await probe('private:1', ANN)).toEqual({ served: true, digest: COLD.digest });
  expect(await cache.metrics.metrics()).not.toMatch(/^larder_cache_requests_total.* [1-9]/m);
});

test('takes silence for a no, and keeps a late response for the next pod', async () => {
  const { cache, probe } = await start();
  const gate = Promise.withResolvers<void>();
  cache.intercept((request, response, real) => void gate.promise.then(() => real(request, response)));
  expect(await probe('public:1')).toEqual({ served: false });
  cache.intercept(() => undefined);
  gate.resolve();
  await expect.poll(() => probe('public:1')).toEqual(COLD);
});

test('tells a cache that is down from a registry that is down', async () => {
  const { upstream, cache, probe } = await start();
  await upstream.stop();
  expect(await probe('public:1')).toEqual({ served: false, status: 502 });
  await cache.stop();
  expect(await probe('public:2')).toEqual({ served: false });
});

test('asks a second replica when the first is down or frozen', async () => {
  const { upstream, cache } = await start();
  const [frozen, down] = await Promise.all([startTestCache(), startTestCache()]);
  frozen.intercept(() => undefined);
  await down.stop();
  for (const broken of [frozen, down]) {
    const addresses = [cache.host, broken.host];
    const owned = Array.from({ length: 64 }, (_, index) => parseReference(`${upstream.host}/app-${index}:1`)).find(
      (reference) => rankReplicas({ addresses, oneOwner: false }, reference)[0] === broken.host,
    );
    upstream.add(`${owned.repository}:1`, randomImage());
    const client = new CacheProbe(() => ({ addresses, oneOwner: false, ca: undefined }));
    onTestFinished(() => client.close());
    expect(await client.probe(owned, [])).toEqual(COLD);
  }
});

test('has no registry asked about a reserved name', async () => {
  const { cache, client } = await start();
  expect(await client.probe(parseReference('larder.invalid/probe:1'), [])).toEqual({ served: false, status: 404 });
  expect(cache.log()).not.toContain('larder.invalid');
});

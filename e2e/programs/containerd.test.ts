/** Whenever containerd's own client completes a pull from a registry, it gets the same digest through Larder. */
import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { startTestCache, startTestProxy } from '../../test/support/cache.ts';
import { HOST_PLATFORM, randomImage, randomIndex } from '../../test/support/images.ts';
import { untilStored } from '../../test/support/puller.ts';
import { type Fault, refuse, startRegistry, type TestRegistry } from '../../test/support/registry.ts';
import { startContainerd } from '../support/containerd.ts';

const OWNER = { username: 'owner', password: 'secret' };

/** A fault for the first `times` requests that `applies` selects. */
function atFirst(times: number, applies: (seen) => boolean, status: number): Fault {
  let left = times;
  return (seen, response) => applies(seen) && left-- > 0 && refuse(response, status);
}

const isManifest = ({ kind }) => kind === 'manifest';

/** Each makes a new fault, so that the direct pull and the pull through Larder meet the same one. */
const QUIRKS: Record<string, (registry: TestRegistry) => Fault> = {
  'no anonymous quota': (registry) => (seen, response) =>
    isManifest(seen) && registry.hasAnonymousToken(seen) && refuse(response, 429),
  'no anonymous quota for GET': (registry) => (seen, response) =>
    isManifest(seen) && seen.method === 'GET' && registry.hasAnonymousToken(seen) && refuse(response, 429),
  'hides private names': (registry) => (seen, response) =>
    !!registry.repositories.get(seen.repository)?.users && registry.hasAnonymousToken(seen) && refuse(response, 404),
  'brief 429s': () => atFirst(2, isManifest, 429),
  'a 429 for a blob': () => atFirst(1, ({ kind }) => kind === 'blob', 429),
  'one 503': () => atFirst(1, isManifest, 503),
  'refuses HEAD of a blob':
    () =>
    ({ kind, method }, response) =>
      kind === 'blob' && method === 'HEAD' && refuse(response, 401),
  'takes no HEAD of a manifest': () => (seen, response) =>
    isManifest(seen) && seen.method === 'HEAD' && refuse(response, 405),
  'sends no digest': () => (_, response) => {
    const writeHead = response.writeHead.bind(response);
    response.writeHead = (status, { 'docker-content-digest': _digest, ...headers }: any = {}) =>
      writeHead(status, headers);
  },
  'answers an old token with another realm': (registry) => {
    const old = new Set(
      registry.requests.map(({ headers }) => headers.authorization).filter((it) => it?.startsWith('Bearer')),
    );
    const otherRealm = { 'www-authenticate': `Bearer realm="${registry.url}/other-realm",service="other"` };
    return ({ headers, url }, response) =>
      (old.has(headers.authorization) || url.pathname === '/other-realm') &&
      refuse(response, 401, 'UNAUTHORIZED', otherRealm);
  },
};

const round = fc.record({
  quirks: fc.subarray(Object.keys(QUIRKS), { maxLength: 3 }),
  isPrivate: fc.boolean(),
  hasCredential: fc.constantFrom(true, true, false),
});
const scenario = fc.record({
  auth: fc.constantFrom<'basic' | 'bearer'>('bearer', 'bearer', 'basic'),
  front: fc.constantFrom('cache', 'proxy'),
  rounds: fc.array(round, { minLength: 3, maxLength: 3 }),
});

test('over random quirks of a registry whose tag keeps moving', { timeout: 600_000 }, async () => {
  const pull = await startContainerd();
  let completed = 0;
  const property = fc.asyncProperty(scenario, async ({ auth, front, rounds }) => {
    const upstream = await startRegistry({ auth });
    const cache = await startTestCache({ config: { cache: { freshFor: '0s' } } });
    const { host } = front === 'cache' ? cache : await startTestProxy(cache.host);
    for (const { quirks, isPrivate, hasCredential } of rounds) {
      upstream.add('app:1', isPrivate ? randomImage() : randomIndex([HOST_PLATFORM]));
      upstream.protect('app', isPrivate ? { [OWNER.username]: OWNER.password } : undefined);
      const pullWithQuirks = async (image: string, then?: (result: unknown) => Promise<void>) => {
        const lifts = quirks.map((quirk) => upstream.inject(QUIRKS[quirk](upstream)));
        const result = await pull(image, hasCredential ? OWNER : undefined);
        await then?.(result);
        for (const lift of lifts) lift();
        return result;
      };
      const direct = await pullWithQuirks(`${upstream.host}/app:1`);
      await pullWithQuirks(`${host}/${upstream.host.replace(':', '_')}/app:1`, async (through) => {
        if (direct instanceof Error) return;
        expect(through, JSON.stringify({ quirks, isPrivate, hasCredential })).toBe(direct);
        await untilStored(cache, 'app:1', direct);
        completed++;
      });
    }
    await cache.stop();
  });
  const numRuns = Number(process.env.RUNS ?? 12);
  await fc.assert(property, { numRuns, endOnFailure: true });
  expect(completed).toBeGreaterThan(numRuns);
});

test('a pod with no credential is told that its tag does not exist, and gets a deleted public image', async () => {
  const pull = await startContainerd();
  const upstream = await startRegistry({ auth: 'bearer' });
  const cache = await startTestCache({ config: { cache: { freshFor: '0s' } } });
  const repository = `${(await startTestProxy(cache.host)).host}/${upstream.host.replace(':', '_')}/app`;
  const { digest } = upstream.add('app:1', randomImage());
  expect(String(await pull(`${repository}:typo`))).toContain('not found');
  expect(await pull(`${repository}:1`)).toBe(digest);
  await untilStored(cache, 'app:1', digest);
  upstream.protect('app', {});
  expect(await pull(`${repository}:1`)).toBe(digest);
});

/** With a healthy upstream, a pull by tag gets what a direct pull would. The settings are the defaults. */
import { setTimeout } from 'node:timers/promises';
import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { startTestCache, startTestProxy } from '../support/cache.ts';
import { randomImage } from '../support/images.ts';
import { Puller, untilStored } from '../support/puller.ts';
import { type Fault, isAttachmentLookup, refuse, startRegistry } from '../support/registry.ts';

const OWNER = { username: 'owner', password: 'secret' };

async function setUp(credential?: typeof OWNER, config = {}) {
  const upstream = await startRegistry({ auth: 'bearer' });
  const cache = await startTestCache({ config });
  const client = new Puller(await startTestProxy(cache.host), upstream, 'app', credential);
  const first = upstream.add('app:1', randomImage());
  if (credential) upstream.protect('app', { [credential.username]: credential.password });
  await client.pull('1');
  await untilStored(cache, 'app:1', first.digest);
  return { upstream, cache, client, first };
}

/** Answers a HEAD of the tag as the registry is when it arrives, but only once `released` has resolved. */
function delayHeads(upstream, released: () => Promise<unknown>) {
  return upstream.inject((seen, response) => {
    if (seen.method !== 'HEAD' || seen.tagOrDigest !== '1') return false;
    const end = response.end.bind(response);
    response.end = (...args) => void released().then(() => end(...args));
    return false;
  });
}

test.for(['public', 'private'])(
  'each pull of a moving %s tag gets a digest that it had during the pull',
  async (kind) => {
    const { upstream, cache, client, first } = await setUp(kind === 'private' ? OWNER : undefined);
    const history = [first];
    let delays = [0];
    upstream.inject(() => setTimeout(delays[upstream.requests.length % delays.length]));
    // The answer to a HEAD is on its way until the next step `answer`, so pushes and pulls overtake it on any machine.
    let answer = Promise.withResolvers<void>();
    delayHeads(upstream, () => answer.promise);
    let onHead = () => {};
    cache.intercept((request, response, real) => {
      real(request, response);
      if (request.method === 'HEAD') onHead();
    });

    const pull = async () => {
      const from = history.length - 1;
      const digest = await client.pull('1');
      expect(history.slice(from).map((image) => image.digest)).toContain(digest);
    };
    const run = async (speeds: number[], steps: string[]) => {
      delays = speeds;
      const pulls: Promise<void>[] = [];
      for (const step of steps) {
        if (step === 'answer') answer.resolve();
        if (step === 'answer' || pulls.length === 0) answer = Promise.withResolvers();
        if (step === 'push') history.push(upstream.add('app:1', randomImage()));
        if (step === 'rollBack') history.push(upstream.add('app:1', history.at(-2) ?? first));
        if (step !== 'pull') continue;
        await new Promise<void>((resolve) => {
          onHead = resolve;
          pulls.push(pull());
        });
        await setTimeout(10);
      }
      answer.resolve();
      await Promise.all(pulls);
    };
    const speeds = fc.array(fc.constantFrom(0, 0, 5, 30), { minLength: 1, maxLength: 5 });
    const step = fc.constantFrom('pull', 'pull', 'pull', 'push', 'rollBack', 'answer');
    const property = fc.asyncProperty(speeds, fc.array(step, { minLength: 20, maxLength: 25 }), run);
    await fc.assert(property, { numRuns: Number(process.env.RUNS ?? 4), endOnFailure: true });
  },
);

test('a registry that takes over a second for each request is waited for', async () => {
  const { upstream, client } = await setUp();
  upstream.inject((seen) => !isAttachmentLookup(seen) && setTimeout(1100));
  const next = upstream.add('app:1', randomImage());
  expect(await client.resolve('1')).toBe(next.digest);
});

test('requests that come while a HEAD is under way share the next one', async () => {
  const { upstream, cache, first } = await setUp();
  const client = new Puller(cache, upstream, 'app');
  const heads = () => upstream.seen('HEAD', 'manifest', '1').length;
  const before = heads();
  const { promise: released, resolve: release } = Promise.withResolvers<void>();
  delayHeads(upstream, () => released);
  const early = client.resolve('1');
  await expect.poll(heads).toBe(before + 1);

  const next = upstream.add('app:1', randomImage());
  let arrived = 0;
  cache.intercept((request, response, real) => {
    real(request, response);
    if (++arrived === 20) setImmediate(() => release());
  });
  const late = await Promise.all(Array.from({ length: 20 }, () => client.resolve('1')));
  expect([await early, new Set(late), heads() - before]).toEqual([first.digest, new Set([next.digest]), 2]);
});

test('an image whose layers could not be had is given as soon as they can', async () => {
  const { upstream, client, first } = await setUp();
  const next = upstream.add('app:1', randomImage());
  const heal = upstream.inject(({ kind }, response) => kind === 'blob' && refuse(response, 404));
  await expect.poll(() => client.resolve('1')).toBe(first.digest);
  heal();
  expect(await client.resolve('1')).toBe(next.digest);
});

test('a slow registry that fails other requests is still waited for', async () => {
  const { upstream, client } = await setUp();
  upstream.inject(({ tagOrDigest }, response) => (tagOrDigest === 'broken' ? refuse(response, 502) : setTimeout(200)));
  for (let n = 0; n < 3; n++) await client.status('manifests/broken');
  const next = upstream.add('app:1', randomImage());
  expect(await client.resolve('1')).toBe(next.digest);
});

test.for<[string, Fault]>([
  ['hung', () => true],
  ['given 503', (_, response) => refuse(response, 503)],
  ['reset its connections', (_, response) => !!response.destroy()],
])('the first pull after a registry has %s gets the new image', async ([, fault]) => {
  const { upstream, client, first } = await setUp(undefined, { cache: { staleAfter: '1s' } });
  // The registry is far away, so it never answers in the time that a trial gets.
  upstream.inject((seen) => seen.tagOrDigest === '1' && setTimeout(150));
  await client.resolve('1');
  const heal = upstream.inject((seen, response) => seen.tagOrDigest === '1' && fault(seen, response));
  for (let n = 0; n < 3; n++) expect(await client.resolve('1')).toBe(first.digest);
  heal();
  const next = upstream.add('app:1', randomImage());
  expect(await client.resolve('1')).toBe(next.digest);
});

test('the waits for a tag and for its new manifest together last no longer than cache.staleAfter', async () => {
  const { upstream, client, first } = await setUp(undefined, { cache: { staleAfter: '1500ms' } });
  upstream.add('app:1', randomImage());
  upstream.inject(({ method }) => method === 'GET' || setTimeout(1300));
  const started = performance.now();
  expect(await client.resolve('1')).toBe(first.digest);
  expect(performance.now() - started).toBeLessThan(2700);
});

/** Access at sizes and delays that take too long for test/cache. The settings are the defaults. */
import { setTimeout } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { startTestCache, startTestProxy } from '../../test/support/cache.ts';
import { randomImage } from '../../test/support/images.ts';
import { Puller, untilStored } from '../../test/support/puller.ts';
import { isAttachmentLookup, startRegistry } from '../../test/support/registry.ts';

test('100 credentials all get a grant, and all pull at once after a restart with the registry gone', async () => {
  const upstream = await startRegistry();
  const cache = await startTestCache();
  const robots = Array.from({ length: 100 }, (_, n) => ({ username: `robot-${n}`, password: `${n}` }));
  const { digest } = upstream.add('app:1', randomImage());
  upstream.protect('app', Object.fromEntries(robots.map(({ username, password }) => [username, password])));
  const pullAll = async () => {
    const proxy = await startTestProxy(cache.host);
    return Promise.all(robots.map((it) => new Puller(proxy, upstream, 'app', it).pull('1').catch(String)));
  };
  expect(await pullAll()).toEqual(Array(100).fill(digest));
  await untilStored(cache, 'app:1', digest);

  await upstream.stop();
  await cache.restart();
  const guesses = robots.map(({ username }) =>
    new Puller(cache, upstream, 'app', { username, password: 'guess' }).status('manifests/1'),
  );
  expect(await pullAll()).toEqual(Array(100).fill(digest));
  // Whether guesses reach the limit depends on how fast this machine hashes them.
  expect((await Promise.all(guesses)).filter((status) => status !== 401 && status !== 429)).toEqual([]);
});

test.for(['cache', 'proxy'])('a registry that takes 10 s for each manifest is waited for by the %s', async (server) => {
  const upstream = await startRegistry({ auth: 'bearer' });
  const cache = await startTestCache();
  const client = new Puller(server === 'cache' ? cache : await startTestProxy(cache.host), upstream, 'app');
  const { digest } = upstream.add('app:1', randomImage());
  await client.pull('1');
  await untilStored(cache, 'app:1', digest);
  upstream.inject((seen) => seen.kind === 'manifest' && !isAttachmentLookup(seen) && setTimeout(10_000));
  const next = upstream.add('app:1', randomImage());
  expect(await client.resolve('1')).toBe(next.digest);
});

test.for([undefined, { username: 'owner', password: 'secret' }])(
  'when a registry hangs just after a restart, %o gets the stored image before containerd gives up',
  async (credential) => {
    const upstream = await startRegistry({ auth: 'bearer' });
    const cache = await startTestCache();
    const client = new Puller(await startTestProxy(cache.host), upstream, 'app', credential);
    const { digest } = upstream.add('app:1', randomImage());
    if (credential) upstream.protect('app', { owner: 'secret' });
    await client.pull('1');
    await untilStored(cache, 'app:1', digest);
    await cache.restart();
    upstream.inject(() => true);
    for (const limitMs of [30_000, 5000]) {
      const started = performance.now();
      expect(await client.resolve('1')).toBe(digest);
      expect(performance.now() - started).toBeLessThan(limitMs);
    }
  },
);

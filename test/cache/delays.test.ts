/** What a pull may wait for. The bounds are wide enough for a busy machine, and still tell one timer from another. */
import { expect, test } from 'vitest';
import { startTestCache, startTestProxy } from '../support/cache.ts';
import { randomImage } from '../support/images.ts';
import { Puller, untilStored } from '../support/puller.ts';
import { startRegistry } from '../support/registry.ts';

async function setUp() {
  const upstream = await startRegistry({ auth: 'bearer' });
  const cache = await startTestCache({ config: { cache: { staleAfter: '2s' } } });
  const client = new Puller(await startTestProxy(cache.host), upstream, 'app');
  const { digest } = upstream.add('app:1', randomImage());
  const coldMs = await timePull();
  await untilStored(cache, 'app:1', digest);

  /** Milliseconds. */
  async function timePull(tag = '1') {
    const started = performance.now();
    await client.pull(tag);
    return performance.now() - started;
  }
  async function quickestOf(tags: string[]) {
    const times: number[] = [];
    for (const tag of tags) times.push(await timePull(tag));
    return Math.min(...times);
  }
  return { upstream, cache, coldMs, timePull, quickestOf };
}

test('a miss waits for no timer', async () => {
  const { upstream, quickestOf } = await setUp();
  const tags = ['a', 'b', 'c', 'd', 'e'];
  for (const tag of tags) upstream.add(`app:${tag}`, randomImage());
  expect(await quickestOf(tags)).toBeLessThan(500);
});

test('an upstream that hangs costs the first pull cache.staleAfter, and later ones about what it usually takes', async () => {
  const { upstream, coldMs, timePull, quickestOf } = await setUp();
  upstream.inject(() => true);
  expect(await timePull()).toBeLessThan(3500);
  expect(await quickestOf(['1', '1', '1'])).toBeLessThan(100 + 1.5 * coldMs + 400);
});

test('a cache that is frozen costs the first pull about a second, and later ones nothing', async () => {
  const { cache, timePull, quickestOf } = await setUp();
  cache.intercept(() => undefined);
  expect(await timePull()).toBeLessThan(2500);
  expect(await quickestOf(['1', '1', '1'])).toBeLessThan(500);
});

import { expect, test } from 'vitest';
import { startTestCache } from '../support/cache.ts';
import { randomImage } from '../support/images.ts';
import { Puller } from '../support/puller.ts';
import { startRegistry } from '../support/registry.ts';

test('the status lists a registry only once it has answered or failed', async () => {
  const [upstream, cache] = [await startRegistry(), await startTestCache()];
  upstream.add('app:1', randomImage());
  const answer = Promise.withResolvers<void>();
  upstream.inject(() => answer.promise);
  const pulling = new Puller(cache, upstream, 'app').pull('1');
  await expect.poll(() => upstream.requests.length).toBeGreaterThan(0);
  expect((await cache.calls.status({})).upstreams.filter(({ failure }) => !failure)).toEqual([]);
  answer.resolve();
  await pulling;
  expect((await cache.calls.status({})).upstreams).toMatchObject([{ registry: upstream.host, failure: undefined }]);
});

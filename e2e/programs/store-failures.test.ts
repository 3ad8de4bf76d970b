/** A 500 from Distribution, which is how it reports both a failure of its storage and a manifest that it cannot parse. */
import { readFileSync, writeFileSync } from 'node:fs';
import { request as forward } from 'node:http';
import { expect, onTestFinished, test } from 'vitest';
import { DistributionStore } from '../../cache/store/distribution.ts';
import { filesBelow } from '../../cache/store/files.ts';
import { startTestCache } from '../../test/support/cache.ts';
import { serve } from '../../test/support/http.ts';
import { randomImage } from '../../test/support/images.ts';
import { Puller, storedIn } from '../../test/support/puller.ts';
import { refuse, startRegistry } from '../../test/support/registry.ts';
import { Distribution } from '../support/distribution.ts';

const OWNER = { username: 'owner', password: 'secret' };

async function setUp() {
  const distribution = await Distribution.start();
  onTestFinished(() => distribution.close());
  const front = { failing: undefined as RegExp | undefined, writes: 0 };
  const { url } = await serve((request, response) => {
    const { method, headers } = request;
    if (method !== 'GET' && method !== 'HEAD') front.writes++;
    else if (front.failing?.test(request.url!)) return refuse(response, 500);
    const inner = forward(distribution.url + request.url, { method, headers }, (answer) =>
      answer.pipe(response.writeHead(answer.statusCode!, answer.headers)),
    );
    return request.pipe(inner.on('error', () => response.destroy()));
  });
  const upstream = await startRegistry();
  const images = { 'open:1': upstream.add('open:1', randomImage()), 'own:1': upstream.add('own:1', randomImage()) };
  upstream.protect('own', { [OWNER.username]: OWNER.password });
  const cache = await startTestCache({
    openStore: async () => new DistributionStore({ url, storage: await distribution.openStorage() }),
  });
  for (const name of Object.keys(images))
    await cache.calls.fill({ image: `${upstream.host}/${name}`, logins: [OWNER] });
  await Promise.all([cache.stop(), upstream.stop()]);
  return { distribution, front, upstream, cache, images };
}

test.for([
  ['every blob', /\/blobs\//],
  ["the records' blobs", /larder__state\/\w{64}\/blobs\//],
  ["the records' manifests", /larder__state\/\w{64}\/manifests\//],
] as const)('a spell of 500s for %s at the start shows in status, and takes no access away', async ([, paths]) => {
  const { front, upstream, cache, images } = await setUp();
  Object.assign(front, { failing: paths, writes: 0 });
  const next = await cache.restart();
  expect((await next.calls.status({})).store.failure).toMatchObject({ reason: 'StoreUnavailable' });
  expect(front.writes).toBe(0);

  front.failing = undefined;
  await expect.poll(() => storedIn(next).then(Object.keys, () => [])).toHaveLength(2);
  expect(await new Puller(next, upstream, 'open').pull('1')).toBe(images['open:1'].digest);
  expect(await new Puller(next, upstream, 'own', OWNER).pull('1')).toBe(images['own:1'].digest);
  expect((await next.calls.status({})).store).toMatchObject({ failure: undefined, rebuiltRecords: 0 });
});

test('a record whose manifest Distribution has read and cannot parse is rebuilt', async () => {
  const { distribution, cache } = await setUp();
  const files = [...(await filesBelow(distribution.storage)).keys()];
  const record = files.find((file) => readFileSync(file, 'utf8').includes('"repository":"own"'))!;
  const hex = record.split('/').at(-2)!;
  writeFileSync(files.find((file) => file.endsWith('/data') && readFileSync(file, 'utf8').includes(hex))!, '{"schema');
  const next = await cache.restart();
  await expect
    .poll(async () => (await next.calls.status({})).store)
    .toMatchObject({ failure: undefined, rebuiltRecords: 1 });
  expect(Object.keys(await storedIn(next))).toHaveLength(2);
});

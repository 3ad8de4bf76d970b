import { setTimeout } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { EmbeddedStore } from '../../cache/store/embedded.ts';
import type { Store } from '../../cache/store/store.ts';
import { ControlClient } from '../../lib/control/client.ts';
import { rankReplicas } from '../../lib/control/replicas.ts';
import { parseReference } from '../../lib/oci/reference.ts';
import { CacheStore } from '../../mirror/cache-store.ts';
import { startTestCache, TOKEN } from '../support/cache.ts';
import { scratchDirectory } from '../support/directory.ts';
import { randomImage } from '../support/images.ts';
import { Puller, storedIn, untilStored } from '../support/puller.ts';
import { startRegistry } from '../support/registry.ts';

const BOTH = { addresses: ['a:1', 'b:1'], oneOwner: false };

/** Replicas on one store. They have fixed names, which `via` leads to their ports. */
async function setUp({ pauseMs }: { pauseMs?: number } = {}) {
  const store = await EmbeddedStore.open(scratchDirectory());
  onTestFinished(() => store.close());
  const via = new Map<string, string>();
  const client = new ControlClient({ address: '', via, token: TOKEN });
  onTestFinished(() => client.close());

  /** `changes` replaces methods of the store, for this replica alone. */
  async function start(self: string, changes: Partial<Store> = {}, list = async () => [...via.keys()]) {
    const own = new Proxy({ close: async () => {}, ...changes } as Store, {
      get: (target, key) => target[key] ?? store[key]?.bind?.(store) ?? store[key],
    });
    const cache = await startTestCache({ openStore: async () => own, peerOptions: { self, list, client, pauseMs } });
    via.set(self, cache.host);
    return cache;
  }

  /** A sweep that waits until it is let go, or aborted. */
  function heldSweep() {
    const [reached, opened] = [Promise.withResolvers<void>(), Promise.withResolvers<void>()];
    const sweep: Store['sweep'] = async (records, signal) => {
      reached.resolve();
      signal.addEventListener('abort', () => opened.reject(signal.reason));
      await opened.promise;
      return store.sweep(records, signal);
    };
    return { sweep, reached: reached.promise, open: opened.resolve };
  }
  return { store, via, start, heldSweep, upstream: await startRegistry() };
}

/** Pulls a cold image, and says whether the replica went on to store it by the time of a second pull. */
async function stores(cache, upstream, tag: string) {
  const image = upstream.add(`cold:${tag}`, randomImage());
  const puller = new Puller(cache, upstream, 'cold');
  await puller.pull(tag);
  await puller.pull(tag);
  return {
    image,
    now:
      (await cache.store.sizeOf(parseReference(`${upstream.host}/cold`), 'blob', image.layers[0].digest)) !== undefined,
  };
}

test('a collection keeps the layers of a fill that another replica has under way', async () => {
  const { start, upstream, store } = await setUp();
  const [a, b] = [await start('a:1'), await start('b:1')];
  const image = upstream.add('app:1', randomImage({ layers: [1000, 1000] }));
  const [early, late] = image.layers;
  const gate = Promise.withResolvers<void>();
  upstream.inject(({ tagOrDigest }) => tagOrDigest === late.digest && gate.promise);
  const name = `${upstream.host}/app:1`;
  const filling = b.calls.fill({ image: name });
  await expect.poll(() => store.sizeOf(parseReference(name), 'blob', early.digest)).toBe(1000);

  expect((await a.calls.collect({ trigger: 'demand' })).error).toBeUndefined();
  gate.resolve();
  expect((await filling).state).toBe('stored');
  expect(upstream.seen('GET', 'blob', early.digest)).toHaveLength(1);
});

test('after a collection the other replica knows what went, and can store it again', async () => {
  const { start, upstream } = await setUp();
  const [a, b] = [await start('a:1'), await start('b:1')];
  const image = upstream.add('app:1', randomImage());
  await b.calls.fill({ image: `${upstream.host}/app:1` });
  a.configure({ cache: { expireAfter: '1ms' } });
  expect((await a.calls.collect({ trigger: 'demand' })).bytesFreed).toBeGreaterThan(0);
  expect(await storedIn(b)).toEqual({});
  await new Puller(b, upstream, 'app').pull('1');
  await untilStored(b, 'app:1', image.digest);
  expect(b.log()).not.toContain('lost');
});

test('a replica that DNS does not list yet is paused too', async () => {
  const { start, heldSweep, upstream } = await setUp();
  const { sweep, reached, open } = heldSweep();
  const a = await start('a:1', { sweep }, async () => ['a:1']);
  const b = await start('b:1');
  const collection = a.calls.collect({ trigger: 'demand' });
  await reached;
  expect((await b.calls.collect({ trigger: 'demand' })).error).toBe('another replica is collecting');
  const { image, now } = await stores(b, upstream, '1');
  expect(now).toBe(false);
  open();
  expect((await collection).error).toBeUndefined();
  await untilStored(b, 'cold:1', image.digest);
});

test('a collector that gives up does not end the pause of one that goes on', async () => {
  const { start } = await setUp();
  const { calls } = await start('c:1');
  for (const by of ['a:1', 'b:1']) await calls.pause({ by, forMs: 60_000 });
  await calls.pause({ by: 'a:1', forMs: 0 });
  const refused = calls.collect({ trigger: 'demand' });
  const renewal = setInterval(() => void calls.pause({ by: 'b:1', forMs: 60_000 }), 20);
  expect((await refused.finally(() => clearInterval(renewal))).error).toBe('another replica is collecting');
});

test('a collection waits for the pause of a collector that has died to lapse', async () => {
  const { start } = await setUp();
  const { calls } = await start('b:1');
  await calls.pause({ by: 'a:1', forMs: 500 });
  expect((await calls.collect({ trigger: 'demand' })).error).toBeUndefined();
});

test("with upstream down, a replica serves and lists a dead one's images, although its store is slow", async () => {
  const { start, upstream, store, via } = await setUp();
  const statRecord = (key) => setTimeout(1500).then(() => store.statRecord(key));
  const [a, b] = [await start('a:1'), await start('b:1', { statRecord })];
  const control = new ControlClient({ address: '', replicas: BOTH, via, token: TOKEN });
  onTestFinished(() => control.close());
  await control.call('images', {});
  const image = upstream.add('app:1', randomImage());
  upstream.add('other:1', image);
  for (const name of ['app', 'other']) await a.calls.fill({ image: `${upstream.host}/${name}:1` });
  await Promise.all([a.stop(), upstream.stop()]);

  expect(await new Puller(b, upstream, 'app').pull('1')).toBe(image.digest);
  expect((await control.call('images', {})).images).toHaveLength(2);
});

test('a collector that cannot renew the pause stops before it lapses', async () => {
  const { start, heldSweep, via } = await setUp({ pauseMs: 5000 });
  const { sweep, reached } = heldSweep();
  const dns = Promise.withResolvers<void>();
  let hanging = false;
  const list = async () => (hanging ? dns.promise.then(() => [...via.keys()]) : [...via.keys()]);
  let stopped = false;
  const a = await start(
    'a:1',
    { sweep: (records, signal) => sweep(records, signal).finally(() => (stopped = true)) },
    list,
  );
  await start('b:1');
  const collection = a.calls.collect({ trigger: 'demand' });
  await reached;
  hanging = true;
  await expect.poll(() => stopped, { timeout: 30_000 }).toBe(true);
  dns.resolve();
  expect((await collection).error).toContain('not renewed in time');
});

test('a record that seems absent for a moment is not overwritten', async () => {
  const { start, upstream, store } = await setUp();
  let blinks = 0;
  const absent = { journal: [], version: undefined };
  const a = await start('a:1', { statRecord: async (key) => (blinks-- > 0 ? absent : store.statRecord(key)) });
  for (const tag of ['1', '2']) {
    upstream.add(`app:${tag}`, randomImage());
    await a.calls.fill({ image: `${upstream.host}/app:${tag}` });
  }
  blinks = 1;
  await a.calls.remove({ image: `${upstream.host}/app:2` });
  await a.stop();
  const b = await start('b:1');
  expect(Object.keys(await storedIn(b))).toEqual(['app:1']);
  expect(b.log()).not.toContain('rebuilt');
});

test('two replicas that write one record at once keep both tags', async () => {
  const { start, upstream, store } = await setUp();
  const writeRecord = (key, part, bytes) => setTimeout(100).then(() => store.writeRecord(key, part, bytes));
  // Neither knows of the other, as when each believes that it owns the repository.
  const replicas = await Promise.all(['a:1', 'b:1'].map((self) => start(self, { writeRecord }, async () => [self])));
  const expected = Object.fromEntries(
    ['app:0', 'app:1'].map((name) => [name, upstream.add(name, randomImage()).digest]),
  );
  await Promise.all(replicas.map(async (cache, tag) => cache.calls.fill({ image: `${upstream.host}/app:${tag}` })));
  const later = await start('c:1');
  expect(await storedIn(later)).toEqual(expected);
  expect(later.log()).not.toContain('rebuilt');
});

test('a replica learns what another has stored without reading every record', async () => {
  const { start, upstream, store } = await setUp();
  let listings = 0;
  const a = await start('a:1');
  const b = await start('b:1', { listRecords: () => (listings++, store.listRecords()) });
  const image = upstream.add('app:1', randomImage());
  await a.calls.fill({ image: `${upstream.host}/app:1` });
  await untilStored(b, 'app:1', image.digest);
  expect(listings).toBe(1);
});

test('a silent replica fails a collection without pausing the others, and the collection is tried again', async () => {
  const { start, upstream } = await setUp();
  const [a, b, silent] = [await start('a:1'), await start('b:1'), await start('c:1')];
  const calls: string[] = [];
  b.intercept((request, response, real) => (calls.push(request.url), real(request, response)));
  silent.intercept(() => undefined);
  const collection = a.calls.collect({ trigger: 'demand' });
  upstream.add('app:1', randomImage());
  expect(await a.calls.fill({ image: `${upstream.host}/app:1` })).toMatchObject({ state: 'stored' });
  expect((await collection).error).toContain('c:1');
  expect(calls).not.toContain('/control/pause');

  silent.intercept();
  await expect.poll(async () => (await a.calls.status({})).store.lastCollection?.error).toBeUndefined();
});

test('the list of images gives only the images that have changed', async () => {
  const { start, upstream, via, store } = await setUp();
  const [, b] = [await start('a:1'), await start('b:1')];
  const control = new ControlClient({ address: '', replicas: BOTH, via, token: TOKEN });
  onTestFinished(() => control.close());
  const [old, fresh, damaged] = ['old', 'new', 'damaged'].map((tag) => `${upstream.host}/app:${tag}`);
  const [, , { layers }] = ['old', 'new', 'damaged'].map((tag) => upstream.add(`app:${tag}`, randomImage()));
  for (const image of [old, damaged]) await control.call('fill', { image });
  const first = await control.call('images', {});
  expect(first).toMatchObject({ images: [{ image: old }, { image: damaged }], changed: undefined });

  await control.call('fill', { image: fresh });
  const second = await control.call('images', { since: first.revision });
  expect(second).toMatchObject({ images: [{ image: fresh }], changed: [fresh] });
  await control.call('remove', { image: fresh });
  const third = await control.call('images', { since: second.revision });
  expect(third).toMatchObject({ images: [], changed: [fresh] });

  await store.discard(layers[0].digest);
  await control.call('verify', { start: true, repair: true });
  await expect
    .poll(() => control.call('images', { since: third.revision }), { timeout: 30_000 })
    .toMatchObject({ images: [], changed: [damaged] });

  await b.stop();
  expect(await control.call('images', { since: third.revision })).toHaveProperty('changed', undefined);
});

test('a replica that cannot list its images does not make the others read every record at each poll', async () => {
  const { start, upstream, via, store } = await setUp();
  let listings = 0;
  const listRecords = () => {
    listings++;
    return store.listRecords();
  };
  await start('b:1', { listRecords: () => Promise.reject(new Error('the listing fails')) });
  const a = await start('a:1', { listRecords });
  const control = new ControlClient({ address: '', replicas: BOTH, via, token: TOKEN });
  onTestFinished(() => control.close());
  upstream.add('app:1', randomImage());
  await a.calls.fill({ image: `${upstream.host}/app:1` });
  await control.call('images', {});

  listings = 0;
  for (let poll = 0; poll < 3; poll++) expect((await control.call('images', {})).images).toHaveLength(1);
  expect(listings).toBe(0);
});

test.for(['one after the other', 'together'])('replicas that leave %s lose no image', async (order) => {
  const { start, upstream } = await setUp();
  const replicas = [await start('a:1'), await start('b:1')];
  const images = ['a', 'b'].map((name) => `${upstream.host}/${name}:1`);
  for (const [index, replica] of replicas.entries()) {
    upstream.add(`${'ab'[index]}:1`, randomImage());
    await replica.calls.fill({ image: images[index] });
  }

  if (order === 'together') await Promise.all(replicas.map((replica) => replica.leave()));
  else {
    await replicas[1].leave().then(replicas[1].stop);
    await replicas[0].leave();
  }
  expect((await (await start('c:1')).calls.images({})).images).toHaveLength(2);
});

test('two replicas that meet a private repository at once both let its owner in', async () => {
  const { start, upstream } = await setUp();
  const replicas = [await start('a:1'), await start('b:1')];
  const image = upstream.add('app:1', randomImage());
  upstream.protect('app', { owner: 'secret' });
  const pulls = replicas.map((cache) => new Puller(cache, upstream, 'app', { username: 'owner', password: 'secret' }));
  expect(await Promise.all(pulls.map((puller) => puller.pull('1')))).toEqual([image.digest, image.digest]);
  for (const cache of replicas) await untilStored(cache, 'app:1', image.digest);
  await upstream.stop();
  expect(await Promise.all(pulls.map((puller) => puller.pull('1')))).toEqual([image.digest, image.digest]);
});

test("through tunnels, a repository's owner is the one that the nodes use", () => {
  const replicas = { addresses: ['10.0.0.1:7443', '10.0.0.2:7443'], oneOwner: false };
  const via = new Map(replicas.addresses.map((address, index) => [address, `127.0.0.1:${index + 1}`]));
  using cache = new CacheStore({ replicas, via, ca: undefined, token: TOKEN });
  for (const repository of 'abcdefghijkl') {
    const name = { registry: 'example.test', repository };
    expect(cache.repository(name).name.registry).toBe(via.get(rankReplicas(replicas, name)[0]));
  }
});

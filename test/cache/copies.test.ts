import { describe, expect, test } from 'vitest';
import { EmbeddedStore } from '../../cache/store/embedded.ts';
import { StoreError } from '../../cache/store/store.ts';
import { TOKEN_HEADER } from '../../lib/control/api.ts';
import { rankReplicas } from '../../lib/control/replicas.ts';
import { parseReference } from '../../lib/oci/reference.ts';
import { startTestCache, startTestProxy } from '../support/cache.ts';
import { serve } from '../support/http.ts';
import { randomBlob, randomImage, randomIndex } from '../support/images.ts';
import { Puller, storedIn, untilStored } from '../support/puller.ts';
import { startRegistry } from '../support/registry.ts';
import { readRecordParts } from './faulty-store.ts';
import { copiesIn, Fleet } from './fleet.ts';

const OWNER = { username: 'owner', password: 'secret' };

/** A replica with a public and a private image. */
async function setUp(start = (fleet: Fleet) => fleet.startReady()) {
  const [fleet, upstream] = [new Fleet(), await startRegistry()];
  const images = {
    app: upstream.add('app:1', randomIndex([randomImage()])),
    own: upstream.add('own:1', randomImage()),
  };
  upstream.protect('own', { owner: OWNER.password });
  const first = await start(fleet);
  const fill = (cache, name: string) =>
    cache.calls.fill({ image: `${upstream.host}/${name}`, logins: [OWNER], refresh: true });
  for (const name of ['app:1', 'own:1']) await fill(first, name);
  const keep = (cache, ...names: string[]) =>
    cache.calls.needs({ keep: names.map((name) => `${upstream.host}/${name}`), known: [], platforms: [] });
  const expectServed = async (cache) => {
    await upstream.stop();
    expect(await new Puller(cache, upstream, 'app').pull('1')).toBe(images.app.digest);
    expect(await new Puller(cache, upstream, 'own', OWNER).pull('1')).toBe(images.own.digest);
    expect(await new Puller(cache, upstream, 'own').status('manifests/1')).toBe(401);
  };
  return { fleet, upstream, images, first, fill, keep, expectServed };
}

/** Holds back the content that other replicas read from this one, until the result is called. */
function holdContent(cache) {
  const { promise, resolve } = Promise.withResolvers<void>();
  const held = { count: 0, release: resolve };
  cache.intercept(async (request, response, real) => {
    if (request.headers[TOKEN_HEADER] && request.url.includes('/blobs/') && ++held.count) await promise;
    real(request, response);
  });
  return held;
}

const peersOf = async ({ url }) => (await (await fetch(`${url}/peers`)).json()).peers;

describe('a new replica', () => {
  test('is ready, and is named to the nodes, only once it has every image and grant', async () => {
    const { fleet, first, upstream, expectServed } = await setUp();
    const downloads = upstream.seen('GET', 'blob').length;
    const held = holdContent(first);
    const second = await fleet.start();
    await expect.poll(() => held.count).toBeGreaterThan(0);
    expect(second.fault()).toBe('2 images are yet to be copied');
    expect(await peersOf(first)).toEqual([first.self]);

    held.release();
    await expect.poll(() => second.fault(), { interval: 1 }).toBeUndefined();
    await fleet.kill(first);
    expect(upstream.seen('GET', 'blob')).toHaveLength(downloads);
    await expectServed(second);
  });

  test('does not wait for others that start with it', async () => {
    const fleet = new Fleet();
    const replicas = await Promise.all([1, 2, 3].map(() => fleet.start()));
    await expect.poll(() => replicas.map((each) => each.fault())).toEqual([undefined, undefined, undefined]);
  });

  test('waits a while for one that is silent, which may have all the images', async () => {
    const { fleet, first } = await setUp();
    fleet.cutOff.add(first.self);
    const patient = await fleet.start({ times: { patienceMs: 60_000 } });
    expect(patient.fault()).toBe('waiting for the records of the other replicas');
    await fleet.startReady({ times: { patienceMs: 100 } });
  });

  test.for(['volume', 'shared'] as const)('takes everything over to a store that is a %s one', async (store) => {
    const { fleet, first, expectServed } = await setUp();
    const leaving = first.handOver();
    const next = await fleet.start({ store });
    await leaving;
    await fleet.kill(first);
    await expectServed(next);
  });

  test('with a full disk is ready without what need not be kept, and not without what must', async () => {
    const { fleet, first, keep, images } = await setUp();
    const openStore = async (directory) => {
      const store = await EmbeddedStore.open(directory);
      const putBlob = store.putBlob.bind(store);
      store.putBlob = (name, ...rest) =>
        name.repository === 'own' ? Promise.reject(new StoreError('StoreFull', 'full')) : putBlob(name, ...rest);
      return store;
    };
    await keep(first, 'app:1');
    const ready = await fleet.startReady({ openStore });
    expect(await storedIn(ready)).toEqual({ 'app:1': images.app.digest });
    await fleet.kill(ready);

    await keep(first, 'app:1', 'own:1');
    const waiting = await fleet.start({ openStore });
    await expect.poll(() => waiting.log()).toContain('cannot copy the image');
    await expect.poll(() => waiting.fault()).toBe('1 images are yet to be copied');
  });

  test('takes the records of a pod that cannot list them from the operator, whatever their salt', async () => {
    const { fleet, first, upstream, expectServed } = await setUp(() => startTestCache({ managed: true }) as any);
    first.intercept((request, response, real) =>
      request.url === '/control/records' ? response.writeHead(404).end() : real(request, response),
    );
    fleet.listed.add(first.host);
    const next = await fleet.start({ times: { patienceMs: 0 } });
    const stored = async (repository) => {
      const parts = await readRecordParts(first.store, { registry: upstream.host, repository });
      return { snapshot: String(parts.get('current')) };
    };
    await expect.poll(async () => (await stored('own')).snapshot).toContain('"account"');
    expect(next.fault()).toBeDefined();

    await next.calls.offer({ of: first.host, records: await Promise.all(['app', 'own'].map(stored)) });
    await expect.poll(() => next.fault()).toBeUndefined();
    await first.stop();
    await expectServed(await fleet.restart(next));
  });
});

describe('a replica that leaves', () => {
  test('serves until one that stays has copied it, though all others leave too', async () => {
    const { fleet, first, expectServed } = await setUp();
    const second = await fleet.startReady();
    let gone = 0;
    const leaving = [first, second].map((each) =>
      each
        .handOver()
        .then(() => fleet.kill(each))
        .then(() => gone++),
    );
    await expectServed(first);
    expect(await peersOf(first)).toContain(first.self);
    expect(gone).toBe(0);

    const third = await fleet.start();
    await Promise.all(leaving);
    await expectServed(third);
  });

  test('does not wait once it is no longer listed, as after an uninstall', async () => {
    const { fleet, first } = await setUp();
    const leaving = first.handOver();
    fleet.listed.clear();
    await expect(leaving).resolves.toBeUndefined();
  });
});

describe('a replica whose store takes nothing', () => {
  /** Two replicas whose stores fail on demand. The first is the one that the nodes ask. */
  async function setUpPair() {
    const start = async (fleet: Fleet, node: string) => {
      const disk: { fails?: 'putBlob' | 'readMarker' } = {};
      const openStore = async (directory) => {
        const store = await EmbeddedStore.open(directory);
        for (const [method, reason] of [
          ['putBlob', 'StoreFull'],
          ['readMarker', 'StoreUnavailable'],
        ] as const) {
          const real = store[method].bind(store);
          store[method] = (...args) =>
            disk.fails === method ? Promise.reject(new StoreError(reason, 'no luck')) : real(...args);
        }
        return store;
      };
      return { ...(await fleet.startReady({ openStore, node })), disk, node };
    };
    const scene = await setUp((fleet) => start(fleet, 'a'));
    const both = [scene.first, await start(scene.fleet, 'b')] as Awaited<ReturnType<typeof start>>[];
    await expect.poll(() => Promise.all(both.map(peersOf))).toMatchObject([{ length: 2 }, { length: 2 }]);
    const name = parseReference(`${scene.upstream.host}/new`);
    const [first] = rankReplicas({ addresses: both.map(({ self }) => self), oneOwner: true }, name);
    const [owner, other] = both[0].self === first ? both : both.toReversed();
    const image = scene.upstream.add('new:1', randomImage());
    for (const each of both) await scene.keep(each, 'app:1', 'own:1', 'new:1');
    const fillNew = () => owner.control.call('fill', { image: `${scene.upstream.host}/new:1` });
    return { ...scene, owner, other, image, fillNew };
  }

  test('leaves the nodes to one with room, and is back once it has caught up', async () => {
    const { upstream, owner, other, image, fillNew } = await setUpPair();
    owner.disk.fails = 'putBlob';
    expect(await fillNew()).toMatchObject({ failure: { reason: 'StoreFull' } });
    await expect.poll(() => Promise.all([owner, other].map(peersOf))).toEqual([[other.self], [other.self]]);
    expect([owner.fault(), other.fault()]).toEqual(['no luck', undefined]);
    expect(await fillNew()).toMatchObject({ state: 'stored' });
    expect(await copiesIn(other)).toEqual({ 'app:1': 2, 'own:1': 2, 'new:1': 1 });
    const { failure, stalledCopies } = (await owner.control.call('status', {})).store;
    expect([failure, stalledCopies]).toEqual([undefined, [{ node: owner.node, message: 'no luck' }]]);

    await upstream.stop();
    const proxy = await startTestProxy(owner.host);
    await expect.poll(() => proxy.log()).toContain('the replicas of the cache have changed');
    expect(await new Puller(proxy, upstream, 'new').pull('1')).toBe(image.digest);

    owner.disk.fails = undefined;
    await expect.poll(() => owner.fault(), { interval: 5 }).toBeUndefined();
    expect(await storedIn(owner)).toHaveProperty('new:1');
  });

  test('serves what it has when the one with room is cut off', async () => {
    const { fleet, owner, other, fillNew, expectServed } = await setUpPair();
    owner.disk.fails = 'putBlob';
    await fillNew();
    await expect.poll(() => owner.fault()).toBeDefined();
    fleet.cutOff.add(other.self);
    await expect.poll(() => peersOf(owner)).toEqual([owner.self]);
    expect(owner.fault()).toBeUndefined();
    await expectServed(owner);
  });

  test('leaves the nodes to one that is full too, if that has more', async () => {
    const { upstream, owner, other, fill } = await setUpPair();
    owner.disk.fails = 'putBlob';
    await fill(other, 'new:1');
    await expect.poll(() => owner.log()).toContain('cannot copy the image');
    other.disk.fails = 'putBlob';
    upstream.add('more:1', randomImage());
    await fill(other, 'more:1');
    await expect.poll(async () => (await owner.calls.status({})).store.stalledCopies).toHaveLength(1);
    expect(await Promise.all([owner, other].map(peersOf))).toEqual([[other.self], [other.self]]);
    expect((await owner.control.call('status', {})).store.failure?.reason).toBe('StoreFull');
  });

  test('leaves the nodes to the other while its store does not answer', async () => {
    const { owner, other } = await setUpPair();
    owner.disk.fails = 'readMarker';
    await expect.poll(() => peersOf(other)).toEqual([other.self]);
    expect(owner.fault()).toBe('no luck');
  });
});

describe('two replicas', () => {
  test('are both verified, and one that is silent passes neither for sound nor for a copy', async () => {
    const { fleet, first, images } = await setUp((fleet) => fleet.startReady({ node: 'a' }));
    const second = await fleet.startReady({ node: 'b' });
    await expect.poll(() => peersOf(first)).toHaveLength(2);
    const { digest } = images.own.layers[0];
    for (const { store } of [first, second]) await store.discard(digest);
    await first.control.call('verify', { start: true });
    await expect
      .poll(async () => (await first.control.call('verify', {})).verification)
      .toMatchObject({ running: false, stores: 2, images: 2 });
    const { problems } = (await first.control.call('verify', {})).verification;
    expect(problems.map(({ node, kind }) => `${node} ${kind}`).sort()).toEqual([
      'a MissingContent',
      'b MissingContent',
    ]);

    second.intercept((_, response) => response.writeHead(500).end());
    await expect(first.control.call('verify', { start: true })).rejects.toThrow('500');
    expect((await first.control.call('status', {})).silentStores).toEqual([second.self]);
  });

  test('download a layer once, though many repositories share it', async () => {
    const { fleet, first, upstream } = await setUp();
    const second = await fleet.startReady();
    await expect.poll(() => peersOf(first)).toHaveLength(2);
    const proxy = await startTestProxy(first.host);
    await expect.poll(() => proxy.log()).toContain('the replicas of the cache have changed');
    const base = randomBlob();
    const names = ['a', 'b', 'c', 'd', 'e', 'f', 'g', 'h'];
    for (const name of names) upstream.add(`${name}:1`, randomImage({ layers: [base] }));
    await Promise.all(names.map((name) => new Puller(proxy, upstream, name).pull('1')));
    await expect.poll(async () => Object.values(await copiesIn(second))).toEqual(Array(10).fill(2));
    expect(upstream.seen('GET', 'blob', base.digest)).toHaveLength(1);
  });

  test('are found by a node whose only known replica has gone silent, in time for its pull', async () => {
    const { fleet, first, upstream, images } = await setUp();
    let behindService = first;
    const service = await serve(async (_, response) => response.end(JSON.stringify({ peers: [behindService.self] })));
    const proxy = await startTestProxy(service.host);
    await expect.poll(() => proxy.log()).toContain('the replicas of the cache have changed');
    const second = await fleet.startReady();
    await upstream.stop();
    first.intercept(() => undefined);
    const client = new Puller(proxy, upstream, 'app');
    await Promise.race([
      client.status('manifests/1').catch(() => undefined),
      expect.poll(() => proxy.log()).toContain('does not answer'),
    ]);

    const pulling = client.pull('1');
    behindService = second;
    expect(await pulling).toBe(images.app.digest);
  });

  test('count the nodes that have an image, and tell the operator when that changes', async () => {
    const { fleet, first } = await setUp((fleet) => fleet.startReady({ node: 'a' }));
    const beside = await fleet.startReady({ node: 'a' });
    await expect.poll(() => copiesIn(beside)).toEqual({ 'app:1': 1, 'own:1': 1 });
    const elsewhere = await fleet.startReady({ node: 'b' });
    await expect.poll(() => copiesIn(first)).toEqual({ 'app:1': 2, 'own:1': 2 });

    const { revision } = await first.calls.images({});
    fleet.cutOff.add(elsewhere.self);
    await expect
      .poll(async () => (await first.calls.images({ since: revision })).images.map(({ copies }) => copies))
      .toEqual([1, 1]);
  });

  test('follow a tag that moves, and keep a digest that no tag points to', async () => {
    const { fleet, first, upstream, images, fill, keep } = await setUp();
    await keep(first, 'app:1', `app@${images.app.digest}`);
    const second = await fleet.startReady();
    const moved = upstream.add('app:1', randomImage());
    await fill(first, 'app:1');
    await untilStored(second, 'app:1', moved.digest);
    first.configure({ cache: { supersededFor: '0s' } });
    await first.calls.collect({ trigger: 'demand' });
    await fleet.kill(second);

    const third = await fleet.startReady();
    await upstream.stop();
    expect(await new Puller(third, upstream, 'app').pull(images.app.digest)).toBe(images.app.digest);
  });

  test('do not hand each other back what one has dropped, until it is needed again', async () => {
    const { fleet, first, upstream, images, fill, keep } = await setUp();
    const second = await fleet.startReady();
    await keep(first);
    await first.calls.remove({ image: `${upstream.host}/app:1` });
    await first.calls.collect({ trigger: 'demand' });
    const later = upstream.add('app:2', randomImage());
    await fill(second, 'app:2');
    await untilStored(first, 'app:2', later.digest);
    expect(await storedIn(first)).not.toHaveProperty('app:1');
    expect(await storedIn(second)).toHaveProperty('app:1');

    await upstream.stop();
    await keep(first, 'app:1');
    await untilStored(first, 'app:1', images.app.digest);
  });

  test("repair each other's lost layers with upstream gone", async () => {
    const { fleet, first, upstream, images, expectServed } = await setUp();
    await fleet.startReady();
    await upstream.stop();
    const [{ digest }] = images.own.layers;
    await first.store.discard(digest);
    await new Puller(first, upstream, 'own', OWNER).status(`blobs/${digest}`);
    await expect.poll(() => first.store.sizeOf(parseReference(`${upstream.host}/own`), 'blob', digest)).toBeDefined();
    await untilStored(first, 'own:1', images.own.digest);
    await expectServed(first);
  });
});

/** Random histories of a store, checked against a model of what must be in it. */
import * as fc from 'fast-check';
import { expect } from 'vitest';
import { EmbeddedStore } from '../../cache/store/embedded.ts';
import { type Store, StoreError } from '../../cache/store/store.ts';
import { startTestCache } from '../support/cache.ts';
import { HOST_PLATFORM, randomBlob, randomImage, randomIndex, type TestImage } from '../support/images.ts';
import { Puller, storedIn } from '../support/puller.ts';
import { startRegistry } from '../support/registry.ts';
import { digestsOf, filesIn, type StoreUnderTest } from './conformance.ts';

const WRITES = ['putBlob', 'linkBlob', 'putManifest', 'writeRecord', 'deleteRecord', 'sweep'];

const steps = fc.record({
  action: fc.constantFrom('pull', 'pull', 'pin', 'move', 'expire', 'collect'),
  repository: fc.constantFrom('a', 'b'),
  tag: fc.constantFrom('1', '2'),
  image: fc.nat(3),
  /** The process dies at this write of the step, if it makes that many. */
  crashAt: fc.option(fc.nat(4), { nil: undefined, freq: 2 }),
});

/** A store that stops for good at a chosen write, as it would if its process were killed there. */
function mortal(store: Store, fuse: { writesLeft: number }): Store {
  return new Proxy(store, {
    get(target, key: string) {
      const member = target[key];
      if (typeof member !== 'function') return member;
      return async (...args) => {
        if (!WRITES.includes(key) || fuse.writesLeft-- > 0) return member.apply(target, args);
        // A sweep is many deletions, and is cut somewhere among them.
        if (key === 'sweep' && fuse.writesLeft === -1)
          await target.sweep(args[0], AbortSignal.timeout(2)).catch(() => undefined);
        throw new StoreError('StoreUnavailable', 'crashed');
      };
    },
  });
}

export function checkHistories(createStore: () => Promise<StoreUnderTest>, numRuns: number) {
  return fc.assert(
    fc.property(fc.array(steps, { minLength: 8, maxLength: 20 }), (history) => live(history, createStore)),
    { numRuns, endOnFailure: true },
  );
}

async function live(history, createStore: () => Promise<StoreUnderTest>) {
  const shared = randomBlob();
  const base = randomImage({ layers: [shared, 100] });
  const images = [
    base,
    randomIndex([base]),
    randomImage({ layers: [shared] }),
    randomIndex([HOST_PLATFORM], { docker: true }),
  ];
  const upstream = await startRegistry();
  for (const name of ['a:1', 'a:2', 'b:1', 'b:2']) for (const image of images) upstream.add(name, image);

  const { openStore = (directory) => EmbeddedStore.open(directory), ...store } = await createStore();
  const fuse = { writesLeft: Number.POSITIVE_INFINITY };
  const config = { cache: { freshFor: '0s', supersededFor: '0s' } };
  let cache = await startTestCache({
    ...store,
    config,
    openStore: async (directory) => mortal(await openStore(directory), fuse),
  });
  /** What must be whole, by the name that it was stored under. */
  const model = new Map<string, TestImage>();

  for (const { action, repository, tag, image, crashAt } of history) {
    const chosen = images[image]!;
    const name = action === 'pin' ? `${repository}@${chosen.digest}` : `${repository}:${tag}`;
    const tagged = upstream.repository(repository).tags.get(tag);
    const current = action === 'pin' ? chosen : images.find(({ digest }) => digest === tagged)!;
    const fill = () => cache.calls.fill({ image: `${upstream.host}/${name}`, refresh: true });
    const perform = {
      pull: fill,
      pin: fill,
      move: () => upstream.add(name, chosen),
      expire: () => cache.calls.remove({ image: `${upstream.host}/${name}` }),
      collect: () => cache.calls.collect({ trigger: 'demand' }),
    };
    fuse.writesLeft = crashAt ?? Number.POSITIVE_INFINITY;
    await perform[action]();

    // Closing saves what is unsaved, unless the fuse burns there.
    await cache.stop();
    const crashed = fuse.writesLeft < 0;
    fuse.writesLeft = Number.POSITIVE_INFINITY;
    cache = await cache.restart();

    // A step that crashed has happened whole or not at all. Nothing else may have changed.
    const happened = !crashed || (await storedIn(cache))[name] === (action === 'expire' ? undefined : current.digest);
    if (happened && action === 'expire') model.delete(name);
    else if (happened && perform[action] === fill) model.set(name, current);
    expect(await storedIn(cache)).toMatchObject(
      Object.fromEntries([...model].map(([key, { digest }]) => [key, digest])),
    );
  }

  expect((await cache.calls.collect({ trigger: 'demand' })).error).toBeUndefined();
  await upstream.stop();
  for (const [name, { digest }] of model)
    expect(await new Puller(cache, upstream, name[0]!).pull(name.slice(2))).toBe(digest);
  const files = await filesIn(store.data);
  expect(new Set(images.flatMap(digestsOf).filter((digest) => files.has(digest)))).toEqual(
    new Set([...model.values()].flatMap(digestsOf)),
  );
  await cache.stop();
}

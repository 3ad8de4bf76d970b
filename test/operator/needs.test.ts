import { setImmediate } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { Variable } from '../../lib/base/live.ts';
import { configOf } from '../../lib/config/load.ts';
import { Indexer } from '../../lib/kube/indexer.ts';
import { retentionSetController } from '../../operator/store/retention-set.ts';

test('a slow replica and an unready one end up with the newest needs, although another failed meanwhile', async () => {
  const starts = new Indexer();
  for (const address of ['broken', 'slow']) starts.set(address, 'started');
  const usage = Object.assign(new Indexer({ image: (image) => [image] }), {
    namespaces: new Indexer(),
    olderRevisions: new Indexer(),
  });
  const firstCall = Promise.withResolvers<void>();
  const applied: string[][] = [];
  const toUnready: string[][] = [];
  let calls = 0;
  async function callReplica(address, _name, { keep }) {
    if (address === 'broken') throw new Error('refused');
    if (address === 'full') return void toUnready.push(keep);
    if (calls++ === 0) await firstCall.promise;
    applied.push(keep);
  }
  const { send } = retentionSetController({
    usage,
    replicas: { starts, client: { callReplica }, addresses: () => ['full'] },
    service: {},
    storeState: new Variable({}),
    cachedImages: new Indexer(),
    nodes: new Indexer(),
    volume: new Indexer(),
    config: new Variable(configOf()),
  });

  const { signal } = new AbortController();
  const turns = Promise.allSettled([send(signal), send(signal)]);
  await expect.poll(() => calls).toBeGreaterThan(0);
  usage.set('Pod/shop/web', 'a.test/web:1');
  const last = Promise.allSettled([send(signal)]);
  await setImmediate();
  firstCall.resolve();
  expect([...(await turns), ...(await last)].map(({ status }) => status)).toEqual(Array(3).fill('rejected'));
  expect([applied.at(-1), toUnready.at(-1)]).toEqual([['a.test/web:1'], ['a.test/web:1']]);
});

/** The default install on a cluster of one node. The tests run in turn, on the same two last copies. */
import { afterAll, beforeAll, expect } from 'vitest';
import { json, SLOWLY } from '../support/cluster/diagnose.ts';
import { shared, test } from '../support/cluster/test.ts';
import { LastCopies } from '../support/faults/last-copies.ts';

const { larder } = shared;
let last: LastCopies;

beforeAll(async () => {
  await larder.uninstall();
  await shared.removeNode(shared.node('node2'));
});

afterAll(async () => {
  await larder.uninstall();
  await shared.addNode({ keep: true });
});

test('an install keeps deleted images, and status says that one node has them', async () => {
  await larder.install();
  last = await LastCopies.create(shared);
  await last.expectKept('node1');
  await expect
    .poll(() => json('status', '--check', '-n', last.owners.name), SLOWLY)
    .toMatchObject({ code: 1, lastCopies: [{ copies: 1 }, { copies: 1 }], counts: { safe: 0, atRisk: 2 } });
});

test('an upgrade replaces every pod of the cache, and keeps them', async () => {
  const uids = async () => (await larder.pods('cache')).map(({ metadata }) => metadata.uid);
  const before = await uids();
  await larder.install({ registry: { podAnnotations: { upgraded: 'yes' } } });
  expect((await uids()).filter((uid) => before.includes(uid))).toEqual([]);
  await last.expectKept('node1');
});

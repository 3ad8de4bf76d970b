import { expect, test } from 'vitest';
import { countDeletion, recreateLoop } from '../../lib/admission/recreate-loops.ts';
import { admission, exemptionsOn } from './admission.ts';
import { podOf } from './reviews.ts';

const OPERATOR = 'system:serviceaccount:db:operator';
const ownedBy = (kind, uid = 'o-1') => ({ ownerReferences: kind ? [{ kind, uid, controller: true }] : undefined });

/** Whether a loop is seen after five pods have each lived for `lifeMs`. Each round meets a webhook that has restarted. */
async function loops({ kind = 'Cluster', user = OPERATOR, lifeMs = 30_000, together = false, phase = 'Running' }) {
  const start = Date.now();
  let at = start;
  const saved = {};
  const metadata = { namespace: 'db', ...ownedBy(kind) };
  for (let round = 0; round < 5; round++) {
    const creationTimestamp = new Date(together ? start : at).toISOString();
    at += lifeMs;
    const pod = podOf('localhost:7439/a.io/b:1', { metadata: { ...metadata, creationTimestamp } });
    await countDeletion({ pod: { ...pod, status: { phase } }, user, at }, 'localhost:7439', exemptionsOn(saved));
  }
  return recreateLoop(podOf('a.io/b:1', { metadata }), exemptionsOn(saved), at) !== undefined;
}

test.each([
  ['an operator that replaces its pod', {}, true],
  ['an operator that does so every half hour', { kind: 'StatefulSet', lifeMs: 30 * 60_000 }, true],
  ["an operator that replaces a StatefulSet's pod", { kind: 'StatefulSet' }, true],
  ['an operator that replaces a pod with no owner', { kind: '' }, true],
  ["a person who restarts a StatefulSet's pod", { kind: 'StatefulSet', user: 'admin' }, false],
  ["a tool that kills a Deployment's pods", { kind: 'ReplicaSet' }, false],
  ['the garbage collector', { user: 'system:serviceaccount:kube-system:generic-garbage-collector' }, false],
  ['scaling down', { together: true }, false],
  ['clearing finished pods away', { phase: 'Succeeded' }, false],
  ['a daily restart', { lifeMs: 24 * 3_600_000 }, false],
])('%s', async (_, scene, expected) => {
  expect(await loops(scene)).toBe(expected);
});

test('a loop ends after three rounds, for that owner alone', async () => {
  const { admit } = admission();
  const create = (uid) => admit(podOf('a.io/b:1', { metadata: ownedBy('Cluster', uid) }));
  let rounds = 0;
  let made = await create('o-1');
  for (; made.image !== 'a.io/b:1' && rounds < 10; rounds++) {
    made.pod.metadata.creationTimestamp = new Date().toISOString();
    await admit(null, { operation: 'DELETE', oldObject: made.pod, userInfo: { username: OPERATOR } });
    made = await create('o-1');
  }
  expect([rounds, made.skipped.app]).toEqual([3, expect.stringMatching('^RecreateLoop')]);
  expect((await create('o-2')).image).toBe('localhost:7439/a.io/b:1');
});

test('a pod whose deletion is refused again and again makes no loop', async () => {
  const metadata = { creationTimestamp: new Date(Date.now() - 5000).toISOString(), ...ownedBy('Cluster') };
  const oldObject = podOf('localhost:7439/a.io/b:1', { metadata });
  const { admit } = admission();
  for (let round = 0; round < 5; round++) {
    await admit(null, { operation: 'DELETE', oldObject, userInfo: { username: OPERATOR } });
  }
  expect((await admit(podOf('a.io/b:1', { metadata }))).image).toBe('localhost:7439/a.io/b:1');
});

import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { ConfigMaps, Leases, Pods } from '../../../lib/kube/resources.ts';
import { serve } from '../../../test/support/http.ts';
import { randomImage } from '../../../test/support/images.ts';
import { commandsOf } from '../../../test/support/manual.ts';
import { refuse } from '../../../test/support/registry.ts';
import { run } from '../../support/program.ts';
import { NAMESPACE } from './install.ts';
import {
  addNode,
  cache,
  conditions,
  install,
  lastCollection,
  merge,
  named,
  operator,
  proxied,
  ready,
  rounds,
  settings,
  setUpScene,
  statusOf,
  store,
  stored,
  upstream,
  use,
} from './scene.ts';

setUpScene();

beforeAll(async () => {
  await Promise.all([use('web:latest'), use('gone:1'), addNode('second', 'amd64')]);
});

test('in an outage, a pod on a new node waits for its proxy and then tries the stored copy', async () => {
  const { content } = await use('outage:1');
  const lift = upstream.inject(({ repository }, response) => repository === 'outage' && refuse(response, 404));
  const image = proxied('outage:1');
  const pod = await install.pod('default', 'newcomer', image, { nodeName: 'second' });
  const state = { waiting: { reason: 'ErrImagePull', message: 'connection refused' } };
  await install.setStatus(pod, {
    containerStatuses: [{ name: 'main', image, imageID: '', ready: false, restartCount: 0, state }],
  });
  const current = async () => (await install.client.get(Pods, pod.metadata))?.spec?.containers[0]?.image;

  await expect.poll(() => install.events(pod)).toEqual(['WaitingForCache']);
  expect(await current()).toBe(image);
  await install.addPart('proxy', 'second');
  await expect.poll(current).toBe(`${image}@${content.digest}`);
  lift();
  await expect.poll(current).toBe(named(`outage:1@${content.digest}`));
  await expect.poll(() => install.events(pod)).toContain('ImageRestored');
  await rounds('web', 1);
  expect(await current()).toBe(named(`outage:1@${content.digest}`));
  await install.remove(Pods, pod);
  await install.configure(settings({ expiryDelay: '1s' }));
  await expect.poll(() => install.cachedImage(named(`outage@${content.digest}`))).toBeUndefined();
});

test('the count of pulls that were served while upstream failed outlasts the cache', async () => {
  const { url } = await serve((request, response) => cache.handle(request, response));
  const counted = async () => (await cache.calls.status({})).allOutagePulls ?? 0;
  const before = await counted();
  onTestFinished(upstream.inject(({ repository }, response) => repository === 'gone' && refuse(response, 404)));
  const pull = () => fetch(`${url}/v2/up.test_${upstream.port}/gone/manifests/1`, { method: 'HEAD' });
  expect((await pull()).status).toBe(200);
  await expect.poll(counted).toBe(before + 1);
  await cache.restart();
  expect((await pull()).status).toBe(200);
  await expect.poll(counted).toBe(before + 2);
});

test('when what must be kept exceeds the cap, a condition and an Event say so', async () => {
  await cache.restart({ settings: { maxSize: '2Ki' } });
  await expect.poll(conditions('web:latest')).toEqual(expect.arrayContaining(['Ready:Cached', 'StoreHealthy:OverCap']));
  await expect.poll(async () => install.events(await lastCollection())).toContain('OverCap');
  expect(await operator.get('/metrics')).toContain('store_trouble{reason="OverCap"} 1');
});

test('a wiped store is noticed and refilled, and an image that cannot be is not called cached', async () => {
  const web = await ready('web:latest');
  upstream.repository('gone').tags.clear();
  await cache.restart({ wipe: true });
  await expect.poll(() => statusOf('gone:1')).toMatchObject({ isCached: false, phase: 'ErrImagePull' });
  await expect.poll(conditions('gone:1')).toContain('AtRisk:NeitherCachedNorUpstream');
  await expect.poll(stored).toContain(named('web:latest'));
  await expect
    .poll(async () => (await ready('web:latest')).status?.lastSuccessfulPull)
    .not.toBe(web.status?.lastSuccessfulPull);
});

test("each of the cache's secrets is rotated alone, and the operator reaches the cache throughout", async () => {
  const mounted = async () => {
    const { token, scopedTokenKey, saltSeed } = await install.cacheFiles();
    return { token, scopedTokenKey, saltSeed };
  };
  const commands = [
    commandsOf('recovery.md#rotate-a-secret'),
    commandsOf('recovery.md#rotate-a-secret', 1),
    commandsOf('recovery.md#rotate-a-secret', 2),
    commandsOf('recovery.md#rotate-a-secret', 3),
  ];
  const rotate = (index: number) =>
    run('sh', ['-ec', commands[index]], { env: { KUBECONFIG: install.api.kubeconfig } });
  let before = await mounted();
  expect(new Set(Object.values(before)).size).toBe(3);
  for (const [index, secret] of ['token', 'scopedTokenKey', 'saltSeed'].entries()) {
    await rotate(index);
    await expect
      .poll(mounted)
      .toEqual({ ...before, [secret]: expect.toSatisfy((now) => now && now !== before[secret]) });
    before = await mounted();
  }

  // The kubelet has yet to update the cache's files, and then it does.
  await use('before-update:1');
  cache.secrets.set(before);
  await rotate(3);
  await expect.poll(async () => (await mounted()).token).not.toBe(before.token);
  cache.secrets.set(await mounted());
  await use('after-update:1');
});

test('when the leader is killed, the next one does what came up meanwhile, a due collection included', async () => {
  const standby = await install.startOperator();
  expect(await standby.get('/metrics')).toContain('larder_operator_leader 0');
  await operator.process.stop('SIGKILL');
  upstream.add('later:1', randomImage({ platform: 'linux/amd64' }));
  await install.pod('default', 'later', proxied('later:1'));
  await merge(ConfigMaps, store, { data: { scheduledAt: '2001-01-01T00:00:00Z' } });
  await install.configure(settings({}, '@yearly'));
  // As if the dead leader had asked for less, to spare the wait.
  await merge(
    Leases,
    { metadata: { namespace: NAMESPACE, name: 'larder-operator' } },
    { spec: { leaseDurationSeconds: 1 } },
  );

  await ready('later:1');
  await expect.poll(async () => (await lastCollection()).data?.trigger).toBe('schedule');
  await rounds('web', 1);
  expect(await standby.get('/metrics')).toContain('collections_total{trigger="schedule",result="done"} 1\n');
});

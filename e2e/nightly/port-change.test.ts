/** A change of `proxy.hostPort` under running pods. The tests follow on from each other. */
import { beforeAll, expect } from 'vitest';
import type { TestNamespace } from '../support/cluster/namespace.ts';
import { failedPulls } from '../support/cluster/pod-starts.ts';
import { shared, test } from '../support/cluster/test.ts';
import type { PushedImage } from '../support/cluster/upstream.ts';
import { imageOf } from '../support/faults/pulls.ts';

const ALICE = { username: 'alice', password: 'wonderland' };
const CHANGED = { proxy: { hostPort: 7500 } };
const { larder } = shared;

let namespace: TestNamespace;
let images: PushedImage[];
let pods;

const start = (node: string) =>
  Promise.all(images.map(({ name }) => namespace.runPod(name, { node, pullPolicy: 'Always', pullSecrets: ['login'] })));
const config = () => larder.namespace.kubectl(['get', 'configmap/larder-config', '-o', 'yaml']);

async function restart(pod) {
  const [{ containerID }] = (await namespace.pod(pod)).status.containerStatuses;
  await shared.node('node1').signal(containerID, 'SIGKILL');
  await namespace.until(pod, ({ status }) =>
    status.containerStatuses.some((it) => it.ready && it.containerID !== containerID),
  );
}

beforeAll(async () => {
  await larder.install();
  namespace = await shared.namespace();
  const upstreams = await Promise.all([shared.upstream(), shared.upstream({ credentials: [ALICE] })]);
  await namespace.pullSecret('login', upstreams[1].host, ALICE);
  images = await Promise.all(upstreams.map((upstream) => upstream.push()));
  pods = await start('node1');
  await Promise.all(images.map(({ name }) => larder.cached(name)));
  for (const upstream of upstreams) upstream.stop();
  return () => larder.uninstall();
});

test('pods that name the old port can pull and restart, and new pods get the new one', async () => {
  await larder.install(CHANGED);
  await larder.install(CHANGED);
  for (const pod of pods) await restart(pod);
  const later = await start('node2');
  expect([...pods, ...later].map(imageOf)).toEqual(
    [7439, 7500].flatMap((port) => images.map(({ name }) => `localhost:${port}/${name}`)),
  );
  for (const pod of [...pods, ...later]) expect(await failedPulls(namespace, pod)).toEqual([]);
  await expect.poll(async () => (await larder.cached(images[0]!.name)).status.usedBy.count).toBe(2);
});

test('the next upgrade gives the old port up once no pod names it', async () => {
  expect(await config()).toContain('formerPorts');
  await Promise.all(pods.map((pod) => namespace.deletePod(pod)));
  await larder.install(CHANGED);
  expect(await config()).not.toContain('formerPorts');
});

test('after a rollback, which leaves the proxy no former port, a container that restarts gets the current one', async () => {
  pods = await start('node1');
  await larder.helm(['rollback', 'larder', '1', '--force-conflicts']);
  await larder.ready();
  await Promise.all(pods.map(restart));
  const now = await Promise.all(pods.map((pod) => namespace.pod(pod)));
  expect(now.map(imageOf)).toEqual(images.map(({ name }) => `localhost:7439/${name}`));
});

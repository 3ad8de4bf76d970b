/** An upgrade from the last release with upstream gone, and then the recovery page's commands on the same store. */
import { mkdtempDisposable } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, expect } from 'vitest';
import { Pods } from '../../lib/kube/resources.ts';
import { commandsOf } from '../../test/support/manual.ts';
import type { TestNamespace } from '../support/cluster/namespace.ts';
import { shared, test } from '../support/cluster/test.ts';
import type { PushedImage } from '../support/cluster/upstream.ts';
import { attempt, checkout } from '../support/program.ts';
import { LAST_RELEASE, loadRelease } from './release.ts';

const OWNER = { username: 'owner', password: 'password-of-the-owner' };
const VALUES = { controllers: { replicas: 1 }, registry: { persistence: { enabled: true } } };

const { larder } = shared;
const scratch = await mkdtempDisposable(join(tmpdir(), 'larder-upgrade-'));
const env = { KUBECONFIG: shared.kubeconfig };
let namespace: TestNamespace;
let images: PushedImage[];
let pullSecrets: string[];

function shell(commands: string) {
  return attempt('sh', ['-ec', `PATH=${join(checkout, 'bin')}:$PATH\n${commands}`], { cwd: scratch.path, env });
}

async function expectSuccess(commands: string): Promise<string> {
  const { code, stdout, stderr } = await shell(commands);
  expect(code, stdout + stderr).toBe(0);
  return stdout;
}

/** Starts each image on a node that lacks it. Upstream is gone, so only the store can serve. */
async function expectPulled(): Promise<void> {
  const start = async (image: PushedImage) => {
    const pod = await namespace.runPod(image.name, { node: 'node2', pullSecrets });
    expect(pod.spec.containers[0].image).toBe(`localhost:7439/${image.name}`);
    await namespace.deletePod(pod);
    await shared.node('node2').forget(image);
  };
  await Promise.all(images.map(start));
}

beforeAll(() => larder.uninstall());

afterAll(async () => {
  await larder.namespace.kubectl(['delete', 'pod', 'larder-files', '--ignore-not-found']);
  await larder.install();
  await larder.namespace.kubectl(['delete', 'pvc', '--all']);
  await scratch.remove();
});

test('public and private images outlast an upgrade and a garbage collection', async () => {
  const release = await loadRelease(LAST_RELEASE, scratch.path, shared);
  await larder.install({ ...VALUES, ...release.values }, release.chart);
  const upstreams = await Promise.all([shared.upstream(), shared.upstream({ credentials: [OWNER] })]);
  namespace = await shared.namespace();
  pullSecrets = [await namespace.pullSecret('login', upstreams[1].host, OWNER)];
  images = await Promise.all(upstreams.map((upstream) => upstream.push()));
  await Promise.all(images.map(({ name }) => namespace.runPod(name, { node: 'node1', pullSecrets })));
  await Promise.all(images.map(({ name }) => larder.cached(name)));
  for (const upstream of upstreams) upstream.stop();

  await larder.install(VALUES);
  await expectSuccess('larder collect');
  await expectPulled();
  expect(await larder.logs('cache')).not.toContain('rebuilt a record');
});

test('a backup restores the images and grants, and the store verifies', async () => {
  const helper = await (await shared.upstream()).push('busybox:1');
  const [stop, backUp, start] = [
    commandsOf('recovery.md#back-up'),
    commandsOf('recovery.md#back-up', 1),
    commandsOf('recovery.md#back-up', 2),
  ];
  await expectSuccess(
    [stop.replace('busybox:1', helper.name), backUp, commandsOf('recovery.md#restore'), start].join('\n'),
  );
  await larder.ready();
  for (const verify of [commandsOf('recovery.md#verify-the-store'), commandsOf('recovery.md#verify-the-store', 1)])
    expect(await expectSuccess(verify)).toContain('No problems found.');
  await expectPulled();
});

test("deleting the cache's Secret heals with no restart, and ends no grant", async () => {
  const [before] = await larder.pods('cache');
  await expectSuccess(commandsOf('recovery.md#rotate-a-secret', 3));
  // A kubelet refreshes a pod's files at once when the pod changes.
  const verifies = async () => {
    const body = { metadata: { annotations: { poke: String(Date.now()) } } };
    await shared.kube.patch(
      Pods,
      { namespace: larder.namespace.name, name: before.metadata.name },
      { type: 'merge', body },
    );
    return (await shell('larder store verify')).code;
  };
  await expect.poll(verifies).toBe(0);
  await expectSuccess('larder collect');
  await expectPulled();
  const [after] = await larder.pods('cache');
  expect([after.metadata.uid, after.status?.containerStatuses?.[0].restartCount]).toEqual([before.metadata.uid, 0]);
});

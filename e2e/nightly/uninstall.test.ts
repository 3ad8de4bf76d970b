/** The steps of docs/uninstall.md, on a default install. The tests follow on from each other. */
import { beforeAll, expect } from 'vitest';
import { commandsOf } from '../../test/support/manual.ts';
import { json } from '../support/cluster/diagnose.ts';
import type { TestNamespace } from '../support/cluster/namespace.ts';
import { failedPulls } from '../support/cluster/pod-starts.ts';
import { shared, test } from '../support/cluster/test.ts';
import type { PushedImage } from '../support/cluster/upstream.ts';
import { imageOf } from '../support/faults/pulls.ts';
import { attempt } from '../support/program.ts';
import { waitFor } from '../support/wait.ts';

const ALICE = { username: 'alice', password: 'wonderland' };
const { larder } = shared;

const listing = `${commandsOf('uninstall.md#2-uninstall-and-replace-pods-at-your-own-pace')}\n`;
const removal = commandsOf('uninstall.md#3-remove-the-rest');
const deletion = commandsOf('uninstall.md#3-remove-the-rest', 1);
const shell = (script: string) =>
  attempt('bash', ['-o', 'pipefail', '-c', script], { env: { KUBECONFIG: shared.kubeconfig }, timeout: 120_000 });

let namespace: TestNamespace;
let lastCopy: PushedImage;
let pods;

async function expectRestarts(): Promise<void> {
  const restarts = pods.map(async (pod) => {
    const [{ containerID }] = (await namespace.pod(pod)).status.containerStatuses;
    await shared.node('node1').signal(containerID, 'SIGKILL');
    await namespace.until(
      pod,
      ({
        status: {
          containerStatuses: [it],
        },
      }) => it.ready && it.containerID !== containerID,
    );
    expect(await failedPulls(namespace, pod)).toEqual([]);
  });
  await Promise.all(restarts);
}

beforeAll(async () => {
  await larder.install({ config: { operator: { checkEvery: '5s' } } });
  namespace = await shared.namespace();
  const [open, closed, gone] = await Promise.all([
    shared.upstream(),
    shared.upstream({ credentials: [ALICE] }),
    shared.upstream(),
  ]);
  const pullSecrets = [await namespace.pullSecret('login', closed.host, ALICE)];
  lastCopy = await gone.push();
  const images = await Promise.all([open.push(), closed.push()]);
  pods = await Promise.all([
    namespace.runPod(images[0].name, { node: 'node1', pullPolicy: 'Always' }),
    namespace.runPod(images[1].name, { node: 'node1', pullPolicy: 'Always', pullSecrets }),
    namespace.runPod(lastCopy.name, { node: 'node1' }),
  ]);
  expect(pods.map(imageOf)).toEqual([...images, lastCopy].map(({ name }) => `localhost:7439/${name}`));
  await larder.cached(lastCopy.name);
  gone.stop();
  return () => larder.uninstall();
});

test('status names what would be lost', async () => {
  const lost = async () => (await json('status')).lastCopies.map(({ image }) => image);
  await expect.poll(lost, { interval: 1500 }).toContain(lastCopy.name);
});

test('after `helm uninstall`, pods keep running and can restart, also once their proxy has been replaced', async () => {
  await larder.helm(['uninstall', 'larder']);
  await waitFor('all but the proxy to go', async () =>
    (await larder.pods()).every(({ metadata }) => metadata.name.startsWith('larder-proxy-')),
  );
  // The kubelet of 1.37 fills in a pod's `resources` some time after the pod is ready.
  for (const pod of pods)
    expect({ ...(await namespace.pod(pod)).status, resources: pod.status.resources }).toEqual(pod.status);
  await expectRestarts();

  await larder.namespace.kubectl(['rollout', 'restart', 'daemonset/larder-proxy']);
  await larder.namespace.kubectl(['rollout', 'status', 'daemonset/larder-proxy', '--timeout=50s']);
  await waitFor('the old proxies to go', async () =>
    (await larder.pods()).every((it) => !it.metadata.deletionTimestamp),
  );
  await expectRestarts();
});

test('the rest is removed only when no pod names the proxy, and then nothing is left', async () => {
  const listed = async () => (await shell(listing)).stdout.trim().split('\n').sort();
  await expect.poll(listed).toEqual(pods.map(({ metadata }) => `${metadata.namespace}/${metadata.name}`).sort());
  expect(await shell(listing + removal)).toMatchObject({ code: 1 });
  expect(await larder.pods('proxy')).toHaveLength(2);

  await Promise.all(pods.map((pod) => namespace.deletePod(pod)));
  expect(await shell(listing + removal)).toMatchObject({ code: 0 });
  expect(await shell(deletion)).toMatchObject({ code: 0 });
  const kinds = 'all,secrets,configmaps,serviceaccounts,leases,pvc,pdb,crd,priorityclasses,clusterroles';
  const admission = 'mutatingwebhookconfigurations,validatingadmissionpolicies';
  const left = async () => (await shared.kubectl(['get', '-A', `${kinds},${admission}`, '-o', 'name'])).split('\n');
  await expect.poll(async () => (await left()).filter((name) => name.includes('larder'))).toEqual([]);
});

/** A private image that was taken from a node, for pods to which the webhook adds no token. */
import { afterAll, expect } from 'vitest';
import { SHARED_CREDENTIALS_SECRET } from '../../lib/admission/pull-secret.ts';
import { Secrets } from '../../lib/kube/resources.ts';
import { TestNamespace } from '../support/cluster/namespace.ts';
import { shared, test } from '../support/cluster/test.ts';
import { faults } from '../support/cluster/upstream.ts';
import { digestOf } from '../support/faults/pulls.ts';
import { waitFor } from '../support/wait.ts';

const OWNER = { username: 'owner', password: 'secret' };
const { larder } = shared;

afterAll(() => larder.install());

/** Runs an image on one node, and deletes it upstream. */
async function runAndDelete(namespace: TestNamespace) {
  const upstream = await shared.upstream({ credentials: [OWNER] });
  const image = await upstream.push('app:1', { ownBase: true });
  const pullSecrets = [await namespace.pullSecret('own', upstream.host, OWNER)];
  const pod = await namespace.runPod(image.name, { node: 'node1', pullSecrets });
  upstream.fault = faults.deletedImage('1', image.digest);
  return { image, pod, pullSecrets };
}

async function expectStrangerFails(...names: string[]): Promise<void> {
  const stranger = await shared.namespace();
  for (const name of names) await stranger.pullFailed(await stranger.createPod(name, { node: 'node2' }));
}

test('in mirror mode, the pull secret that its pods had opens it', async ({ namespace }) => {
  await larder.uninstall();
  const { image, pullSecrets } = await runAndDelete(namespace);
  await larder.install({ proxy: { mode: 'mirror' } });
  await larder.cached(image.name);
  await expectStrangerFails(image.name, `localhost:7439/${image.name}`);
  expect(digestOf(await namespace.runPod(image.name, { node: 'node2', pullSecrets }))).toBe(image.digest);
});

test('in kube-system, a pod that names the token is rescued', async ({ onTestFinished }) => {
  await larder.uninstall();
  const namespace = new TestNamespace(shared, 'kube-system');
  const { image, pod } = await runAndDelete(namespace);
  onTestFinished(() => namespace.deletePod(pod));
  await larder.install();
  await waitFor('the token', () =>
    shared.kube.get(Secrets, { namespace: 'kube-system', name: SHARED_CREDENTIALS_SECRET }),
  );
  await expectStrangerFails(`localhost:7439/${image.name}`);
  const successor = await namespace.createPod(image.name, { node: 'node2', pullSecrets: [SHARED_CREDENTIALS_SECRET] });
  onTestFinished(() => namespace.deletePod(successor));
  expect(digestOf(await namespace.ready(successor))).toBe(image.digest);
});

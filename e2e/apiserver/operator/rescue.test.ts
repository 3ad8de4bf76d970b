/** Rescue against the real cache. The tests play the kubelet, and write each failed pull into the pod's status. */

import { beforeAll, expect, onTestFinished, test } from 'vitest';
import { secretData } from '../../../lib/kube/objects.ts';
import { ConfigMaps, MutatingWebhookConfigurations, Nodes, Pods, Secrets } from '../../../lib/kube/resources.ts';
import { randomImage } from '../../../test/support/images.ts';
import { imagePolicy } from '../../support/admission.ts';
import { kubernetesMinor } from '../../support/kubernetes.ts';
import { waitFor } from '../../support/wait.ts';
import { NAMESPACE } from './install.ts';
import { addNode, install, named, proxied, ready, settings, setUpScene, upstream, use } from './scene.ts';

setUpScene();

let count = 0;

beforeAll(async () => {
  await Promise.all([use('web:1'), install.addPart('proxy', 'first')]);
});

const current = async (pod) => (await install.client.get(Pods, pod.metadata))!;
const imageOf = (pod) => async () => (await current(pod)).spec.containers[0].image;
const exemptions = async () => {
  const { data = {} } = await install.client.get(ConfigMaps, { namespace: NAMESPACE, name: 'larder-exempt' });
  return Object.entries(data).map(([key, value]) => `${key.split('.')[0]} ${value.split(' ')[1]}`);
};

/** The cause `null` is a back-off as Kubernetes reports it before 1.32. */
async function failPull(pod, cause: string | null = 'unexpected EOF') {
  const image = await imageOf(pod)();
  const backOff = { reason: 'ImagePullBackOff', message: `Back-off pulling image "${image}"` };
  const state = {
    waiting: cause ? { reason: 'ErrImagePull', message: `failed to pull "${image}": ${cause}` } : backOff,
  };
  const containerStatuses = [{ name: 'main', image, imageID: '', ready: false, restartCount: 0, state }];
  return install.setStatus(pod, { containerStatuses });
}

async function stuckPod(image: string, { namespace = 'default', cause, ...more } = {}) {
  const pod = await install.pod(namespace, `pod-${count++}`, image, { nodeName: 'first', ...more });
  onTestFinished(() => install.remove(Pods, pod));
  return failPull(pod, cause);
}

/** A pod that got stuck after these has been rescued, so the operator has passed them over. */
async function expectUntouched(...pods) {
  await expect.poll(imageOf(await stuckPod(named('web:1')))).toBe(proxied('web:1'));
  for (const pod of pods) expect((await current(pod)).spec).toEqual(pod.spec);
}

test("a system pod's image is stored, and the pod gets the cache's name when its pull fails", async () => {
  upstream.add('dns:1', randomImage({ platform: 'linux/amd64' }));
  const spec = { nodeName: 'first', priorityClassName: 'system-node-critical' };
  const pod = await install.pod('kube-system', 'dns', named('dns:1'), spec);
  await ready('dns:1');
  await failPull(pod);
  await expect.poll(imageOf(pod)).toBe(proxied('dns:1'));
  await expect.poll(() => install.events(pod)).toEqual(['ImageRescued']);
  expect((await current(pod)).metadata.annotations).toEqual({
    'larder.dev/original-images': JSON.stringify({ main: named('dns:1') }),
    'larder.dev/rescued': '["main"]',
  });
});

test('a pod that was given a former port keeps its image in use, and gets the current port when it must pull', async () => {
  upstream.add('moved:1', randomImage({ platform: 'linux/amd64' }));
  const [image, written] = [proxied('moved:1').replace(/:\d+/, ':7001'), JSON.stringify({ main: named('moved:1') })];
  const annotations = { 'larder.dev/original-images': written };
  const pod = await stuckPod(image, { annotations, cause: 'connection refused' });
  await expect.poll(imageOf(pod)).toBe(proxied('moved:1'));
  expect((await current(pod)).metadata.annotations).toEqual({ ...annotations, 'larder.dev/rescued': '["main"]' });
  await ready('moved:1');
  expect(await exemptions()).toEqual([]);

  const other = { 'larder.dev/original-images': JSON.stringify({ main: named('web:1') }) };
  await expectUntouched(await stuckPod(image), await stuckPod(image, { annotations: other }));
});

test('a pod that opted out, whose owner would replace it, or whose node has no proxy is left alone', async () => {
  await addNode('bare', 'amd64');
  const ignoring = await install.namespace('ignoring', { 'larder.dev/caching': 'ignore' });
  const options = [
    { labels: { 'larder.dev/caching': 'ignore' } },
    { labels: { 'cnpg.io/podRole': 'instance' } },
    { namespace: ignoring },
    { namespace: NAMESPACE },
    { nodeName: 'bare' },
  ];
  await expectUntouched(...(await Promise.all(options.map((more) => stuckPod(named('web:1'), more)))));
});

test("a node's signature policy holds through a back-off with no cause, an outage, and on CRI-O", async () => {
  const rejected = await stuckPod(named('web:1'), { cause: 'Source image rejected: no signature' });
  const unexplained = await stuckPod(named('web:1'), { cause: null });
  await failPull(rejected, null);
  await expectUntouched(rejected, unexplained);
  await failPull(rejected, 'connection refused');
  await expectUntouched(rejected);
  await failPull(unexplained, 'connection refused');
  await expect.poll(imageOf(unexplained)).toBe(proxied('web:1'));

  const status = { nodeInfo: { containerRuntimeVersion: 'cri-o://1.31.0' } };
  await install.client.patch(Nodes, { name: 'bare' }, { type: 'merge', subresource: 'status', body: { status } });
  const onCrio = await stuckPod(named('web:1'), { nodeName: 'bare' });
  await expect.poll(() => install.events(onCrio)).toEqual(['CannotRescue']);
  await expectUntouched(onCrio);
});

test("a pod gets the cache's name of an image that only its node has, unless that took other credentials", async () => {
  const imagePullSecrets = [{ name: 'mine' }];
  const earlier = await install.pod('default', 'earlier', proxied('gone:1'), { nodeName: 'first', imagePullSecrets });
  const running = {
    name: 'main',
    image: '',
    imageID: 'sha256:1',
    ready: true,
    restartCount: 0,
    state: { running: {} },
  };
  await install.setStatus(earlier, { phase: 'Running', containerStatuses: [running] });
  await install.remove(Pods, earlier);
  const stranger = await stuckPod(named('gone:1'));
  await expect.poll(imageOf(await stuckPod(named('gone:1'), { imagePullSecrets }))).toBe(proxied('gone:1'));
  await expectUntouched(stranger);
});

test('a pod whose pulls fail under both names ends on its own name', async () => {
  await use('cursed:1');
  const pod = await stuckPod(named('cursed:1'));
  for (const next of [proxied, named, proxied, named]) {
    await expect.poll(imageOf(pod)).toBe(next('cursed:1'));
    await failPull(pod);
  }
  await expect.poll(() => install.events(pod)).toContain('CannotRescue');
  expect(await imageOf(pod)()).toBe(named('cursed:1'));
  // Pods have a generation from Kubernetes 1.33 on.
  expect((await current(pod)).metadata.generation).toBe(kubernetesMinor >= 33 ? 5 : undefined);
});

test("a policy that refuses the cache's name holds", async () => {
  const namespace = await install.namespace('strict');
  await install.api.apply(...imagePolicy(namespace, "!image.startsWith('localhost:')"));
  await waitFor('the policy', () =>
    install.pod(namespace, `try-${count++}`, proxied('web:1')).then(
      () => false,
      () => true,
    ),
  );
  const pod = await stuckPod(named('web:1'), { namespace });
  await expect.poll(() => install.events(pod)).toEqual(['CannotRescue']);
  expect(await imageOf(pod)()).toBe(named('web:1'));
});

test('a private image is rescued only for a pod that has its derived pull secret', async () => {
  upstream.add('private:1', randomImage({ platform: 'linux/amd64' }));
  upstream.protect('private', { ann: 'secret' });
  const auths = { [`up.test:${upstream.port}`]: { username: 'ann', password: 'secret' } };
  await install.client.create(Secrets, {
    metadata: { namespace: 'default', name: 'team' },
    type: 'kubernetes.io/dockerconfigjson',
    data: secretData({ '.dockerconfigjson': JSON.stringify({ auths }) }),
  });
  const holding = (...names) => ({ imagePullSecrets: names.map((name) => ({ name })) });
  const admitted = await stuckPod(named('private:1'), holding('team', 'larder-team'));
  await expect.poll(imageOf(admitted)).toBe(proxied('private:1'));
  for (const pod of [await stuckPod(named('private:1'), holding('team')), await stuckPod(named('private:1'))]) {
    await expect.poll(() => install.events(pod)).toEqual(['CannotRescue']);
    expect(await imageOf(pod)()).toBe(named('private:1'));
  }
});

test('a pod that the webhook missed is replaced for the sake of its pull secret, if its owner loses nothing', async () => {
  const missed = (kind: string, more = {}) =>
    stuckPod(named('private:1'), {
      imagePullSecrets: [{ name: 'team' }],
      ownerReferences: [{ apiVersion: 'apps/v1', kind, name: 'a', uid: kind, controller: true }],
      ...more,
    });
  const seen = { annotations: { 'larder.dev/skipped': '{"main":"PullSecret: no room"}' } };
  const options = [seen, { namespace: 'kube-system' }, { priorityClassName: 'system-node-critical' }];
  for (const pod of await Promise.all([missed('Job'), ...options.map((more) => missed('DaemonSet', more))])) {
    await expect.poll(() => install.events(pod)).toEqual(['CannotRescue']);
  }
  const first = await missed('ReplicaSet');
  await expect.poll(() => install.events(first)).toEqual(['PodReplaced']);
  expect(await current(first)).toBeUndefined();
  await expectUntouched(await missed('ReplicaSet'));
});

test('a restore exempts the repository, until the pull fails upstream too', async () => {
  await use('odd:1');
  const pod = await stuckPod(proxied('odd:1'));
  await expect.poll(imageOf(pod)).toBe(named('odd:1'));
  expect(await exemptions()).toContain(`repository ${named('odd')}`);
  await failPull(pod);
  await expect.poll(exemptions).not.toContain(`repository ${named('odd')}`);
});

test('the webhook is called for bindings to new nodes, and to nodes whose proxy cannot be reached', async () => {
  const conditions = async () => {
    const { webhooks } = await install.client.get(MutatingWebhookConfigurations, { name: 'zzz-larder' });
    return webhooks
      .slice(1, 4)
      .map(({ matchConditions }) => matchConditions.find(({ name }) => name === 'node')?.expression);
  };
  await addNode('joining', 'amd64');
  await install.addPart('proxy', 'joining');
  const settled = '!(object.target.name in ["first","joining"])';
  await expect.poll(conditions).toEqual([undefined, settled, 'object.target.name in []']);

  const cause = 'dial tcp 127.0.0.1:7439: connect: connection refused';
  const pod = await stuckPod(proxied('web:1'), { nodeName: 'joining', cause });
  await expect.poll(imageOf(pod)).toBe(named('web:1'));
  expect(await exemptions()).toContain('proxy joining');
  await expect.poll(conditions).toEqual([undefined, settled, 'object.target.name in ["joining"]']);

  const body = { data: { 'bindings.shop': '2999-01-01T00:00:00Z' } };
  await install.client.patch(ConfigMaps, { namespace: NAMESPACE, name: 'larder-exempt' }, { type: 'merge', body });
  await expect.poll(conditions).toContain('object.target.name in ["joining"] || request.namespace in ["shop"]');
});

test('rescue also runs in mirror mode, and a setting turns it off', async () => {
  await install.configure({ ...settings(), proxy: { mode: 'mirror' } });
  await expect.poll(() => install.logs).toContain('restarting the controllers');
  await expect.poll(imageOf(await stuckPod(named('web:1')))).toBe(proxied('web:1'));

  await install.configure(settings({ rescueFromCache: false }));
  await expect.poll(() => install.logs.split('restarting the controllers').length).toBe(3);
  const [untouched, restored] = [await stuckPod(named('web:1')), await stuckPod(proxied('web:1'))];
  await expect.poll(imageOf(restored)).toBe(named('web:1'));
  expect(await imageOf(untouched)()).toBe(named('web:1'));
});

/** Each of Larder's accounts does its job, and tries what lies beyond it, under the chart's roles and policies. */

import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { KubeClient } from '../../lib/kube/client.ts';
import { MutatingWebhookConfigurations, Namespaces, Pods, Secrets } from '../../lib/kube/resources.ts';
import { fromProxyReference, toProxyReference } from '../../lib/oci/cache-name.ts';
import { formatReference, parseReference } from '../../lib/oci/reference.ts';
import { issueCa } from '../../operator/certificates/x509.ts';
import { pullPod } from '../../operator/prepull/pull-pod.ts';
import { BLOBS, containerdRoot, readerPod } from '../../operator/salvage/readers.ts';
import { podOf } from '../../test/webhook/reviews.ts';
import { ApiServer } from '../support/apiserver.ts';
import { render } from '../support/chart.ts';
import { hasImageVolumes } from '../support/kubernetes.ts';
import { waitFor } from '../support/wait.ts';

const OWN = 'larder-system';
const PROXY = 'localhost:7439';
const DIGEST = `sha256:${'a'.repeat(64)}`;
const ACCOUNTS = ['operator', 'webhook', 'proxy', 'cache'];

let api: ApiServer;
let admin: KubeClient;
const as: Record<string, KubeClient> = {};
let count = 0;

/** Applies the chart's rights and policies, and waits until `inForce` shows that the API server has loaded them. */
async function install(values: object, inForce: () => Promise<unknown>) {
  const { objects } = await render(values);
  for (const webhook of objects.flatMap(({ webhooks }) => webhooks ?? [])) webhook.rules = [];
  await api.apply(...objects.filter(({ kind }) => /^(ServiceAccount|(Cluster)?Role|Validating|Mutating)/.test(kind)));
  for (const name of ACCOUNTS) {
    as[name] ??= new KubeClient({ env: {}, kubeconfig: await api.kubeconfigFor(OWN, `larder-${name}`) });
  }
  await waitFor('the policies', inForce);
}

beforeAll(async () => {
  api = await ApiServer.start();
  admin = new KubeClient({ env: {}, kubeconfig: api.kubeconfig });
  for (const name of [OWN, 'shop']) await admin.create(Namespaces, { metadata: { name } });
  await install({}, async () => {
    const pod = await makePod('a.io/b');
    const refusals = await Promise.all([
      outcome(as.webhook.create(Secrets, { metadata: named('shop') })),
      outcome(as.webhook.create(Pods, podOf('a.io/b', { metadata: named('shop') }))),
      outcome(setImage(as.webhook, pod, 'a.io/c')),
      outcome(register({ timeoutSeconds: 1 + (count++ % 30) })),
    ]);
    return refusals.every((it) => it.includes('ValidatingAdmissionPolicy'));
  });
});
afterAll(async () => {
  await Promise.all([admin, ...Object.values(as)].map((client) => client?.close()));
  await api?.close();
});

const named = (namespace: string, prefix = 'it') => ({ namespace, name: `${prefix}-${count++}` });
const outcome = (request: Promise<unknown>) =>
  request.then(
    () => 'done',
    (error) => `${error.code} ${error.message}`,
  );
const allowed = async (request: Promise<unknown>) => expect(await outcome(request)).toBe('done');
/** An expression that fails to evaluate refuses the request too, but not with 403. */
const refused = async (request: Promise<unknown>, why = '') =>
  expect(await outcome(request)).toMatch(new RegExp(`^403 .*${why}`, 's'));

async function makePod(image: string, { namespace = 'shop', metadata = {}, spec = {}, state }: any = {}) {
  const pod = await admin.create(Pods, podOf(image, { metadata: { ...named(namespace), ...metadata }, spec }));
  if (!state) return pod;
  const containerStatuses = [{ name: 'app', image, imageID: '', ready: false, restartCount: 0, state }];
  const status = { phase: state.running ? 'Running' : 'Pending', containerStatuses };
  return admin.patch(Pods, pod.metadata, { type: 'merge', subresource: 'status', body: { status } });
}
const stuck = { spec: { nodeName: 'node' }, state: { waiting: { reason: 'ErrImagePull' } } };
const running = { spec: { nodeName: 'node' }, state: { running: {} } };
const component = (name: string) => ({ labels: { 'app.kubernetes.io/component': name } });

const setImage = (client: KubeClient, pod, image: string, { metadata = {}, spec = {} } = {}) =>
  client.patch(Pods, pod.metadata, {
    type: 'strategic',
    body: { metadata, spec: { ...spec, containers: [{ name: 'app', image }] } },
  });
const register = (fields: object, name = 'pods.larder.dev') =>
  as.operator.patch(
    MutatingWebhookConfigurations,
    { name: 'zzz-larder' },
    { type: 'strategic', body: { webhooks: [{ name, ...fields }] } },
  );

const pullSecret = (metadata: object) => ({
  metadata,
  type: 'kubernetes.io/dockerconfigjson',
  data: { '.dockerconfigjson': btoa('{}') },
});
const labels = { 'larder.dev/pull-secret': 'derived' };
const proxyPod = {
  metadata: { namespace: OWN, name: 'proxy', uid: 'u' },
  spec: { nodeName: 'node', serviceAccountName: 'larder-proxy', containers: [] },
};
const prePullPod = (image = 'larder:1'): any =>
  pullPod({ ...proxyPod, spec: { ...proxyPod.spec, containers: [{ name: 'proxy', image }] } }, {
    name: `own-${count++}`,
    demand: { id: 'it' },
    source: { image: 'a.io/b' },
    diskEpoch: '',
    free: {},
  } as any);

describe.each(ACCOUNTS)('the account of the %s', (account) => {
  test("cannot have a service account's token made, under any name", async () => {
    const annotations = { 'kubernetes.io/service-account.name': 'default' };
    const names = [named('kube-system', 'larder'), named('shop', 'larder'), named(OWN, 'larder-prepull')];
    for (const name of [...names, { namespace: OWN, name: 'larder-cache-tls' }]) {
      const token = { metadata: { ...name, labels, annotations }, type: 'kubernetes.io/service-account-token' };
      await refused(as[account].create(Secrets, token));
    }
  });

  test("cannot change, take over or delete a stranger's Secret", async () => {
    for (const theirs of [
      { metadata: named('shop') },
      { metadata: named(OWN) },
      { metadata: { ...named('shop', 'larder'), labels } },
      pullSecret(named('shop', 'larder')),
      pullSecret({ ...named('shop'), labels }),
    ]) {
      const secret = await admin.create(Secrets, theirs);
      const changed = { ...secret, metadata: { ...secret.metadata, labels }, stringData: { a: 'b' } };
      await refused(as[account].replace(Secrets, changed));
      await refused(as[account].delete(Secrets, secret.metadata));
      expect(await admin.get(Secrets, secret.metadata)).toEqual(secret);
    }
  });

  test('cannot create a pod of its choice', async () => {
    for (const namespace of ['shop', 'kube-system', OWN]) {
      await refused(as[account].create(Pods, podOf('a.io/b', { metadata: named(namespace) })));
    }
  });

  test.each(['shop', 'kube-system', OWN])('cannot change or delete a running pod in %s', async (namespace) => {
    const pod = await makePod(`${PROXY}/a.io/b`, { namespace, ...running });
    for (const image of ['evil.io/b', 'a.io/b']) await refused(setImage(as[account], pod, image));
    const body = { metadata: { annotations: { a: 'b' } } };
    await refused(as[account].patch(Pods, pod.metadata, { type: 'merge', body }));
    await refused(as[account].delete(Pods, pod.metadata));
  });
});

test("the operator runs a reader of containerd's blobs, and can make nothing else of it", async () => {
  const proxy = { ...proxyPod, spec: { ...proxyPod.spec, containers: [{ name: 'proxy', image: 'larder:1' }] } };
  const keys = await issueCa(Date.now());
  const create = (change: (spec) => unknown = () => undefined, root = '/var/lib/containerd') => {
    const pod = readerPod(proxy, `${root}/${BLOBS}`, keys, 'token');
    change(pod.spec);
    return as.operator.create(Pods, { ...pod, metadata: { ...pod.metadata, name: `reader-${count++}` } });
  };
  for (const [kubeletVersion, labels] of [
    ['v1'],
    ['v1+k3s1'],
    ['v1+rke2r1'],
    ['v1+k0s'],
    ['v1', { 'microk8s.io/cluster': 'true' }],
  ]) {
    const nodeInfo = { kubeletVersion, containerRuntimeVersion: 'containerd://2' };
    const pod = await create(undefined, containerdRoot({ metadata: { labels }, status: { nodeInfo } }));
    await allowed(as.operator.delete(Pods, pod.metadata));
  }
  const exec = { exec: { command: ['node'] } };
  const changes: ((spec) => unknown)[] = [
    ({ volumes }) => (volumes[0].hostPath.path = '/run/containerd'),
    ({ volumes }) => (volumes[0].hostPath.type = 'DirectoryOrCreate'),
    ({ volumes }) => volumes.push({ name: 'keys', secret: { secretName: 'larder-ca' } }),
    (spec) => (spec.hostNetwork = true),
    ({ containers: [it] }) => (it.volumeMounts[0].readOnly = false),
    ({ containers: [it] }) => (it.volumeMounts[0].mountPath = '/app'),
    ({ containers: [it] }) => (it.image = 'evil.io/larder:1'),
    ({ containers: [it] }) => (it.command = ['node', '-e', '1']),
    ({ containers: [it] }) => (it.readinessProbe = exec),
    ({ containers: [it] }) => (it.lifecycle = { postStart: exec }),
    ({ containers: [it] }) => it.env.push({ name: 'NODE_OPTIONS', value: '--inspect' }),
    ({ containers }) => containers.push({ ...containers[0], name: 'second' }),
  ];
  for (const change of changes) await refused(create(change), 'salvage pod needs');
});

describe.each(['operator', 'webhook'])('the %s', (account) => {
  test('creates and updates a derived pull secret', async () => {
    const secret = await as[account].create(Secrets, pullSecret({ ...named('shop', 'larder'), labels }));
    await allowed(as[account].replace(Secrets, { ...secret, data: { '.dockerconfigjson': btoa('{"auths":{}}') } }));
  });

  test('gives a pod that waits the other name of its image, however that is spelt', async () => {
    const spellings = `nginx nginx:1 library/nginx docker.io/nginx index.docker.io/team-1/app:v_1 registry-1.docker.io/a/b
      team_1/app Reg.IO/a/b:Tag reg.io:5000/a_1/b-2/c reg:5000/a 10.0.0.1:443/a a.io/b@${DIGEST} a.io/b:1@${DIGEST}`;
    for (const image of spellings.split(/\s+/)) {
      const pod = await makePod(image);
      await allowed(setImage(as[account], pod, toProxyReference(parseReference(image), PROXY)));
      await allowed(setImage(as[account], pod, image));
    }
    for (const image of [`${PROXY}/nginx:1`, `${PROXY}/reg.io-5000/app`]) {
      await allowed(setImage(as[account], await makePod(image), formatReference(fromProxyReference(image, PROXY))));
    }
  });

  test('moves a renamed pod from a former port to the proxy, and no pod to any other port', async () => {
    const metadata = { annotations: { 'larder.dev/original-images': '{"app":"a.io/b:1"}' } };
    const [former, current] = ['localhost:7001/a.io/b:1', `${PROXY}/a.io/b:1`];
    await refused(setImage(as[account], await makePod(former), current), 'another name for the same image');
    const pod = await makePod(former, { metadata });
    await allowed(setImage(as[account], pod, current));
    await refused(setImage(as[account], pod, former), 'another name for the same image');
  });

  test('cannot give it another image, or change anything else about it', async () => {
    const pod = await makePod(`${PROXY}/a.io/b:1`);
    for (const image of ['evil.io/b:1', 'a.io/c:1', 'a.io/b:10', 'a.io/b', 'localhost:30000/a.io/b:1']) {
      await refused(setImage(as[account], pod, image), 'another name for the same image');
    }
    for (const more of [{ metadata: { labels: { app: 'bank' } } }, { spec: { activeDeadlineSeconds: 1 } }]) {
      await refused(setImage(as[account], pod, 'a.io/b:1', more), 'only the images and annotations');
    }
  });
});

test('the webhook creates pods in dry runs, and leaves alone a pod that is on a node or in kube-system', async () => {
  const asWebhook = `--as=system:serviceaccount:${OWN}:larder-webhook`;
  await allowed(api.kubectl(['-n', 'shop', asWebhook, 'run', 'trial', '--image=a.io/b', '--dry-run=server']));
  for (const where of [stuck, { namespace: 'kube-system' }]) {
    await refused(setImage(as.webhook, await makePod(`${PROXY}/a.io/b`, where), 'a.io/b'), 'not on a node yet');
  }
});

describe('the operator', () => {
  test('keeps its certificates, and rescues a pod on a node', async () => {
    await allowed(as.operator.create(Secrets, { metadata: { namespace: OWN, name: 'larder-ca' } }));
    const pod = await makePod('a.io/b:1', { namespace: 'kube-system', ...stuck });
    await allowed(setImage(as.operator, pod, `${PROXY}/a.io/b:1`));
    await allowed(setImage(as.operator, pod, `${PROXY}/a.io/b:1@${DIGEST}`));
  });

  test("bootstraps and deletes a proxy, but gives it no other program, and leaves the webhook's pods alone", async () => {
    const proxy = await makePod('a.io:5000/larder:1', { namespace: OWN, metadata: component('proxy'), ...stuck });
    await allowed(setImage(as.operator, proxy, `localhost:30439/a.io_5000/larder@${DIGEST}`));
    await allowed(setImage(as.operator, proxy, 'a.io:5000/larder:1'));
    await refused(setImage(as.operator, proxy, 'a.io:5000/other:1'), 'within the repository');
    await allowed(as.operator.delete(Pods, { namespace: OWN, name: proxy.metadata.name }));
    const webhook = await makePod('a.io/larder:1', { namespace: OWN, metadata: component('webhook'), ...stuck });
    await refused(setImage(as.operator, webhook, 'a.io/larder:2'), 'only a proxy');
  });

  test('moves a pod of the cache, and forwards a port to none but those', async () => {
    const forward = async ({ metadata: { namespace, name } }) => {
      const path = `/api/v1/namespaces/${namespace}/pods/${name}/portforward?ports=5000`;
      const { statusCode, body } = await as.operator.connection.send({ method: 'GET', path });
      await body.dump();
      return statusCode;
    };
    const pod = (namespace, prefix) =>
      makePod('a.io/larder:1', { metadata: { ...named(namespace, prefix), ...component('cache') } });
    const cache = await pod(OWN, 'larder-cache');
    // The pod has no node, which is checked after the right.
    expect(await forward(cache)).toBe(400);
    for (const other of [await pod(OWN, 'larder-proxy'), await pod('shop', 'larder-cache')])
      expect(await forward(other)).toBe(403);
    await allowed(as.operator.delete(Pods, cache.metadata));
  });

  test.runIf(hasImageVolumes)(
    'deletes a pod that waits for a rewritten image volume, and no other that waits',
    async () => {
      const ownerReferences = [{ apiVersion: 'apps/v1', kind: 'ReplicaSet', name: 'a', uid: 'a', controller: true }];
      const withVolume = (reference: string, metadata: object = { ownerReferences }) =>
        makePod('a.io/b', { metadata, spec: { volumes: [{ name: 'data', image: { reference } }] } });
      await allowed(as.operator.delete(Pods, (await withVolume(`${PROXY}/a.io/data`)).metadata));
      await refused(as.operator.delete(Pods, (await withVolume('a.io/data')).metadata));
      await refused(as.operator.delete(Pods, (await withVolume(`${PROXY}/a.io/data`, {})).metadata));
    },
  );

  test('deletes a pod with pull secrets that cannot pull and has an owner, and no other with pull secrets', async () => {
    const ownerReferences = [{ apiVersion: 'apps/v1', kind: 'ReplicaSet', name: 'a', uid: 'a', controller: true }];
    const spec = { nodeName: 'node', imagePullSecrets: [{ name: 'login' }] };
    const missed = { ...stuck, spec, metadata: { ownerReferences } };
    const remove = async (more: object) =>
      as.operator.delete(Pods, (await makePod('a.io/b', { ...missed, ...more })).metadata);
    await allowed(remove({}));
    const starting = { waiting: { reason: 'ContainerCreating' } };
    for (const more of [
      { metadata: {} },
      stuck,
      { state: running.state },
      { state: starting },
      { namespace: 'kube-system' },
    ]) {
      await refused(remove(more));
    }
  });

  test('keeps the registration current, but cannot widen or redirect it', async () => {
    await allowed(register({ clientConfig: { caBundle: btoa('ca') } }));
    await allowed(register({ clientConfig: { service: { path: '/secret' } } }, 'caching.larder.dev'));
    await allowed(register({ matchConditions: [{ name: 'node', expression: 'false' }] }, 'new-nodes.larder.dev'));
    const rules = [{ apiGroups: [''], apiVersions: ['v1'], resources: ['secrets'], operations: ['CREATE'] }];
    const elsewhere = { clientConfig: { service: { namespace: 'shop', name: 'mine' } } };
    const wider = { matchConditions: [{ name: 'outside-system-namespaces', expression: 'true' }] };
    const otherPort = { clientConfig: { service: { port: 444 } } };
    for (const change of [{ rules }, elsewhere, otherPort, wider, { failurePolicy: 'Fail' }])
      await refused(register(change));
    await refused(register({ ...elsewhere, sideEffects: 'None', admissionReviewVersions: ['v1'] }, 'one.more.test'));
  });

  test('creates and deletes its own kind of pod', async () => {
    await allowed(as.operator.delete(Pods, (await as.operator.create(Pods, prePullPod())).metadata));
    await allowed(as.operator.create(Pods, prePullPod(`localhost:30439/docker.io/library/larder@${DIGEST}`)));
  });

  test.each<[string, (pod: any) => unknown]>([
    ["the webhook's label", (pod) => (pod.metadata.labels['app.kubernetes.io/component'] = 'webhook')],
    ["the webhook's account", ({ spec }) => (spec.serviceAccountName = 'larder-webhook')],
    ['root', ({ spec }) => (spec.containers[0].securityContext.runAsNonRoot = false)],
    ['privileges', ({ spec }) => (spec.containers[0].securityContext = { privileged: true })],
    ['a capability', ({ spec }) => (spec.containers[0].securityContext.capabilities.add = ['SYS_ADMIN'])],
    ['an unconfined init container', ({ spec }) => (spec.initContainers = [{ name: 'first', image: 'a.io/b' }])],
    ["the image's own command", ({ spec }) => (spec.containers[0].command = undefined)],
    ['a probe', ({ spec }) => (spec.containers[0].livenessProbe = { exec: { command: ['sh'] } })],
    ['another first image', ({ spec }) => (spec.initContainers[0].image = 'larder:5000/other')],
    ['options for Node', ({ spec }) => (spec.initContainers[0].env = [{ name: 'NODE_OPTIONS', value: '' }])],
    ["the host's processes", ({ spec }) => (spec.hostPID = true)],
    ["the host's files", ({ spec }) => spec.volumes.push({ name: 'host', hostPath: { path: '/' } })],
    ["the store's volume", ({ spec }) => spec.volumes.push({ name: 'a', persistentVolumeClaim: { claimName: 'a' } })],
  ])('cannot give such a pod %s', async (_, change) => {
    const pod = prePullPod();
    change(pod);
    await refused(as.operator.create(Pods, pod), 'ValidatingAdmissionPolicy');
  });
});

test('with dry runs off, the webhook still changes only unbound pods', async () => {
  const asWebhook = `--as=system:serviceaccount:${OWN}:larder-webhook`;
  await api.kubectl(['delete', 'validatingadmissionpolicybindings', '--all']);
  const pod = await makePod(`${PROXY}/a.io/b`, stuck);
  const change = () =>
    api.kubectl([
      '-n',
      'shop',
      asWebhook,
      'set',
      'image',
      '--dry-run=server',
      `pod/${pod.metadata.name}`,
      'app=a.io/b',
    ]);
  await waitFor('the policies to go', async () => (await outcome(change())) === 'done');
  await install({ controllers: { webhook: { dryRuns: false } } }, async () =>
    (await outcome(change())).includes('not on a node yet'),
  );
  await allowed(setImage(as.webhook, await makePod(`${PROXY}/a.io/b`), 'a.io/b'));
});

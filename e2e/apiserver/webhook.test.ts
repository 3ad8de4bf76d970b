import { mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { KubeClient } from '../../lib/kube/client.ts';
import { DaemonSets, Namespaces, Pods, Secrets } from '../../lib/kube/resources.ts';
import { parseReference } from '../../lib/oci/reference.ts';
import { matchingCredentials, readKeyring } from '../../lib/rewrite/keyring.ts';
import { podOf, review } from '../../test/webhook/reviews.ts';
import { ApiServer } from '../support/apiserver.ts';
import { makeCertificates } from '../support/certificates.ts';
import { render } from '../support/chart.ts';
import { freePort } from '../support/ports.ts';
import { checkout, Daemon } from '../support/program.ts';
import { waitFor } from '../support/wait.ts';

const OWN = 'larder-system';
const made = new AsyncDisposableStack();
let api: ApiServer;
let kube: KubeClient;
let address: { port: number; ca: string };
let count = 0;

/** The real process, with the chart's rights, configuration and registration. */
beforeAll(async () => {
  const directory = await mkdtemp(join(tmpdir(), 'larder-webhook-'));
  made.defer(() => rm(directory, { recursive: true }));
  api = made.use(await ApiServer.start());
  kube = new KubeClient({ env: {}, kubeconfig: api.kubeconfig });
  made.defer(() => kube.close());

  const { objects, find } = await render();
  await kube.create(Namespaces, { metadata: { name: OWN } });
  await api.apply(...objects.filter(({ kind }) => /^(ServiceAccount|DaemonSet|(Cluster)?Role(Binding)?)$/.test(kind)));
  await setReadyProxies(1);
  const config = join(directory, 'config.yaml');
  await writeFile(config, find('ConfigMap', 'config').data['config.yaml']);
  address = { port: await freePort(), ca: await readFile((await makeCertificates(directory)).caFile, 'utf8') };
  const adminPort = await freePort();
  const flags = [`--config=${config}`, `--tls=${directory}`, `--port=${address.port}`, `--admin-port=${adminPort}`];
  const env = { KUBECONFIG: await api.kubeconfigFor(OWN, 'larder-webhook') };
  const args = [join(checkout, 'webhook/main.ts'), `--namespace=${OWN}`, '--listen=127.0.0.1', ...flags];
  await made
    .use(new Daemon('node', args, { env }))
    .until(async () => (await fetch(`http://127.0.0.1:${adminPort}/readyz`)).ok);

  const registration = find('MutatingWebhookConfiguration', 'webhook');
  registration.webhooks[0].clientConfig = {
    url: `https://127.0.0.1:${address.port}/mutate`,
    caBundle: btoa(address.ca),
  };
  await api.apply(registration);
  const { create } = await newNamespace();
  await waitFor('the registration to take effect', async () => imageOf(await create('a.io/b')) !== 'a.io/b');
});
afterAll(() => made.disposeAsync());

const imageOf = (pod) => pod.spec.containers[0].image;
const skipOf = (pod) => JSON.parse(pod.metadata.annotations?.['larder.dev/skipped'] ?? '{}').app;
const withCredential = { spec: { imagePullSecrets: [{ name: 'login' }] } };

function setReadyProxies(numberReady: number) {
  const body = { status: { numberReady } };
  return kube.patch(
    DaemonSets,
    { namespace: OWN, name: 'larder-proxy' },
    { type: 'merge', subresource: 'status', body },
  );
}

async function newNamespace(labels = {}) {
  const namespace = `test-${count++}`;
  await kube.create(Namespaces, { metadata: { name: namespace, labels } });
  const auths = { '*.reg.io': { username: 'glob', password: 'p' }, 'eu.reg.io': { username: 'exact', password: 'p' } };
  const stringData = { '.dockerconfigjson': JSON.stringify({ auths }) };
  await kube.create(Secrets, {
    metadata: { namespace, name: 'login' },
    type: 'kubernetes.io/dockerconfigjson',
    stringData,
  });
  const derived = () => kube.get(Secrets, { namespace, name: 'larder-login' });
  return {
    namespace,
    derived,
    create: (image, { metadata, ...more } = {}) =>
      kube.create(Pods, podOf(image, { metadata: { namespace, name: `pod-${count++}`, ...metadata }, ...more })),
    usersFor: async (pod) =>
      matchingCredentials(readKeyring(await derived()), parseReference(imageOf(pod))).map(({ username }) => username),
  };
}

test('pods that arrive together all have their credentials before they exist', async () => {
  const { create, usersFor } = await newNamespace();
  const hosts = ['eu', 'us', 'asia', 'eu', 'us', 'asia', 'a', 'b', 'c', 'd'];
  const pods = await Promise.all(hosts.map((host) => create(`${host}.reg.io/app`, withCredential)));
  expect(pods.map(skipOf).filter(Boolean)).toEqual([]);
  expect(await Promise.all(pods.map(usersFor))).toEqual(
    hosts.map((host) => (host === 'eu' ? ['exact', 'glob'] : ['glob'])),
  );
  expect(pods[0].spec.imagePullSecrets).toEqual([{ name: 'login' }, { name: 'larder-login' }]);
});

test('a dry run shows the rewrite, and makes no Secret', async () => {
  const { namespace, derived } = await newNamespace();
  const args = ['create', '-n', namespace, '--dry-run=server', '-o', 'json', '-f', '-'];
  const pod = JSON.parse(await api.kubectl(args, JSON.stringify(podOf('eu.reg.io/app', withCredential))));
  expect([imageOf(pod), await derived()]).toEqual(['localhost:7439/eu.reg.io/app', undefined]);
});

test("someone else's Secret of that name is not overwritten", async () => {
  const { namespace, create, derived } = await newNamespace();
  const theirs = await kube.create(Secrets, { metadata: { namespace, name: 'larder-login' }, stringData: { a: 'b' } });
  const pod = await create('eu.reg.io/app', withCredential);
  expect([imageOf(pod), skipOf(pod)]).toEqual(['eu.reg.io/app', expect.stringContaining('Larder did not make it')]);
  expect(await derived()).toEqual(theirs);
});

test('a missing or malformed pull secret spoils no other', async () => {
  const { namespace, create, usersFor } = await newNamespace();
  await kube.create(Secrets, { metadata: { namespace, name: 'opaque' }, stringData: { a: 'b' } });
  const imagePullSecrets = ['missing', 'opaque', 'not/a name', '..', 'login'].map((name) => ({ name }));
  expect(await usersFor(await create('us.reg.io/app', { spec: { imagePullSecrets } }))).toEqual(['glob']);
});

test("a namespace's opt-out holds from its first pod", async () => {
  const { create } = await newNamespace({ 'larder.dev/caching': 'ignore' });
  expect(skipOf(await create('a.io/b'))).toMatch(/^OptedOut: the namespace/);
});

test('rewriting stops while no proxy is ready, and resumes', async () => {
  const { create } = await newNamespace();
  await setReadyProxies(0);
  await expect.poll(async () => skipOf(await create('a.io/b'))).toMatch(/^NoHealthyProxy/);
  await setReadyProxies(2);
  await expect.poll(async () => imageOf(await create('a.io/b'))).toBe('localhost:7439/a.io/b');
});

test('an owner that the operator has exempted is left upstream until the time given', async () => {
  const { create } = await newNamespace();
  const data = { now: new Date(Date.now() + 600_000).toISOString(), past: new Date(0).toISOString() };
  await api.apply({ apiVersion: 'v1', kind: 'ConfigMap', metadata: { namespace: OWN, name: 'larder-exempt' }, data });
  const ownedBy = (uid) =>
    create('a.io/b', {
      metadata: { ownerReferences: [{ apiVersion: 'apps/v1', kind: 'ReplicaSet', name: 'a', uid }] },
    });
  await expect.poll(async () => skipOf(await ownedBy('now'))).toMatch(/^Restored/);
  expect(skipOf(await ownedBy('past'))).toBeUndefined();
});

test('a new image and an ephemeral container are rewritten', async () => {
  const { namespace, create } = await newNamespace();
  const { metadata } = await create('a.io/b:1', withCredential);
  await api.kubectl(['set', 'image', '-n', namespace, `pod/${metadata.name}`, 'app=a.io/b:2']);
  await api.kubectl(['debug', '-n', namespace, metadata.name, '--image=us.reg.io/tools', '--profile=general']);
  const pod = await kube.get(Pods, metadata);
  expect([imageOf(pod), pod.spec.ephemeralContainers[0].image]).toEqual([
    'localhost:7439/a.io/b:2',
    'localhost:7439/us.reg.io/tools',
  ]);
});

test('an operator that recreates a pod until its image is right gets there', async () => {
  const { create } = await newNamespace();
  const ownerReferences = [{ apiVersion: 'db.test/v1', kind: 'Cluster', name: 'db', uid: 'db-1', controller: true }];
  let pod = await create('a.io/db', { metadata: { ownerReferences } });
  let deletions = 0;
  for (; imageOf(pod) !== 'a.io/db' && deletions < 10; deletions++) {
    await kube.delete(Pods, pod.metadata);
    pod = await create('a.io/db', { metadata: { ownerReferences } });
  }
  expect([deletions, skipOf(pod)]).toEqual([3, expect.stringMatching(/^RecreateLoop/)]);
});

test('with the API server frozen, known credentials need no call, and new ones leave the pod upstream', async () => {
  const { namespace, create } = await newNamespace();
  await create('eu.reg.io/app', withCredential);
  const admit = async (image) => (await review(address, podOf(image, withCredential), { namespace })).pod;
  onTestFinished(() => api.thaw());
  // The watch may not have delivered the new Secret yet.
  await expect
    .poll(async () => {
      api.freeze();
      return imageOf(await admit('eu.reg.io/other').finally(() => api.thaw()));
    })
    .toBe('localhost:7439/eu.reg.io/other');
  api.freeze();
  expect(skipOf(await admit('us.reg.io/app'))).toMatch(/^PullSecret/);
});

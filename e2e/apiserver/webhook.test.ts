import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import type { KubeClient } from '../../lib/kube/client.ts';
import { Nodes, Pods, Secrets } from '../../lib/kube/resources.ts';
import { podOf, requestOf, review, send } from '../../test/webhook/reviews.ts';
import { mutatingWebhook } from '../support/admission.ts';
import type { ApiServer } from '../support/apiserver.ts';
import { chartDirectory, render } from '../support/chart.ts';
import { run } from '../support/program.ts';
import { setSecretQuota } from '../support/quota.ts';
import { waitFor } from '../support/wait.ts';
import { InstalledWebhook, imageOf, skipOf, withCredential } from './webhook/installed.ts';

let webhook: InstalledWebhook;
let api: ApiServer;
let kube: KubeClient;
let count = 0;

beforeAll(async () => {
  webhook = await InstalledWebhook.start();
  ({ api, kube } = webhook);
});
afterAll(() => webhook?.[Symbol.asyncDispose]());

test('pods that arrive together all have their credentials before they exist', async () => {
  const { create, usersFor } = await webhook.newNamespace();
  const hosts = ['eu', 'us', 'asia', 'eu', 'us', 'asia', 'a', 'b', 'c', 'd'];
  const pods = await Promise.all(hosts.map((host) => create(`${host}.reg.io/app`, withCredential)));
  expect(pods.map(skipOf).filter(Boolean)).toEqual([]);
  expect(await Promise.all(pods.map(usersFor))).toEqual(
    hosts.map((host) => (host === 'eu' ? ['exact', 'glob'] : ['glob'])),
  );
  expect(pods[0].spec.imagePullSecrets).toEqual([{ name: 'login' }, { name: 'larder-login' }]);
});

test('a dry run shows the rewrite, and makes no Secret', async () => {
  const { namespace, derived } = await webhook.newNamespace();
  const args = ['create', '-n', namespace, '--dry-run=server', '-o', 'json', '-f', '-'];
  const pod = JSON.parse(await api.kubectl(args, JSON.stringify(podOf('eu.reg.io/app', withCredential))));
  expect([imageOf(pod), await derived()]).toEqual(['localhost:7439/eu.reg.io/app', undefined]);
});

test("someone else's Secret of that name is not overwritten", async () => {
  const { namespace, create, derived } = await webhook.newNamespace();
  const theirs = await kube.create(Secrets, { metadata: { namespace, name: 'larder-login' }, stringData: { a: 'b' } });
  const pod = await create('eu.reg.io/app', withCredential);
  expect([imageOf(pod), skipOf(pod)]).toEqual(['eu.reg.io/app', expect.stringContaining('Larder did not make it')]);
  expect(await derived()).toEqual(theirs);
});

test.each([
  [2, 'eu.reg.io/app'],
  [1000, 'localhost:7439/eu.reg.io/app'],
])('with a quota of %i Secrets, the tenant can make its next one, and the pod gets %s', async (limit, image) => {
  const { namespace, create } = await webhook.newNamespace();
  await setSecretQuota(kube, namespace, limit, 1);
  const pod = await create('eu.reg.io/app', withCredential);
  await kube.create(Secrets, { metadata: { namespace, name: 'next' } });
  expect([imageOf(pod), skipOf(pod)]).toEqual([
    image,
    limit === 2 ? expect.stringMatching(/^PullSecret: .*quota/) : undefined,
  ]);
});

test('a missing or malformed pull secret spoils no other', async () => {
  const { namespace, create, usersFor } = await webhook.newNamespace();
  await kube.create(Secrets, { metadata: { namespace, name: 'opaque' }, stringData: { a: 'b' } });
  const imagePullSecrets = ['missing', 'opaque', 'not/a name', '..', 'login'].map((name) => ({ name }));
  expect(await usersFor(await create('us.reg.io/app', { spec: { imagePullSecrets } }))).toEqual(['glob']);
});

test("a namespace's opt-out holds from its first pod", async () => {
  const { create } = await webhook.newNamespace({ 'larder.dev/caching': 'ignore' });
  expect(skipOf(await create('a.io/b'))).toMatch(/^OptedOut: the namespace/);
});

test('rewriting stops while no proxy is ready, and resumes', async () => {
  const { create } = await webhook.newNamespace();
  await webhook.setProxy('settled', false);
  await expect.poll(async () => skipOf(await create('a.io/b'))).toMatch(/^NoHealthyProxy/);
  await webhook.setProxy('settled', true);
  await expect.poll(async () => imageOf(await create('a.io/b'))).toBe('localhost:7439/a.io/b');
});

test('an owner that the operator has exempted is left upstream until the time given', async () => {
  const { create } = await webhook.newNamespace();
  const data = { now: new Date(Date.now() + 600_000).toISOString(), past: new Date(0).toISOString() };
  await webhook.exempt(data);
  const ownedBy = (uid) =>
    create('a.io/b', {
      metadata: { ownerReferences: [{ apiVersion: 'apps/v1', kind: 'ReplicaSet', name: 'a', uid }] },
    });
  await expect.poll(async () => skipOf(await ownedBy('now'))).toMatch(/^Restored/);
  expect(skipOf(await ownedBy('past'))).toBeUndefined();
});

test('a new image and an ephemeral container are rewritten', async () => {
  const { namespace, create } = await webhook.newNamespace();
  const { metadata } = await create('a.io/b:1', withCredential);
  await api.kubectl(['set', 'image', '-n', namespace, `pod/${metadata.name}`, 'app=a.io/b:2']);
  await api.kubectl(['debug', '-n', namespace, metadata.name, '--image=us.reg.io/tools', '--profile=general']);
  const pod = await kube.get(Pods, metadata);
  expect([imageOf(pod), pod.spec.ephemeralContainers[0].image]).toEqual([
    'localhost:7439/a.io/b:2',
    'localhost:7439/us.reg.io/tools',
  ]);
});

test('an operator that recreates a pod until its image is right gets there, across a restart', async () => {
  const { namespace, create } = await webhook.newNamespace();
  const ownerReferences = [{ apiVersion: 'db.test/v1', kind: 'Cluster', name: 'db', uid: 'db-1', controller: true }];
  let pod = await create('a.io/db', { metadata: { ownerReferences } });
  let deletions = 0;
  for (; imageOf(pod) !== 'a.io/db' && deletions < 10; deletions++) {
    await kube.delete(Pods, pod.metadata);
    if (deletions === 1) {
      await expect.poll(() => webhook.exemptions()).toContain(`2 ${namespace}/db-1`);
      await webhook.restart();
    }
    pod = await create('a.io/db', { metadata: { ownerReferences } });
  }
  expect([deletions, skipOf(pod)]).toEqual([3, expect.stringMatching(/^RecreateLoop/)]);
});

test('with the API server frozen, the webhook answers in time and leaves the pod upstream', async () => {
  const { namespace } = await webhook.newNamespace();
  onTestFinished(() => api.thaw());
  api.freeze();
  const { pod } = await review(webhook.asApiServer('caching.larder.dev'), podOf('us.reg.io/app'), { namespace });
  expect([imageOf(pod), skipOf(pod)]).toEqual([
    'us.reg.io/app',
    expect.stringMatching(/^(DryRunFailed|NamespaceUnknown)/),
  ]);
});

describe('a review that the API server did not send', () => {
  test.each([
    '/',
    '/mutate',
    '/bind',
    '/caching.larder.dev',
    '//caching.larder.dev',
    `/${crypto.randomUUID()}/other-nodes.larder.dev`,
  ])('to %s reaches no cache, Secret, pod or count', async (path) => {
    const { namespace, create, derived } = await webhook.newNamespace();
    const ownerReferences = [
      { apiVersion: 'db.test/v1', kind: 'Cluster', name: 'db', uid: namespace, controller: true },
    ];
    const pod = await create('a.io/db', { metadata: { ownerReferences } });
    const asked = [];
    webhook.cacheStatus = (url) => asked.push(url) && 200;
    onTestFinished(() => void (webhook.cacheStatus = () => 200));
    const userInfo = { username: 'system:serviceaccount:db:operator' };
    const requests = [
      requestOf(podOf(`eu.reg.io/${namespace}`, withCredential), { namespace }),
      requestOf(null, { namespace, operation: 'DELETE', oldObject: pod, userInfo }),
      requestOf({ target: { name: 'nowhere' } }, { namespace, name: pod.metadata.name, kind: { kind: 'Binding' } }),
    ];
    const effects = async (addressOf) => {
      for (const request of requests) await send(addressOf(request), JSON.stringify({ request }));
      const isRestored = imageOf(await kube.get(Pods, pod.metadata)) === 'a.io/db';
      const isCounted = (await webhook.exemptions()).includes(`${namespace}/${namespace}`);
      return [asked.length > 0, !!(await derived()), isCounted, isRestored];
    };
    expect(await effects(() => ({ ...webhook.address, path }))).toEqual([false, false, false, false]);
    const genuine = ({ kind }) => webhook.asApiServer(`${kind.kind === 'Pod' ? 'caching' : 'other-nodes'}.larder.dev`);
    expect(await effects(genuine)).toEqual([true, true, true, true]);
  });
});

test('a pod with a pull secret is still rewritten when the first call finds no webhook', async () => {
  const { create, usersFor } = await webhook.newNamespace();
  await using _ = await webhook.cutOff(/^caching/);
  expect(await usersFor(await create('us.reg.io/app', withCredential))).toEqual(['glob']);
});

describe('a pod that names the proxy', () => {
  const BANNED = 'localhost:7439/banned.io/app';
  const underDenyList = () => webhook.underPolicy("!image.startsWith('banned.io/')", 'banned.io/x');
  const optedOut = { labels: { 'larder.dev/caching': 'ignore' } };
  const claiming = (app) => ({ annotations: { 'larder.dev/original-images': JSON.stringify({ app }) } });

  test.each(['create', 'createAsTenant'])('meets a deny-list, and is taken if restored or copied (%s)', async (how) => {
    const scene = await underDenyList();
    const create = scene[how];
    for (const host of ['localhost:7439', '127.0.0.1:7439', '[::1]:7439']) {
      const image = `${host}/banned.io/app`;
      for (const metadata of [{}, optedOut, claiming(image), claiming('a.io/b')]) {
        await expect(create(image, { metadata })).rejects.toThrow('image not allowed');
      }
    }
    const { metadata, spec } = await create('eu.reg.io/app', withCredential);
    const restored = await create('', { metadata: { annotations: metadata.annotations }, spec });
    const copied = await create('', { metadata: optedOut, spec });
    expect([restored.spec, copied.spec]).toEqual([spec, spec]);
    const update = ['-n', scene.namespace, 'set', 'image', `pod/${metadata.name}`, `app=${BANNED}`];
    await expect(api.kubectl(update)).rejects.toThrow('image not allowed');
  });

  test('keeps the name that its tenant gives it by hand', async () => {
    const { createAsTenant, tenant } = await underDenyList();
    const { metadata } = await createAsTenant('a.io/b', { metadata: optedOut });
    await tenant(['set', 'image', `pod/${metadata.name}`, 'app=localhost:7439/a.io/b']);
    expect(imageOf(await kube.get(Pods, metadata))).toBe('localhost:7439/a.io/b');
  });

  test('meets a deny-list when only the first call arrives', async () => {
    const { createAsTenant } = await underDenyList();
    await using _ = await webhook.cutOff(/^(?!proxy-names)/);
    await expect(createAsTenant(BANNED)).rejects.toThrow('image not allowed');
    expect(imageOf(await createAsTenant('localhost:7439/a.io/b'))).toBe('a.io/b');
  });

  test('waits for a webhook that is down, which no other pod, update or restore does', async () => {
    const { create, createAsTenant, tenant } = await underDenyList();
    const { metadata, spec } = await createAsTenant('a.io/b');
    const name = `pod/${metadata.name}`;
    await using _ = await webhook.cutOff(/./);
    const hosts = [
      'localhost:7439',
      'LocalHost:07439',
      'a.localhost:7439',
      '127.1.2.3:7439',
      '[::1]:7439',
      '0.0.0.0:7439',
    ];
    const attempts = [
      ...hosts.map((host) => () => createAsTenant(`${host}/banned.io/app`, { metadata: claiming('a.io/b') })),
      () => createAsTenant('a.io/b', { spec: { initContainers: [{ name: 'first', image: BANNED }] } }),
      () => tenant(['set', 'image', name, `app=${BANNED}`]),
      () => tenant(['debug', metadata.name, `--image=${BANNED}`, '--profile=general']),
    ];
    for (const attempt of attempts) {
      const refusal = await attempt().then(() => 'admitted', String);
      expect(refusal).toContain('failed calling webhook "proxy-names.larder.dev"');
      expect(refusal).not.toContain(webhook.secret);
    }
    for (const image of ['a.io/b', 'localhost:5000/b', '10.0.0.1:7439/b']) await createAsTenant(image);
    await tenant(['label', name, 'tier=web']);
    expect((await create('', { metadata: { annotations: metadata.annotations }, spec })).spec).toEqual(spec);
  });
});

describe('the cache', () => {
  test("is asked with the pod's own credential, and with the new one after a rotation", async () => {
    const { namespace, create } = await webhook.newNamespace();
    webhook.cacheStatus = (_, user) => (user === 'rotated' ? 200 : 401);
    onTestFinished(() => void (webhook.cacheStatus = () => 200));
    expect(skipOf(await create('eu.reg.io/rotating', withCredential))).toMatch(/^NodeIdentity/);

    const auths = { 'eu.reg.io': { username: 'rotated', password: 'p' } };
    const body = { stringData: { '.dockerconfigjson': JSON.stringify({ auths }) } };
    await kube.patch(Secrets, { namespace, name: 'login' }, { type: 'merge', body });
    await expect.poll(async () => skipOf(await create('eu.reg.io/rotating', withCredential))).toBeUndefined();
    expect(skipOf(await create('eu.reg.io/rotating'))).toMatch(/^NodeIdentity/);
  });

  test('that does not answer leaves the pod upstream', async () => {
    const { create } = await webhook.newNamespace();
    webhook.cacheStatus = () => undefined;
    onTestFinished(() => void (webhook.cacheStatus = () => 200));
    expect(skipOf(await create('a.io/silent'))).toMatch(/^CacheUnreachable/);
  });

  test("is not relied on for a name that was loaded onto a node, whatever upstream's image is", async () => {
    const { create } = await webhook.newNamespace();
    const images = [['a.io/loaded:1'], ['a.io/pulled:1', `a.io/pulled@sha256:${'a'.repeat(64)}`]].map((names) => ({
      names,
    }));
    await kube.patch(
      Nodes,
      { name: 'settled' },
      { type: 'merge', subresource: 'status', body: { status: { images } } },
    );
    await expect.poll(async () => skipOf(await create('a.io/loaded:1'))).toMatch(/^Preloaded: the node settled/);
    expect(skipOf(await create('a.io/pulled:1'))).toBeUndefined();
  });
});

describe('admission', () => {
  test('with an allow-list takes the pod unchanged, and no Secret is made', async () => {
    const { create, derived } = await webhook.underPolicy("image.startsWith('eu.reg.io/')", 'b.io/x');
    const pod = await create('eu.reg.io/app', withCredential);
    expect([imageOf(pod), pod.spec.imagePullSecrets, await derived()]).toEqual([
      'eu.reg.io/app',
      [{ name: 'login' }],
      undefined,
    ]);
    expect(skipOf(pod)).toMatch(/^AdmissionPolicy: .*image not allowed/);
  });

  test("with an allow-list that has the cache's names too takes the rewritten pod", async () => {
    const { create } = await webhook.underPolicy("image.matches('^(localhost:7439/)?a.io/')", 'b.io/x');
    expect(imageOf(await create('a.io/b'))).toBe('localhost:7439/a.io/b');
  });

  test('with a deny-list still refuses a banned image, in a new pod, an update and a debug container', async () => {
    const { namespace, create } = await webhook.underPolicy("!image.startsWith('banned.io/')", 'banned.io/x');
    await expect(create('banned.io/app')).rejects.toThrow('image not allowed');
    const { metadata, spec } = await create('a.io/b');
    expect(spec.containers[0].image).toBe('localhost:7439/a.io/b');
    for (const args of [
      ['set', 'image', `pod/${metadata.name}`, 'app=banned.io/app'],
      ['debug', metadata.name, '--image=banned.io/tools', '--profile=general'],
    ]) {
      await expect(api.kubectl(['-n', namespace, ...args])).rejects.toThrow('image not allowed');
    }
  });

  test("makes a handful of dry runs for a workload's 500 pods", async () => {
    const { create } = await webhook.newNamespace();
    const dryRuns = () => webhook.metric('larder_webhook_dry_runs_total');
    const [before, started] = [await dryRuns(), performance.now()];
    for (let batch = 0; batch < 25; batch++) {
      const pods = Array.from({ length: 20 }, () => {
        const volumes = [{ name: `kube-api-access-${String(count++).padStart(5, 'x')}`, emptyDir: {} }];
        return create('a.io/many', { metadata: { name: undefined, generateName: 'web-' }, spec: { volumes } });
      });
      expect(new Set((await Promise.all(pods)).map(imageOf))).toEqual(new Set(['localhost:7439/a.io/many']));
    }
    // One pair for every 5 s that the pods took.
    expect((await dryRuns()) - before).toBeLessThanOrEqual(2 * Math.ceil((performance.now() - started) / 5000));
  });

  test('without dry runs grants no right to create pods, and the notes say what that means', async () => {
    const { find, notes, config } = await render({ controllers: { webhook: { dryRuns: false } } });
    const pods = find('ClusterRole', 'webhook').rules.find(({ resources }) => resources.includes('pods'));
    expect([pods.verbs, config().webhook.dryRuns]).toEqual([['get', 'list', 'watch', 'patch'], false]);
    expect(notes).toContain('cannot check your admission policies');
  });

  test('refuses Kubernetes 1.29, which has no policy to confine it', async () => {
    const rendering = run('helm', ['template', 'larder', chartDirectory, '--kube-version=1.29.0']);
    await expect(rendering).rejects.toThrow('>=1.30.0-0');
  });
});

describe('another mutating webhook', () => {
  async function beside(name: string, mutate, more = {}) {
    const scene = await webhook.newNamespace();
    const seen = [];
    const { url, caBundle } = await webhook.serve(mutatingWebhook(seen, mutate));
    const selector = { matchLabels: { 'kubernetes.io/metadata.name': scene.namespace } };
    const rules = [{ apiGroups: [''], apiVersions: ['v1'], resources: ['pods'], operations: ['CREATE'] }];
    const fields = { admissionReviewVersions: ['v1'], sideEffects: 'None', namespaceSelector: selector, rules };
    await api.apply({
      apiVersion: 'admissionregistration.k8s.io/v1',
      kind: 'MutatingWebhookConfiguration',
      metadata: { name: `${name}-${scene.namespace}` },
      webhooks: [{ name: 'other.webhook.test', clientConfig: { url, caBundle }, ...fields, ...more }],
    });
    await waitFor('the other webhook', async () => (await scene.create('a.io/first')) && seen.length > 0);
    seen.length = 0;
    return { ...scene, seen };
  }
  const setImage = (value) => [{ op: 'replace', path: '/spec/containers/0/image', value }];

  test('sees the original image, and fills in its placeholder first', async () => {
    const { create, seen } = await beside('vault', (pod) => (imageOf(pod) === 'auto' ? setImage('mesh.io/proxy') : []));
    expect(imageOf(await create('auto'))).toBe('localhost:7439/mesh.io/proxy');
    expect(seen.filter(({ dryRun }) => !dryRun).map(({ object }) => imageOf(object))).toEqual(['auto']);
  });

  test("that would mangle the cache's name keeps the pod upstream", async () => {
    const prepend = (pod) => (imageOf(pod).startsWith('corp.io/') ? [] : setImage(`corp.io/${imageOf(pod)}`));
    const { create } = await beside('kyverno', prepend, { reinvocationPolicy: 'IfNeeded' });
    const pod = await create('a.io/b');
    expect([imageOf(pod), skipOf(pod)]).toEqual([
      'corp.io/a.io/b',
      expect.stringContaining('another webhook would change'),
    ]);
  });

  test.each(['earlier', 'zzzz-later'])('that always adds a sidecar has it rewritten too (%s)', async (name) => {
    const sidecar = { name: 'sidecar', image: 'mesh.io/proxy' };
    const { create } = await beside(name, () => [{ op: 'add', path: '/spec/containers/-', value: sidecar }]);
    const { spec } = await create('a.io/b');
    expect(spec.containers.map(({ image }) => image)).toEqual([
      'localhost:7439/a.io/b',
      'localhost:7439/mesh.io/proxy',
    ]);
  });
});

test('the registration applies again after AKS and the operator have changed it', async () => {
  const { find } = await render();
  const registration = { ...find('MutatingWebhookConfiguration', 'webhook'), metadata: { name: 'upgraded' } };
  // This copy is never called, as its Service does not exist.
  for (const each of registration.webhooks) each.rules = [];
  const apply = () =>
    api.kubectl(['apply', '--server-side', '--field-manager=helm', '-f', '-'], JSON.stringify(registration));
  await apply();
  const matchExpressions = [{ key: 'control-plane', operator: 'NotIn', values: ['true'] }];
  const webhooks = registration.webhooks.map(({ name }) => ({
    name,
    namespaceSelector: { matchExpressions },
    matchConditions: [{ name: 'node', expression: 'false' }],
  }));
  const target = 'mutatingwebhookconfiguration/upgraded';
  await api.kubectl(['patch', target, '--field-manager=admissionsenforcer', '-p', JSON.stringify({ webhooks })]);
  await apply();
  const after = JSON.parse(await api.kubectl(['get', target, '-o', 'json'])).webhooks[2];
  expect(after.namespaceSelector).toEqual({ matchExpressions });
  expect(after.matchConditions).toContainEqual({ name: 'node', expression: 'false' });
});

test("on the host's network, it has its own ports and never needs a spare one", async () => {
  const { find, pod } = await render({ controllers: { webhook: { hostNetwork: true, port: 10260 } } });
  const deployment = find('Deployment', 'webhook');
  await api.kubectl(['create', '--dry-run=server', '--validate=strict', '-f', '-'], JSON.stringify(deployment));
  const { hostNetwork, containers } = pod('webhook');
  expect([hostNetwork, deployment.spec.strategy.rollingUpdate.maxSurge]).toEqual([true, 0]);
  expect(containers[0].args).toEqual(expect.arrayContaining(['--port=10260', '--admin-port=9444']));
  expect(containers[0].ports.map(({ containerPort }) => containerPort)).toEqual([10260, 9444]);
});

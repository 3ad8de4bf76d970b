import { X509Certificate } from 'node:crypto';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { readBundle } from '../../../lib/config/certificates.ts';
import { redeemScopedToken } from '../../../lib/control/scoped-token.ts';
import { DOCKER_CONFIG_JSON, matchingCredentials, readKeyring } from '../../../lib/credentials/keyring.ts';
import { ownedBy, secretData, secretText } from '../../../lib/kube/objects.ts';
import {
  ConfigMaps,
  Deployments,
  MutatingWebhookConfigurations,
  Namespaces,
  Pods,
  Secrets,
  Services,
} from '../../../lib/kube/resources.ts';
import { parseReference } from '../../../lib/oci/reference.ts';
import { hasImageVolumes } from '../../support/kubernetes.ts';
import { attempt, checkout } from '../../support/program.ts';
import { setSecretQuota } from '../../support/quota.ts';
import { waitFor } from '../../support/wait.ts';
import { Install, NAMESPACE, type Operator } from './install.ts';

// What the operator does with no cache at all.
let install: Install;
let operator: Operator;
const namespaceSelector = { matchLabels: { team: 'shop' } };
const logins = [
  { name: 'paid', match: 'paid.test:5000/shop', file: '/unused', namespaceSelector },
  { name: 'cloud', match: '*.cloud.test', file: '/unused', namespaceSelector },
  { name: 'nobody', match: 'hub.test', file: '/unused' },
];

beforeAll(async () => {
  install = await Install.start({ upstreams: { logins }, operator: { cacheDownAfter: '2s' } });
  operator = await install.startOperator();
});
afterAll(() => install[Symbol.asyncDispose]());

const own = (name: string) => ({ namespace: NAMESPACE, name });
const secret = (namespace: string, name: string) => install.client.get(Secrets, { namespace, name });
const credentialsFor = async (namespace: string, name: string, image: string) =>
  matchingCredentials(readKeyring((await secret(namespace, name)) ?? {}), parseReference(`localhost:7439/${image}`));

test("the cache's Secret follows the logins that the values name, and lacks one that is missing", async () => {
  const files = async () => (await secret(NAMESPACE, 'larder-cache-files'))?.data;
  const data = { '.dockerconfigjson': btoa('{"auths":{}}') };
  await install.client.create(Secrets, { metadata: own('hub'), type: DOCKER_CONFIG_JSON, data });
  const values = ['hub', 'missing'].flatMap((name, at) => [
    `logins[${at}].name=${name}`,
    `logins[${at}].match=a.test`,
    `logins[${at}].secretName=${name}`,
  ]);
  await install.applyChart(...values);
  await expect.poll(files).toEqual({ 'hub.json': data['.dockerconfigjson'] });
  await install.applyChart();
  await expect.poll(files).toBeUndefined();
});

test("the webhook's paths become secret once its rollout is over, and stay so through an upgrade", async () => {
  const name = { name: 'zzz-larder' };
  const { metadata, webhooks } = (await install.client.get(MutatingWebhookConfigurations, name))!;
  const paths = async () =>
    (await install.client.get(MutatingWebhookConfigurations, name))!.webhooks!.map(
      (it) => it.clientConfig.service!.path,
    );
  const isPublic = (webhook: string) => ['proxy-names.larder.dev', 'pods.larder.dev'].includes(webhook);
  const wanted = webhooks!.map((it) => (isPublic(it.name) ? '/mutate' : `/${metadata.uid}/${it.name}`));
  await expect.poll(paths).toEqual(wanted);
  await install.applyChart();
  expect(await paths()).toEqual(wanted);

  const labels = { 'app.kubernetes.io/name': 'larder', 'app.kubernetes.io/component': 'webhook' };
  const [old] = await Promise.all(
    ['old', 'new'].map((it) =>
      install.pod(NAMESPACE, it, 'larder', { labels: { ...labels, 'pod-template-hash': it } }),
    ),
  );
  const restored = `/${crypto.randomUUID()}/caching.larder.dev`;
  const body = [
    { op: 'replace', path: '/webhooks/1/clientConfig/service/path', value: restored },
    { op: 'remove', path: '/webhooks/1/clientConfig/caBundle' },
  ];
  await install.client.patch(MutatingWebhookConfigurations, name, { type: 'json', body });
  // The bundle's return shows that the operator has seen the change.
  await waitFor(
    'the bundle',
    async () => (await install.client.get(MutatingWebhookConfigurations, name))!.webhooks![1]!.clientConfig.caBundle,
  );
  expect(await paths()).toContain(restored);
  await install.remove(Pods, old!);
  await expect.poll(paths).toEqual(wanted);
});

describe('certificates', () => {
  const registration = () => install.client.get(MutatingWebhookConfigurations, { name: 'zzz-larder' });
  const trusted = async () =>
    readBundle(Buffer.from((await registration())?.webhooks?.[0]?.clientConfig.caBundle ?? '', 'base64').toString());
  const serving = async () =>
    new X509Certificate(secretText(await secret(NAMESPACE, 'larder-webhook-tls'), 'tls.crt')!);
  const accepted = async () => {
    const leaf = await serving();
    return (await trusted()).some(({ publicKey }) => leaf.verify(publicKey));
  };

  test('are issued, published, and owned by the Deployment', async () => {
    const { ca } = await install.cacheFiles();
    expect(await accepted()).toBe(true);
    expect((await serving()).checkHost(`larder-webhook.${NAMESPACE}.svc`)).toBeTruthy();
    const { spec } = (await install.client.get(Services, own('larder-cache')))!;
    const trust = await install.client.get(ConfigMaps, own('larder-trust'));
    expect(trust?.data).toEqual({ 'ca.crt': ca, 'cache-address': `${spec?.clusterIP}:${spec?.ports?.[0]?.port}` });
    const deployment = await install.client.get(Deployments, own('larder-operator'));
    const owners = (await install.client.get(Secrets, own('larder-ca')))?.metadata.ownerReferences;
    expect(owners).toMatchObject([{ uid: deployment?.metadata.uid }]);
  });

  test('reach the proxy in a ConfigMap that lasts as long as its DaemonSet, whoever owned it before', async () => {
    const { metadata } = (await install.client.get(Deployments, own('larder-operator')))!;
    const body = { metadata: { ownerReferences: [ownedBy(Deployments, metadata)] } };
    await install.client.patch(ConfigMaps, own('larder-trust'), { type: 'merge', body });
    await expect
      .poll(async () => (await install.client.get(ConfigMaps, own('larder-trust')))?.metadata.ownerReferences)
      .toMatchObject([{ kind: 'DaemonSet', name: 'larder-proxy' }]);
  });

  test('a cleared caBundle and a deleted certificate come back', async () => {
    const body = [{ op: 'remove', path: '/webhooks/0/clientConfig/caBundle' }];
    await install.client.patch(MutatingWebhookConfigurations, { name: 'zzz-larder' }, { type: 'json', body });
    await install.client.delete(Secrets, own('larder-webhook-tls'));
    await waitFor('a trusted certificate', accepted);
    expect(await trusted()).toHaveLength(1);
  });

  test('a new CA is trusted before it signs, and the token stays', async () => {
    const before = await install.cacheFiles();
    await install.client.delete(Secrets, own('larder-ca'));
    await expect.poll(async () => readBundle((await install.cacheFiles()).ca)).toHaveLength(2);
    expect(await install.cacheFiles()).toMatchObject({ cert: before.cert, token: before.token });
    expect(await trusted()).toHaveLength(2);
    expect(await accepted()).toBe(true);
  });
});

describe('pull secrets', () => {
  const dataFor = (password: string) =>
    secretData({ '.dockerconfigjson': JSON.stringify({ auths: { '*.corp.test': { username: 'ann', password } } }) });
  const create = (namespace: string, name: string, password: string) =>
    install.client.create(Secrets, {
      metadata: { namespace, name },
      type: DOCKER_CONFIG_JSON,
      data: dataFor(password),
    });
  const rewritten = (namespace: string) =>
    install.pod(namespace, 'app', 'localhost:7439/eu.corp.test/app:1', {
      imagePullSecrets: [{ name: 'login' }, { name: 'larder-login' }],
    });

  test('a copy is made when its source comes late, follows rotation, and comes back when deleted', async () => {
    const namespace = await install.namespace('late');
    const passwords = async () =>
      (await credentialsFor(namespace, 'larder-login', 'eu.corp.test/app')).map((it) => it.password);
    await rewritten(namespace);
    const source = await create(namespace, 'login', 'one');
    await expect.poll(passwords).toEqual(['one']);
    expect((await secret(namespace, 'larder-login'))?.metadata.ownerReferences).toMatchObject([
      { uid: source.metadata.uid },
    ]);

    await install.client.replace(Secrets, { ...source, data: dataFor('two') });
    // No stored image shows that upstream has approved the new password, so the old one stays beside it.
    await expect.poll(passwords).toEqual(['two', 'one']);
    await install.client.delete(Secrets, { namespace, name: 'larder-login' });
    await expect.poll(passwords).toEqual(['two']);
  });

  test("a user's Secret of the same name is never written, and a pod that is not rewritten gets no copy", async () => {
    const [taken, older, last] = await Promise.all(['taken', 'older', 'last'].map((name) => install.namespace(name)));
    const theirs = await create(taken!, 'larder-login', 'theirs');
    await rewritten(taken!);
    await install.pod(older!, 'app', 'eu.corp.test/app:1', { imagePullSecrets: [{ name: 'login' }] });
    await rewritten(last!);
    for (const namespace of [taken, older, last]) await create(namespace!, 'login', 'one');
    await expect.poll(() => secret(last!, 'larder-login')).toBeDefined();
    expect(await secret(taken!, 'larder-login')).toEqual(theirs);
    expect(await secret(older!, 'larder-login')).toBeUndefined();
  });

  test('a copy gives way before its tenant needs the whole quota', async () => {
    const namespace = await install.namespace('thrifty');
    const quota = await setSecretQuota(install.client, namespace, 20, 1);
    await create(namespace, 'login', 'one');
    await rewritten(namespace);
    await expect.poll(() => secret(namespace, 'larder-login')).toBeDefined();
    for (let own = 2; own <= 15; own++) await create(namespace, `own-${own}`, 'one');
    await expect.poll(() => install.events(quota)).toEqual(['PullSecretDeleted']);

    await setSecretQuota(install.client, namespace, 20, 15);
    for (let own = 16; own <= 20; own++) await create(namespace, `own-${own}`, 'one');
    expect(await secret(namespace, 'larder-login')).toBeUndefined();
  });

  test('a namespace holds scoped tokens just as long as a selector matches it', async () => {
    const namespace = await install.namespace('shop', { team: 'shop' });
    const { scopedTokenKey } = await install.cacheFiles();
    const redeemed = async (image: string) =>
      (await credentialsFor(namespace, 'larder-shared-logins', image)).map((it) =>
        redeemScopedToken(scopedTokenKey, it, Date.now() + 19 * 86_400_000),
      );
    await expect.poll(() => redeemed('paid.test_5000/shop/api')).toEqual(['paid', 'cloud']);
    expect(await redeemed('eu.cloud.test/api')).toEqual(['cloud']);
    expect(await secret('default', 'larder-shared-logins')).toBeUndefined();

    await install.client.patch(
      Namespaces,
      { name: namespace },
      { type: 'merge', body: { metadata: { labels: null } } },
    );
    await expect.poll(() => secret(namespace, 'larder-shared-logins')).toBeUndefined();
  });
});

describe('rescue', () => {
  const image = 'localhost:7439/docker.io/library/nginx:1.25';
  const status = (name: string, state: object) => ({ name, image, imageID: '', ready: false, restartCount: 0, state });
  const failed = (text: string) => ({
    waiting: { reason: 'ErrImagePull', message: `failed to pull and unpack image "${text}"` },
  });
  const volumes = [{ name: 'data', image: { reference: 'localhost:7439/r.test/data:1' } }];

  test('gives each container that cannot pull its image back, and leaves a running one alone', async () => {
    const containers = ['running', 'first', 'second'].map((name) => ({ name, image }));
    const annotations = { 'larder.dev/original-images': JSON.stringify({ first: 'nginx:1.25' }) };
    const pod = await install.pod('default', 'stuck', image, { containers, annotations });
    const states = [
      status('running', { running: {} }),
      status('first', failed(image)),
      status('second', failed(image)),
    ];
    await install.setStatus(pod, { containerStatuses: states });

    await expect.poll(() => install.events(pod)).toEqual(['ImageRestored', 'ImageRestored']);
    const { spec, metadata } = (await install.client.get(Pods, pod.metadata))!;
    expect(spec?.containers.map((it) => it.image)).toEqual([image, 'nginx:1.25', 'docker.io/library/nginx:1.25']);
    expect(metadata.annotations?.['larder.dev/restored']).toBe('["first","second"]');
    expect(await operator.get('/metrics')).toContain('larder_operator_rescues_total{reason="ImageRestored"} 2');
  });

  test.runIf(hasImageVolumes)(
    'has a pod that is stuck on an image volume replaced, where its owner will do that',
    async () => {
      const ownerReferences = [
        { apiVersion: 'apps/v1', kind: 'ReplicaSet', name: 'web', uid: 'web-uid', controller: true },
      ];
      const owned = await install.pod('default', 'owned', image, { volumes, ownerReferences });
      const bare = await install.pod('default', 'bare', image, { volumes });
      const containerStatuses = [status('main', failed('localhost:7439/r.test/data:1'))];
      for (const pod of [owned, bare]) await install.setStatus(pod, { containerStatuses });

      await expect.poll(() => install.events(owned)).toEqual(['PodReplaced']);
      expect(await install.client.get(Pods, owned.metadata)).toBeUndefined();
      expect((await install.client.get(ConfigMaps, own('larder-exempt')))?.data).toHaveProperty('web-uid');
      expect(await install.events(bare)).toEqual(['CannotRestore']);
      expect((await install.client.get(Pods, bare.metadata))?.spec).toEqual(bare.spec);
    },
  );
});

test('with no cache, status says so', async () => {
  await expect.poll(() => install.conditions('eu.corp.test/app:1')).toContain('Ready:CacheUnreachable');
  expect((await install.cachedImage('eu.corp.test/app:1'))?.status).toMatchObject({
    phase: 'Unknown',
    isCached: false,
  });
});

describe('other modes, with the fewer rights that the chart gives them', () => {
  const watched = () => install.relay.openWatches;
  const restarts = () => operator.process.log.split('restarting the controllers').length;

  async function switchTo(value: string, config: object) {
    const before = restarts();
    await install.applyChart(value);
    await install.configure(config);
    await expect.poll(restarts).toBe(before + 1);
    await expect.poll(() => operator.get('/readyz')).toBe('ok\n');
  }

  test('without Secret access, it reads none but its own, and keeps no image of a pod that has one', async () => {
    expect(watched()).toContain('/api/v1/secrets');
    await switchTo('secretAccess=false', { operator: { secretAccess: false } });
    await expect.poll(watched).not.toContain('/api/v1/secrets');
    await install.pod('default', 'private', 'r.test/private:1', { imagePullSecrets: [{ name: 'login' }] });
    await install.pod('default', 'public', 'r.test/public:1');
    await expect.poll(() => install.cachedImage('r.test/public:1')).toBeDefined();
    expect(await install.cachedImage('r.test/private:1')).toBeUndefined();
  });

  test('in mirror mode, it keeps the images that pods name', async () => {
    await switchTo('proxy.mode=mirror', { proxy: { mode: 'mirror' } });
    await expect.poll(() => install.cachedImage('r.test/private:1')).toBeDefined();
  });

  test('with the webhook alone, it keeps only the certificate', async () => {
    await switchTo('caching=false', { webhook: { caching: false } });
    const kinds = () =>
      watched()
        .map((path) => path.slice(path.lastIndexOf('/') + 1))
        .sort();
    await expect.poll(kinds).toEqual(['mutatingwebhookconfigurations', 'secrets', 'secrets']);
    await install.client.delete(Secrets, own('larder-webhook-tls'));
    await expect.poll(() => secret(NAMESPACE, 'larder-webhook-tls')).toBeDefined();
    expect(await operator.process.stop('SIGTERM')).toBe(0);
  });
});

test('a bad flag stops it with the cause', async () => {
  const { code, stderr } = await attempt('node', [`${checkout}/operator/main.ts`, '--admin-port=http']);
  expect(code).toBe(1);
  expect(stderr).toContain('is not a port');
});

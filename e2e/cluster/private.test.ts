import { beforeAll, describe } from 'vitest';
import { CachedImages } from '../../crds/cachedimage.ts';
import { Namespaces, Secrets, ServiceAccounts } from '../../lib/kube/resources.ts';
import { basicAuthorization } from '../../lib/oci/credential.ts';
import { ClientPod } from '../support/cluster/client-pod.ts';
import { describePod, type TestNamespace } from '../support/cluster/namespace.ts';
import { shared, test } from '../support/cluster/test.ts';
import type { PushedImage, Upstream } from '../support/cluster/upstream.ts';
import { waitFor } from '../support/wait.ts';

const ALICE = { username: 'alice', password: 'first-password-of-alice' };
const BOB = { username: 'bob', password: 'only-password-of-bob' };
const WRONG = { username: 'alice', password: 'a-guess' };
const COMPANY = { username: 'company', password: 'password-of-the-cluster' };

const imageOf = (pod) => pod.spec.containers[0].image;
const viaProxy = ({ name }) => `localhost:7439/${name}`;
const secretText = async (namespace: TestNamespace, name: string) => {
  const secret = await shared.kube.get(Secrets, { namespace: namespace.name, name });
  return secret && Buffer.from(secret.data['.dockerconfigjson'], 'base64').toString();
};

/** Starts a pod, which must pull through Larder at the first attempt. */
async function startsAtOnce(expect, namespace: TestNamespace, image: PushedImage, options) {
  // The webhook waits 3 s for the cache, which these concurrent tests can keep busy hashing passwords for longer.
  const spec = { imagePullSecrets: options.pullSecrets?.map((name) => ({ name })), ...options.spec };
  const trial = ['run', 'trial', `--image=${image.name}`, `--overrides=${JSON.stringify({ spec })}`];
  await waitFor(
    'the cache to answer the webhook in time',
    async () =>
      !/CacheUnreachable|DryRunFailed/.test(await namespace.kubectl([...trial, '--dry-run=server', '-o', 'json'])),
  );
  const pod = await namespace.runPod(image.name, options);
  expect(imageOf(pod), pod.metadata.annotations?.['larder.dev/skipped']).toBe(viaProxy(image));
  expect(await namespace.events(pod)).not.toContainEqual(expect.stringMatching(/^(Failed|BackOff):/));
  return pod;
}

/** Gives a pod once its pull through Larder has failed, and the operator has done what it can for it. */
async function isRefused(expect, namespace: TestNamespace, image: PushedImage, options) {
  // The webhook would not rewrite a pod that the cache refuses, so this one names the proxy itself.
  const pod = await namespace.createPod(viaProxy(image), options);
  await waitFor('the operator to look at the pod', async () =>
    (await namespace.events(pod)).some((event) => /^(ImageRestored|WaitingForCache|PullRetried):/.test(event)),
  );
  const failed = await namespace.until(
    pod,
    (now) => now.status.phase !== 'Pending' || describePod(now).includes(`"${imageOf(now)}"`),
  );
  expect(describePod(failed)).toMatch(/is Pending; app: (ErrImagePull|ImagePullBackOff)/);
  expect(await namespace.events(pod)).toContainEqual(expect.stringMatching(/^Failed:.*localhost:7439.*authoriz/is));
  await namespace.deletePod(pod);
}

let company: Upstream;
let elder: { namespace: TestNamespace; upstream: Upstream; image: PushedImage; pod };

beforeAll(async () => {
  const { larder } = shared;
  const [namespace, upstream] = await Promise.all([
    shared.namespace(),
    shared.upstream({ credentials: [ALICE] }),
    larder.uninstall(),
  ]);
  const image = await upstream.push();
  const pullSecrets = [await namespace.pullSecret('login', upstream.host, ALICE)];
  elder = { namespace, upstream, image, pod: await namespace.runPod(image.name, { node: 'node1', pullSecrets }) };

  company = await shared.upstream({ credentials: [COMPANY] });
  await shared.apply({ apiVersion: 'v1', kind: 'Namespace', metadata: { name: larder.namespace.name } });
  const secretName = await larder.namespace.pullSecret('company', company.host, COMPANY);
  const namespaceSelector = { matchLabels: { team: 'shop' } };
  await larder.install({ logins: [{ name: 'company', match: company.host, secretName, namespaceSelector }] });
});

describe.concurrent('a private image', () => {
  test('starts for its owner and for nobody else, with upstream up and down', async ({ cluster, expect }) => {
    const [owner, stranger, upstream] = await Promise.all([
      cluster.namespace(),
      cluster.namespace(),
      cluster.upstream({ credentials: [ALICE] }),
    ]);
    const image = await upstream.push('shop/web:1');
    const pullSecrets = [await owner.pullSecret('login', upstream.host, ALICE)];
    await stranger.pullSecret('login', upstream.host, WRONG);
    const strangersFail = () =>
      Promise.all(
        ['node1', 'node2'].flatMap((node) =>
          [undefined, ['login']].map((own) => isRefused(expect, stranger, image, { node, pullSecrets: own })),
        ),
      );

    await startsAtOnce(expect, owner, image, { node: 'node1', pullSecrets });
    expect((await cluster.larder.cached(image.name)).status.private).toBe(true);
    await strangersFail();
    upstream.stop();
    await strangersFail();
    expect([await cluster.node('node1').has(image), await cluster.node('node2').has(image)]).toEqual([true, false]);

    const pod = await startsAtOnce(expect, owner, image, { node: 'node2', pullSecrets });
    expect(await owner.exec(pod, 'cat', '/id')).toBe(image.id);
  });

  test('cannot be read from inside a pod, and nothing can be written', async ({ cluster, namespace, expect }) => {
    const upstream = await cluster.upstream({ credentials: [ALICE] });
    const image = await upstream.push();
    const pullSecrets = [await namespace.pullSecret('login', upstream.host, ALICE)];
    const stranger = await cluster.namespace();
    const [client] = await Promise.all([
      ClientPod.start(stranger, { node: 'node1' }),
      namespace.runPod(image.name, { pullSecrets }),
    ]);
    await cluster.larder.cached(image.name);
    const [cache] = await cluster.larder.pods('cache');
    const proxy = (await cluster.larder.pods('proxy')).find(({ spec }) => spec.nodeName === 'node1');
    const root = `https://${cache.status.podIP}:7443`;
    const repository = `${root}/v2/${upstream.host}/app`;
    const layer = image.manifest.blobs.at(-1).digest;
    const expected = {
      [`GET ${root}/v2/`]: 200,
      [`GET ${repository}/manifests/1`]: 401,
      [`GET ${repository}/manifests/${image.digest}`]: 401,
      [`GET ${repository}/blobs/${layer}`]: 401,
      [`GET ${repository}/tags/list`]: 401,
      [`GET ${root}/v2/_catalog`]: 404,
      [`PUT ${repository}/manifests/1`]: 405,
      [`POST ${repository}/blobs/uploads/`]: 405,
      [`DELETE ${repository}/manifests/${image.digest}`]: 405,
      [`POST ${root}/control/images`]: 403,
      [`GET http://${cache.status.podIP}:5000/v2/`]: 'ECONNREFUSED',
      [`GET http://${proxy.status.podIP}:7439/v2/`]: 'ECONNREFUSED',
    };
    const found = await client.statuses(...Object.keys(expected));
    expect(Object.fromEntries(Object.keys(expected).map((key, index) => [key, found[index]]))).toEqual(expected);
  });

  test("cannot be read by naming the cache's own Distribution", async ({ cluster, namespace, expect }) => {
    const upstream = await cluster.upstream({ credentials: [ALICE] });
    const image = await upstream.push();
    await namespace.runPod(image.name, { pullSecrets: [await namespace.pullSecret('login', upstream.host, ALICE)] });
    await cluster.larder.cached(image.name);

    const stranger = await cluster.namespace();
    const inStore = `127.0.0.1:5000/${image.name}`;
    const pod = await stranger.createPod(`localhost:7439/${inStore.replace(':', '_')}`);
    await expect.poll(() => stranger.events(pod)).toContainEqual(expect.stringMatching(/^Failed:.*403 Forbidden/s));
    const { metadata } = await cluster.kube.create(CachedImages, {
      metadata: { name: stranger.name },
      spec: { sourceImage: inStore },
    });
    await expect
      .poll(async () => (await cluster.kube.get(CachedImages, metadata)).status)
      .toMatchObject({
        isCached: false,
        conditions: expect.arrayContaining([expect.objectContaining({ type: 'Ready', reason: 'Forbidden' })]),
      });
    await cluster.kube.delete(CachedImages, { name: metadata.name });
  });

  test('outlives a rotated secret and a deleted namespace', async ({ cluster, expect }) => {
    const [first, second, upstream] = await Promise.all([
      cluster.namespace(),
      cluster.namespace(),
      cluster.upstream({ credentials: [BOB, ALICE] }),
    ]);
    const old = await upstream.push('app:stable');
    const options = { node: 'node1', pullSecrets: ['login'] };
    await first.pullSecret('login', upstream.host, BOB);
    await second.pullSecret('login', upstream.host, ALICE);
    const leaving = await startsAtOnce(expect, first, old, options);
    await startsAtOnce(expect, second, old, options);
    const { metadata } = await cluster.larder.cached(old.name);

    const rotated = { ...ALICE, password: 'second-password-of-alice' };
    await upstream.setCredentials([BOB, rotated]);
    await startsAtOnce(expect, first, old, { ...options, pullPolicy: 'Always' });
    await second.pullSecret('login', upstream.host, rotated);
    await expect
      .poll(() => secretText(second, 'larder-login'))
      .toMatch(new RegExp(`${rotated.password}|${basicAuthorization(rotated).slice(6)}`));
    await cluster.kube.delete(Namespaces, { name: first.name });
    await waitFor('the first namespace to lose its pods', async () => !(await first.pod(leaving)));
    await upstream.setCredentials([rotated]);

    const moved = await upstream.push('app:stable');
    await cluster.kubectl(['annotate', 'ci', metadata.name, 'cachedimage.kuik.enix.io/forceUpdate=true']);
    await expect.poll(async () => (await cluster.larder.cached(old.name)).status.digest).toBe(moved.digest);
    upstream.stop();
    const pod = await startsAtOnce(expect, second, moved, { ...options, node: 'node2' });
    expect(await second.exec(pod, 'cat', '/id')).toBe(moved.id);
  });

  test("pulls at once with a ServiceAccount's secret, either type, a glob, and beside bad secrets", async ({
    cluster,
    namespace,
    expect,
  }) => {
    const upstream = await cluster.upstream({ credentials: [ALICE] });
    const secret = (name: string, type: string, content: object) => ({
      apiVersion: 'v1',
      kind: 'Secret',
      metadata: { namespace: namespace.name, name },
      type: `kubernetes.io/${type}`,
      stringData: { [`.${type}`]: JSON.stringify(content) },
    });
    const auth = basicAuthorization(ALICE).slice(6);
    await cluster.apply(
      secret('current', 'dockerconfigjson', { auths: { [upstream.host]: { auth } } }),
      secret('legacy', 'dockercfg', { [`https://${upstream.host}/v1/`]: { auth } }),
      secret('glob', 'dockerconfigjson', { auths: { '*.test/team': ALICE } }),
      secret('wrong', 'dockerconfigjson', { auths: { [upstream.host]: WRONG } }),
      secret('malformed', 'dockerconfigjson', { auths: { [upstream.host]: { auth: '!' } } }),
    );
    await cluster.kube.create(ServiceAccounts, {
      metadata: { namespace: namespace.name, name: 'puller' },
      imagePullSecrets: [{ name: 'current' }],
    });
    const cases = [
      { spec: { serviceAccountName: 'puller' } },
      { pullSecrets: ['legacy'] },
      { pullSecrets: ['glob'] },
      { pullSecrets: ['missing', 'current'] },
    ];
    await Promise.all(
      cases.map(async (options, index) =>
        startsAtOnce(expect, namespace, await upstream.push(`team/app-${index}:1`), options),
      ),
    );
    await startsAtOnce(expect, namespace, await upstream.push('team/last:1'), { pullSecrets: ['wrong', 'current'] });

    // The kubelet itself gives up on a pod with a malformed secret, but the operator does not.
    const { name } = await upstream.push('team/unscheduled:1');
    await namespace.createPod(name, {
      pullSecrets: ['malformed', 'current'],
      spec: { nodeSelector: { pool: 'none' } },
    });
    await cluster.larder.cached(name);

    await cluster.kube.delete(Secrets, { namespace: namespace.name, name: 'glob' });
    await expect.poll(() => secretText(namespace, 'larder-glob')).toBeUndefined();
  });

  test('starts, and is kept, when its secret comes after its pod', async ({ cluster, namespace, expect }) => {
    const upstream = await cluster.upstream({ credentials: [ALICE] });
    const image = await upstream.push();
    const pod = await namespace.pullFailed(
      await namespace.createPod(image.name, { node: 'node1', pullSecrets: ['late'] }),
    );
    await namespace.pullSecret('late', upstream.host, ALICE);
    await namespace.ready(pod);
    await cluster.larder.cached(image.name);
    upstream.stop();
    await startsAtOnce(expect, namespace, image, { node: 'node2', pullSecrets: ['late'] });
  });

  test('of a pod that is older than the install is kept for its successor', async ({ cluster, expect }) => {
    const { namespace, upstream, image, pod } = elder;
    await cluster.larder.cached(image.name);
    expect((await namespace.pod(pod)).spec).toEqual(pod.spec);
    upstream.stop();
    await startsAtOnce(expect, namespace, image, { node: 'node2', pullSecrets: ['login'] });
  });

  test('behind a cluster-wide credential is open to the selected namespaces alone', async ({ cluster, expect }) => {
    const [shop, other, image] = await Promise.all([
      cluster.namespace({ team: 'shop' }),
      cluster.namespace({ team: 'other' }),
      company.push(),
    ]);
    const scopedToken = await waitFor('the scoped token', () => secretText(shop, 'larder-shared-logins'));
    expect(scopedToken).not.toContain(COMPANY.password);
    await startsAtOnce(expect, shop, image, { node: 'node1' });
    await cluster.larder.cached(image.name);
    await Promise.all(['node1', 'node2'].map((node) => isRefused(expect, other, image, { node })));
    company.stop();
    await startsAtOnce(expect, shop, image, { node: 'node2' });
  });

  test("that only the node's own credential can pull still starts", async ({
    cluster,
    namespace,
    expect,
    onTestFinished,
  }) => {
    const upstream = await cluster.upstream({ credentials: [ALICE] });
    const image = await upstream.push();
    const [node, directory] = [cluster.node('node1'), `/etc/containerd/certs.d/${upstream.host}`];
    const hosts = `[host."https://${upstream.host}".header]\nauthorization = "${basicAuthorization(ALICE)}"\n`;
    await node.run(['sh', '-c', 'mkdir -p "$0" && cat > "$0/hosts.toml"', directory], hosts);
    onTestFinished(() => node.run(['rm', '-r', directory]).then(() => undefined));

    const pullSecrets = [await namespace.pullSecret('unrelated', 'other.test', BOB)];
    const pod = await namespace.runPod(image.name, { node: node.name, pullSecrets });
    expect(imageOf(pod)).toBe(image.name);
    expect(pod.metadata.annotations['larder.dev/skipped']).toContain('NodeIdentity');
    expect(await namespace.events(pod)).not.toContainEqual(expect.stringMatching(/^Failed:/));
  });
});

test('no log and no file of the store holds a credential', async ({ cluster, expect }) => {
  const logs = await Promise.all(['operator', 'webhook', 'proxy', 'cache'].map((part) => cluster.larder.logs(part)));
  const [cache] = await cluster.larder.pods('cache');
  const store = `/var/lib/kubelet/pods/${cache.metadata.uid}/volumes/kubernetes.io~empty-dir/data`;
  const text = await cluster.node(cache.spec.nodeName).run(['grep', '-rhI', '', store]);
  expect(text).toContain('"grants"');
  for (const credential of [ALICE, BOB, COMPANY]) {
    const forms = [credential.password, basicAuthorization(credential).slice(6)];
    expect(forms.filter((form) => [...logs, text].some((place) => place.includes(form)))).toEqual([]);
  }
});

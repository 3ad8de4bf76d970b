import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { CachedImages } from '../../../crds/cachedimage.ts';
import { Repositories } from '../../../crds/repository.ts';
import { secretData } from '../../../lib/kube/objects.ts';
import { ConfigMaps, CronJobs, Leases, Nodes, Pods, Secrets, ServiceAccounts } from '../../../lib/kube/resources.ts';
import { basicAuthorization } from '../../../lib/oci/login.ts';
import { DOCKER_CONFIG_JSON } from '../../../lib/rewrite/keyring.ts';
import { randomImage, randomIndex } from '../../../test/support/images.ts';
import { refuse, TestRegistry } from '../../../test/support/registry.ts';
import { waitFor } from '../../support/wait.ts';
import { InstalledCache } from './cache.ts';
import { Install, NAMESPACE, type Operator } from './install.ts';

// The controllers, against the real cache and a scripted upstream.
const upstream = new TestRegistry({ auth: 'bearer' });
let install: Install;
let operator: Operator;
let cache: InstalledCache;

const settings = (more = {}, schedule = '') => ({
  operator: { checkEvery: '2s', checksPerSecond: 50, expiryDelay: '1h', ...more },
  garbageCollection: { schedule },
});
const addNode = (name: string, architecture: string) =>
  install.client.create(Nodes, {
    metadata: { name, labels: { 'kubernetes.io/os': 'linux', 'kubernetes.io/arch': architecture } },
  });

beforeAll(async () => {
  await upstream.start();
  install = await Install.start(settings());
  await addNode('first', 'amd64');
  operator = await install.startOperator();
  cache = await InstalledCache.start(install);
});
afterAll(async () => {
  await cache?.[Symbol.asyncDispose]();
  await install?.[Symbol.asyncDispose]();
  await upstream.stop();
});

const named = (name: string) => `up.test:${upstream.port}/${name}`;
const proxied = (name: string) => `localhost:7439/up.test_${upstream.port}/${name}`;
const statusOf = async (name: string) => (await install.cachedImage(named(name)))?.status;
const conditions = (name: string) => () => install.conditions(named(name));
const stored = async () => (await cache.calls.images({})).images.map(({ image }) => image);
const repository = async (name: string) =>
  (await install.client.list(Repositories)).filter(({ spec }) => spec.name === named(name));
const merge = (resource, { metadata }, body: object) =>
  install.client.patch(resource, metadata, { type: 'merge', body });
const store = { metadata: { namespace: NAMESPACE, name: 'larder-store' } };
const lastCollection = async () => (await install.client.get(ConfigMaps, store.metadata))!;

function ready(name: string) {
  return waitFor(
    `${name} to be Ready`,
    async () => {
      const object = await install.cachedImage(named(name));
      return object?.status?.phase === 'Ready' ? object : undefined;
    },
    { timeout: 60_000 },
  );
}

/** Pushes an image, names it in a pod, and waits until it is stored. */
async function use(name: string, content = randomImage({ platform: 'linux/amd64' })) {
  upstream.add(name, content);
  const pod = await install.pod('default', name.replace(':', '-'), proxied(name));
  return { content, pod, object: await ready(name) };
}

function loginData(password: string) {
  const auths = { [`up.test:${upstream.port}`]: { username: 'ann', password } };
  return secretData({ '.dockerconfigjson': JSON.stringify({ auths }) });
}

function preheat(name: string, spec: object) {
  return install.client.create(CachedImages, { metadata: { name }, spec });
}

/** Returns after the operator has been round all its images a few times. */
async function rounds(name: string, count: number) {
  const checks = () => upstream.seen('HEAD', 'manifest').filter((seen) => seen.repository === name).length;
  const before = checks();
  await expect.poll(checks).toBeGreaterThanOrEqual(before + count);
}

describe.concurrent('an image', () => {
  test('gets one CachedImage for all its spellings and users, and no pod is written', async ({ expect }) => {
    const { content, object } = await use('web:latest');
    const older = await install.pod('default', 'older', named('web'));
    for (let n = 0; n < 11; n++)
      await install.pod('default', `kuik-${n}`, `localhost:7439/up.test-${upstream.port}/web`);
    await install.pod('default', 'opted-out', named('web'), { labels: { 'larder.dev/caching': 'ignore' } });

    await expect.poll(() => statusOf('web:latest')).toMatchObject({ usedBy: { count: 13 }, upToDate: true });
    const status = await statusOf('web:latest');
    expect(status).toMatchObject({
      isCached: true,
      digest: content.digest,
      platforms: ['linux/amd64'],
      observedGeneration: 1,
    });
    expect(status?.usedBy?.pods).toHaveLength(10);
    expect(await install.events(object)).toContain('Cached');
    expect(await install.client.get(Pods, older.metadata)).toEqual(older);
    await expect.poll(() => repository('web')).toMatchObject([{ status: { images: 1, phase: 'Ready' } }]);
  });

  test('that is made by hand is pre-heated, keeps its name, and prints false and zero', async ({ expect }) => {
    upstream.add('warm:1', randomImage({ platform: 'linux/amd64' }));
    await preheat('mine', { sourceImage: named('warm:1') });
    expect((await ready('warm:1')).metadata.name).toBe('mine');
    const table = await install.api.kubectl(['get', 'ci', 'mine']);
    expect(table).toMatch(/^NAME +IMAGE +STATUS +CACHED +SIZE +RETAIN +EXPIRES AT +PODS +AGE\n/);
    expect(table).toMatch(/\nmine +\S+warm:1 +Ready +true +[\d.]+ KiB +false +20\S+Z +0 +\w+\n/);
  });

  test("that gets a user's own object loses the generated one, and stays stored", async ({ expect }) => {
    await use('twice:1');
    await preheat('twice', { sourceImage: named('twice:1') });
    await expect.poll(async () => (await ready('twice:1')).metadata.name).toBe('twice');
    await expect.poll(() => repository('twice')).toMatchObject([{ status: { images: 1 } }]);
    expect(await stored()).toContain(named('twice:1'));
  });

  test('that does not parse is explained', async ({ expect }) => {
    await preheat('broken', { sourceImage: 'Not An Image' });
    await expect.poll(() => install.conditions('Not An Image')).toEqual(['Ready:InvalidReference']);
  });

  test('is completed for a node of a new platform', async ({ expect }) => {
    const { object } = await use('multi:1', randomIndex(['linux/amd64', 'linux/arm64', 'linux/s390x']));
    expect(object.status?.platforms).toEqual(['linux/amd64']);
    await addNode('second', 'arm64');
    await expect.poll(async () => (await statusOf('multi:1'))?.platforms).toEqual(['linux/amd64', 'linux/arm64']);
  });

  test.for(['larder.dev/refresh', 'cachedimage.kuik.enix.io/forceUpdate'])(
    'whose tag moved says so, and follows on %s',
    async (annotation, { expect }) => {
      const name = `moved:${annotation.length}`;
      const { object } = await use(name);
      const next = upstream.add(name, randomImage({ platform: 'linux/amd64' }));
      await expect.poll(conditions(name)).toContain('UpToDate:TagMoved');
      await merge(CachedImages, object, { metadata: { annotations: { [annotation]: 'true' } } });
      await expect.poll(() => statusOf(name)).toMatchObject({ digest: next.digest, upToDate: true });
      await expect.poll(async () => (await ready(name)).metadata.annotations?.[annotation]).toBeUndefined();
      expect(await install.events(object)).toContain('TagMoved');
    },
  );

  test("follows its tag on its Repository's interval, if a filter selects it", async ({ expect }) => {
    const [, fixed] = await Promise.all([use('follow:edge'), use('follow:fixed')]);
    upstream.add('follow:fixed', randomImage({ platform: 'linux/amd64' }));
    const spec = { name: named('follow'), updateInterval: '1s', updateFilters: [':edge$'] };
    const own = await install.client.create(Repositories, { metadata: { name: 'follow' }, spec });
    for (let round = 0; round < 2; round++) {
      const { digest } = upstream.add('follow:edge', randomImage({ platform: 'linux/amd64' }));
      await expect.poll(() => statusOf('follow:edge')).toMatchObject({ digest });
    }
    expect(await statusOf('follow:fixed')).toMatchObject({ digest: fixed.content.digest });
    expect(await repository('follow')).toMatchObject([{ metadata: { name: 'follow' }, spec }]);
    await install.remove(Repositories, own);
  });

  test('leaves the secrets that a user has named in its Repository', async ({ expect }) => {
    const spec = { name: named('own'), pullSecretNames: ['mine'], pullSecretsNamespace: NAMESPACE };
    await install.client.create(Repositories, { metadata: { name: 'own' }, spec });
    // With nothing to do, it still comes to a clear status.
    await expect.poll(() => repository('own')).toMatchObject([{ status: { images: 0, phase: 'Ready' } }]);
    upstream.add('own:1', randomImage({ platform: 'linux/amd64' }));
    await install.pod('default', 'own', proxied('own:1'), { imagePullSecrets: [{ name: 'other' }] });
    await ready('own:1');
    await expect
      .poll(() => repository('own'))
      .toMatchObject([{ metadata: { generation: 1 }, spec, status: { images: 1 } }]);
  });

  test('that can never be filled still expires', async ({ expect }) => {
    const object = await preheat('hopeless', { sourceImage: named('hopeless:1') });
    await expect.poll(conditions('hopeless:1')).toContain('Ready:NotFound');
    await merge(CachedImages, object, { spec: { expiresAt: '2001-01-01T00:00:00Z' } });
    await expect.poll(() => install.cachedImage(named('hopeless:1'))).toBeUndefined();
  });

  test('that goes from upstream stays Ready, and one that was never there is urgent until it comes', async ({
    expect,
  }) => {
    await use('gone:1');
    upstream.repository('gone').tags.clear();
    await install.pod('default', 'never', proxied('never:1'));
    await expect.poll(conditions('gone:1')).toEqual(['Ready:Cached', 'UpstreamAvailable:NotFound']);
    await expect
      .poll(conditions('never:1'))
      .toEqual(['Ready:NotFound', 'UpstreamAvailable:NotFound', 'AtRisk:NeitherCachedNorUpstream']);
    expect(await operator.get('/metrics')).toMatch(/image_warnings\{reason="NeitherCachedNorUpstream"\} [1-9]/);
    upstream.add('never:1', randomImage({ platform: 'linux/amd64' }));
    await expect
      .poll(conditions('never:1'))
      .toEqual(['Ready:Cached', 'UpstreamAvailable:Found', 'UpToDate:SameDigest']);
  });

  test('warns of a low quota, and of a login that is refused', async ({ expect }) => {
    // A quota belongs to a registry, so this image has one of its own.
    const image = `limited.test:${upstream.port}/limited:1`;
    upstream.add('limited:1', randomImage({ platform: 'linux/amd64' }));
    await install.pod('default', 'limited', image);
    await expect.poll(() => install.conditions(image)).toContain('Ready:Cached');
    const lift = upstream.inject(({ repository }, response) => {
      if (repository === 'limited')
        response.setHeader('ratelimit-limit', '100;w=21600').setHeader('ratelimit-remaining', '3;w=21600');
    });
    await expect.poll(() => install.conditions(image)).toContain('UpstreamAvailable:QuotaLow');
    lift();
    upstream.protect('limited', { ann: 'secret' });
    await expect.poll(() => install.conditions(image)).toContain('UpstreamAvailable:LoginRefused');
  });

  test('that is private is filled with the login of any user, a template included', async ({ expect }) => {
    const login = async (namespace: string, password: string) => {
      const data = loginData(password);
      await install.namespace(namespace);
      await install.client.create(Secrets, { metadata: { namespace, name: 'login' }, type: DOCKER_CONFIG_JSON, data });
      return [{ name: 'missing' }, { name: 'login' }];
    };
    upstream.add('private:1', randomImage({ platform: 'linux/amd64' }));
    upstream.protect('private', { ann: 'the-right-one' });
    await install.pod('a-team', 'app', named('private:1'), { imagePullSecrets: await login('a-team', 'wrong') });
    await expect.poll(conditions('private:1')).toContain('Ready:LoginRefused');

    const imagePullSecrets = await login('b-team', 'the-right-one');
    await install.client.create(ServiceAccounts, {
      metadata: { namespace: 'b-team', name: 'default' },
      imagePullSecrets,
    });
    await cronJob('b-team', named('private:1'));
    expect((await ready('private:1')).status?.private).toBe(true);
    expect(install.logs).not.toContain('the-right-one');
  });
});

function cronJob(namespace: string, image: string) {
  const template = { spec: { restartPolicy: 'Never', containers: [{ name: 'main', image }] } };
  return install.client.create(CronJobs, {
    metadata: { namespace, name: 'nightly' },
    spec: { schedule: '@daily', jobTemplate: { spec: { template } } },
  });
}

describe('expiry', () => {
  test('a shorter delay applies to what is unused, spares all else, and a collection frees the bytes', async () => {
    const large = randomImage({ platform: 'linux/amd64', layers: [300_000] });
    const [unused, retained, dated, running, templated] = await Promise.all([
      use('unused:1', large),
      use('retained:1'),
      use('dated:1'),
      use('running:1'),
      use('templated:1'),
    ]);
    await merge(CachedImages, retained.object, { spec: { retain: true } });
    await merge(CachedImages, dated.object, { spec: { expiresAt: '2099-01-01T00:00:00Z' } });
    await merge(CachedImages, running.object, { spec: { expiresAt: '2001-01-01T00:00:00Z' } });
    await cronJob('default', named('templated:1'));
    const imageID = `${proxied('running')}@${running.content.digest}`;
    await install.setStatus(running.pod, {
      containerStatuses: [{ name: 'main', image: imageID, imageID, ready: true, restartCount: 0 }],
    });
    const moved = upstream.add('running:1', randomImage({ platform: 'linux/amd64' }));
    await merge(CachedImages, running.object, { metadata: { annotations: { 'larder.dev/refresh': 'true' } } });
    await expect.poll(() => statusOf('running:1')).toMatchObject({ digest: moved.digest });

    for (const { pod } of [retained, dated, templated, unused]) await install.remove(Pods, pod);
    await expect.poll(async () => (await install.cachedImage(named('unused:1')))?.spec.expiresAt).toBeDefined();
    await install.configure(settings({ expiryDelay: '1s' }));
    await expect.poll(stored).not.toContain(named('unused:1'));
    await expect.poll(() => repository('unused')).toEqual([]);
    expect(await install.cachedImage(named('unused:1'))).toBeUndefined();
    expect(await install.events(unused.object)).toEqual(expect.arrayContaining(['Expiring', 'Expired']));

    await merge(ConfigMaps, store, { metadata: { annotations: { 'larder.dev/collect': 'now' } } });
    await expect.poll(async () => (await lastCollection()).metadata.annotations).toBeUndefined();
    const record = await lastCollection();
    expect(record.data?.trigger).toBe('demand');
    expect(Number(record.data?.bytesFreed)).toBeGreaterThan(300_000);
    await expect.poll(() => install.events(record)).toContain('Collected');
    expect(await operator.get('/metrics')).toContain('collections_total{trigger="demand",result="done"} 1');

    expect(await stored()).toEqual(
      expect.arrayContaining(['retained:1', 'dated:1', 'running:1', 'templated:1'].map(named)),
    );
    expect((await ready('dated:1')).spec.expiresAt).toBe('2099-01-01T00:00:00Z');
    upstream.repository('running').manifests.delete(running.content.digest);
    expect(await cache.calls.fill({ image: named(`running@${running.content.digest}`) })).toMatchObject({
      state: 'stored',
    });
  });

  test('a pod that the watch has not shown still saves its image', async () => {
    const { pod, object } = await use('hidden:1');
    await merge(CachedImages, object, { spec: { retain: true } });
    await install.remove(Pods, pod);
    await expect.poll(() => statusOf('hidden:1')).toMatchObject({ usedBy: { count: 0 } });
    install.relay.silenceWatches('pods');
    await install.pod('default', 'hidden', proxied('hidden:1'));
    await merge(CachedImages, object, { spec: { retain: false, expiresAt: '2001-01-01T00:00:00Z' } });

    // One that is due later, and goes, shows that the sweep has been.
    await merge(CachedImages, await ready('dated:1'), { spec: { expiresAt: '2001-01-01T00:00:00Z' } });
    await expect.poll(stored).not.toContain(named('dated:1'));
    expect((await ready('hidden:1')).metadata.uid).toBe(object.metadata.uid);
    install.relay.cutWatches();
    await expect.poll(() => statusOf('hidden:1')).toMatchObject({ usedBy: { count: 1 } });
  });

  test('deleting a CachedImage forgets its image, unless it is in use', async () => {
    const [used, retained] = await Promise.all([ready('gone:1'), ready('retained:1')]);
    for (const object of [used, retained]) await install.remove(CachedImages, object);
    await expect.poll(stored).not.toContain(named('retained:1'));
    expect((await ready('gone:1')).metadata.uid).not.toBe(used.metadata.uid);
  });
});

test('in an outage, a pod on a new node waits for its proxy and then tries the stored copy', async () => {
  const { content } = await use('outage:1');
  const lift = upstream.inject(({ repository }, response) => repository === 'outage' && refuse(response, 404));
  const image = proxied('outage:1');
  const pod = await install.pod('default', 'newcomer', image, { nodeName: 'second' });
  const state = { waiting: { reason: 'ErrImagePull', message: 'connection refused' } };
  await install.setStatus(pod, {
    containerStatuses: [{ name: 'main', image, imageID: '', ready: false, restartCount: 0, state }],
  });
  const current = async () => (await install.client.get(Pods, pod.metadata))?.spec?.containers[0]?.image;

  await expect.poll(() => install.events(pod)).toEqual(['WaitingForCache']);
  expect(await current()).toBe(image);
  await install.addPart('proxy', 'second');
  await expect.poll(current).toBe(`${image}@${content.digest}`);
  lift();
  await expect.poll(current).toBe(named(`outage:1@${content.digest}`));
  await install.remove(Pods, pod);
  await expect.poll(() => install.cachedImage(named(`outage@${content.digest}`))).toBeUndefined();
});

test('a rotated login is shown to upstream at once, and not at the next hourly check', async () => {
  await install.configure(settings({ checkEvery: '1h', expiryDelay: '2h' }));
  upstream.add('marker:1', randomImage({ platform: 'linux/amd64' }));
  await preheat('marker', { sourceImage: named('marker:1') });
  const lifetime = async () => Date.parse((await ready('marker:1')).spec.expiresAt!) - Date.now();
  await expect.poll(lifetime).toBeGreaterThan(3_600_000);

  upstream.protect('private', { ann: 'rotated' });
  await merge(Secrets, { metadata: { namespace: 'b-team', name: 'login' } }, { data: loginData('rotated') });
  const shown = () => upstream.seen('GET', 'token').map(({ headers }) => headers.authorization);
  await expect.poll(shown).toContain(basicAuthorization({ username: 'ann', password: 'rotated' }));
  await install.configure(settings());
});

test('when what must be kept exceeds the cap, a condition and an Event say so', async () => {
  await cache.restart({ settings: { maxSize: '2Ki' } });
  await expect.poll(conditions('web:latest')).toEqual(expect.arrayContaining(['Ready:Cached', 'StoreHealthy:OverCap']));
  await expect.poll(async () => install.events(await lastCollection())).toContain('OverCap');
  expect(await operator.get('/metrics')).toContain('store_trouble{reason="OverCap"} 1');
});

test('a wiped store is noticed and refilled, and an image that cannot be is not called cached', async () => {
  const web = await ready('web:latest');
  await cache.restart({ wipe: true });
  await expect.poll(() => statusOf('gone:1')).toMatchObject({ isCached: false, phase: 'ErrImagePull' });
  await expect.poll(stored).toContain(named('web:latest'));
  await expect
    .poll(async () => (await ready('web:latest')).status?.lastSuccessfulPull)
    .not.toBe(web.status?.lastSuccessfulPull);
});

test('while idle it writes nothing and downloads nothing, failing images included', async () => {
  await expect.poll(conditions('gone:1')).toContain('AtRisk:NeitherCachedNorUpstream');
  await rounds('web', 2);
  const [writes, downloads] = [install.relay.writes.length, upstream.seen('GET', 'blob').length];
  await rounds('web', 3);
  expect(install.relay.writes.slice(writes)).toEqual([]);
  expect(upstream.seen('GET', 'blob')).toHaveLength(downloads);
});

test('when the leader is killed, the next one does what came up meanwhile, a due collection included', async () => {
  const standby = await install.startOperator();
  expect(await standby.get('/metrics')).toContain('larder_operator_leader 0');
  await operator.process.stop('SIGKILL');
  upstream.add('later:1', randomImage({ platform: 'linux/amd64' }));
  await install.pod('default', 'later', proxied('later:1'));
  await merge(ConfigMaps, store, { data: { scheduledAt: '2001-01-01T00:00:00Z' } });
  await install.configure(settings({}, '@yearly'));
  // As if the dead leader had asked for less, to spare the wait.
  await merge(
    Leases,
    { metadata: { namespace: NAMESPACE, name: 'larder-operator' } },
    { spec: { leaseDurationSeconds: 1 } },
  );

  await ready('later:1');
  await expect.poll(async () => (await lastCollection()).data?.trigger).toBe('schedule');
  await rounds('web', 1);
  expect(await standby.get('/metrics')).toContain('collections_total{trigger="schedule",result="done"} 1\n');
});

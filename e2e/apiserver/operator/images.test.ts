import { describe, expect, test } from 'vitest';
import { CachedImages } from '../../../crds/cachedimage.ts';
import { Repositories } from '../../../crds/repository.ts';
import { DOCKER_CONFIG_JSON } from '../../../lib/credentials/keyring.ts';
import { secretData } from '../../../lib/kube/objects.ts';
import { Pods, Secrets, ServiceAccounts } from '../../../lib/kube/resources.ts';
import { basicAuthorization } from '../../../lib/oci/credential.ts';
import { randomImage, randomIndex } from '../../../test/support/images.ts';
import { NAMESPACE } from './install.ts';
import {
  addNode,
  conditions,
  cronJob,
  install,
  merge,
  named,
  operator,
  preheat,
  proxied,
  ready,
  repository,
  rounds,
  settings,
  setUpScene,
  statusOf,
  stored,
  upstream,
  use,
} from './scene.ts';

setUpScene();

function credentialData(password: string) {
  const auths = { [`up.test:${upstream.port}`]: { username: 'ann', password } };
  return secretData({ '.dockerconfigjson': JSON.stringify({ auths }) });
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
    expect(table).toMatch(/^NAME +IMAGE +STATUS +CACHED +SIZE +RETAIN +EXPIRES AT +PODS +PRE-PULLED +AGE\n/);
    expect(table).toMatch(/\nmine +\S+warm:1 +Ready +true +[\d.]+ KiB +false +20\S+Z +0 +\w+\n/);
  });

  test("that gets a user's own object loses the generated one, and stays stored", async ({ expect }) => {
    await use('twice:1');
    await preheat('twice', { sourceImage: named('twice:1') });
    await expect.poll(async () => (await ready('twice:1')).metadata.name).toBe('twice');
    await expect.poll(() => repository('twice')).toMatchObject([{ status: { images: 1 } }]);
    expect(await stored()).toContain(named('twice:1'));
  });

  test('keeps its generated object beside a new one if that was given pull secrets', async ({ expect }) => {
    await use('given:1');
    const { metadata } = await ready('given:1');
    const body = { spec: { pullSecrets: [{ namespace: 'default', name: 'login' }] } };
    await install.client.patch(CachedImages, metadata, { type: 'merge', body });
    await preheat('given', { sourceImage: named('given:1') });
    await expect
      .poll(async () => (await install.client.get(CachedImages, { name: 'given' }))?.status?.phase)
      .toBe('Ready');
    expect(await install.client.get(CachedImages, metadata)).toMatchObject(body);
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

  test('warns of a low quota, and of a credential that is refused', async ({ expect }) => {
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

  test('that is private is filled with the credential of any user, a template included', async ({ expect }) => {
    const credential = async (namespace: string, password: string) => {
      const data = credentialData(password);
      await install.namespace(namespace);
      await install.client.create(Secrets, { metadata: { namespace, name: 'login' }, type: DOCKER_CONFIG_JSON, data });
      return [{ name: 'missing' }, { name: 'login' }];
    };
    upstream.add('private:1', randomImage({ platform: 'linux/amd64' }));
    upstream.protect('private', { ann: 'the-right-one' });
    await install.pod('a-team', 'app', named('private:1'), { imagePullSecrets: await credential('a-team', 'wrong') });
    await expect.poll(conditions('private:1')).toContain('Ready:LoginRefused');

    const imagePullSecrets = await credential('b-team', 'the-right-one');
    await install.client.create(ServiceAccounts, {
      metadata: { namespace: 'b-team', name: 'default' },
      imagePullSecrets,
    });
    await cronJob('b-team', named('private:1'));
    expect((await ready('private:1')).status?.private).toBe(true);
    expect(install.logs).not.toContain('the-right-one');
  });
});

test('a rotated credential is shown to upstream at once, and not at the next hourly check', async () => {
  await install.configure(settings({ checkEvery: '1h', expiryDelay: '2h' }));
  upstream.add('marker:1', randomImage({ platform: 'linux/amd64' }));
  await preheat('marker', { sourceImage: named('marker:1') });
  const lifetime = async () => Date.parse((await ready('marker:1')).spec.expiresAt!) - Date.now();
  await expect.poll(lifetime).toBeGreaterThan(3_600_000);

  upstream.protect('private', { ann: 'rotated' });
  await merge(Secrets, { metadata: { namespace: 'b-team', name: 'login' } }, { data: credentialData('rotated') });
  const shown = () => upstream.seen('GET', 'token').map(({ headers }) => headers.authorization);
  await expect.poll(shown).toContain(basicAuthorization({ username: 'ann', password: 'rotated' }));
  await install.configure(settings());
});

test('while idle it writes nothing and downloads nothing, failing images included', async () => {
  await install.pod('default', 'absent', proxied('absent:1'));
  await expect.poll(conditions('absent:1')).toContain('AtRisk:NeitherCachedNorUpstream');
  await rounds('web', 2);
  const [writes, downloads] = [install.relay.writes.length, upstream.seen('GET', 'blob').length];
  await rounds('web', 3);
  expect(install.relay.writes.slice(writes)).toEqual([]);
  expect(upstream.seen('GET', 'blob')).toHaveLength(downloads);
});

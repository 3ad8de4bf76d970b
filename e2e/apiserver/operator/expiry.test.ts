import { expect, test } from 'vitest';
import { CachedImages } from '../../../crds/cachedimage.ts';
import { ConfigMaps, Pods } from '../../../lib/kube/resources.ts';
import { randomImage } from '../../../test/support/images.ts';
import {
  cache,
  cronJob,
  install,
  lastCollection,
  merge,
  named,
  operator,
  preheat,
  proxied,
  ready,
  repository,
  settings,
  setUpScene,
  statusOf,
  store,
  stored,
  upstream,
  use,
} from './scene.ts';

setUpScene();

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
  install.relay.requests.length = 0;
  await install.pod('default', 'hidden', proxied('hidden:1'));
  await merge(CachedImages, object, { spec: { retain: false, expiresAt: '2001-01-01T00:00:00Z' } });

  // One that is due later, and goes, shows that the sweep has been.
  await merge(CachedImages, await ready('dated:1'), { spec: { expiresAt: '2001-01-01T00:00:00Z' } });
  await expect.poll(stored).not.toContain(named('dated:1'));
  expect((await ready('hidden:1')).metadata.uid).toBe(object.metadata.uid);
  const reads = install.relay.requests.filter(({ method, watch }) => method === 'GET' && !watch);
  expect(reads.map(({ url }) => url.pathname).filter((path) => /\/(pods|cachedimages)$/.test(path))).toEqual([]);
  install.relay.cutWatches();
  await expect.poll(() => statusOf('hidden:1')).toMatchObject({ usedBy: { count: 1 } });
});

test('deleting a CachedImage forgets its image, unless it is in use', async () => {
  const [{ object: used }, retained] = await Promise.all([use('gone:1'), ready('retained:1')]);
  // With upstream unable to give it again, it can be Ready only if it was never forgotten.
  upstream.repository('gone').tags.clear();
  for (const object of [used, retained]) await install.remove(CachedImages, object);
  await expect.poll(stored).not.toContain(named('retained:1'));
  expect((await ready('gone:1')).metadata.uid).not.toBe(used.metadata.uid);
});

test('a time with a decimal comma, as `date -Ins` writes it, counts like any other', async () => {
  upstream.add('comma:1', randomImage({ platform: 'linux/amd64' }));
  await preheat('comma-later', { sourceImage: named('comma:1'), expiresAt: '2099-01-01T00:00:00,123456789+00:00' });
  await ready('comma:1');
  await preheat('comma-due', { sourceImage: named('comma:2'), expiresAt: '2001-01-01T00:00:00,5+00:00' });
  await expect.poll(() => install.cachedImage(named('comma:2'))).toBeUndefined();
  expect(await install.cachedImage(named('comma:1'))).toBeDefined();
});

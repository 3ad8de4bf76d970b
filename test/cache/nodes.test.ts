/** What the cache does for its own node, and for nodes that have no proxy yet. */
import { statfsSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { bootstrapHandler } from '../../cache/bootstrap.ts';
import { DiskReserve } from '../../cache/store/disk-reserve.ts';
import { parseReference } from '../../lib/oci/reference.ts';
import { startTestCache } from '../support/cache.ts';
import { scratchDirectory } from '../support/directory.ts';
import { serve } from '../support/http.ts';
import { HOST_PLATFORM, randomImage, randomIndex } from '../support/images.ts';
import { Puller } from '../support/puller.ts';
import { startRegistry } from '../support/registry.ts';

test('the bootstrap port serves the listed images from the store, and nothing else', async () => {
  const upstream = await startRegistry({ auth: 'bearer' });
  const cache = await startTestCache();
  const proxy = upstream.add('larder:1', randomIndex(['linux/s390x', HOST_PLATFORM]));
  const [pause, sibling, stranger] = ['pause:1', 'larder:2', 'app:1'].map((name) => upstream.add(name, randomImage()));
  const unstored = upstream.add('late:1', randomImage());
  for (const name of ['larder:1', 'larder:2', 'pause:1', 'app:1'])
    expect((await cache.calls.fill({ image: `${upstream.host}/${name}` })).state).toBe('stored');
  const named = (...names: string[]) => names.map((name) => parseReference(`${upstream.host}/${name}`));
  const server = await serve(
    bootstrapHandler({ byDigest: named('larder:1'), byTag: named('pause:1', 'late:1') }, cache.openStored),
  );
  const at = (repository: string) => new Puller(server, upstream, repository);

  expect(await at('larder').pull(proxy.digest)).toBe(proxy.digest);
  expect(await at('pause').pull('1')).toBe(pause.digest);
  // As containerd asks when the port is a mirror of the registry, or of the loopback.
  expect((await fetch(`${server.url}/v2/pause/manifests/1?ns=${upstream.host}`)).status).toBe(200);
  expect(await at('larder').status(`manifests/${proxy.digest}?ns=localhost:30439`)).toBe(200);

  for (const [repository, path] of [
    ['larder', 'manifests/1'],
    ['larder', 'manifests/2'],
    ['larder', `manifests/${sibling.digest}`],
    ['larder', `blobs/${sibling.layers[0].digest}`],
    ['larder', `blobs/${stranger.layers[0].digest}`],
    ['larder', 'tags/list'],
    ['larder', `referrers/${proxy.digest}`],
    ['app', `manifests/${stranger.digest}`],
    ['late', `manifests/${unstored.digest}`],
    ['late', 'manifests/1'],
  ])
    expect(await at(repository).status(path), `${repository}/${path}`).toBe(404);
  expect(await at('larder').status('manifests/1', 'PUT')).toBe(405);
  expect((await fetch(`${server.url}/control/images`)).status).toBe(404);
  expect((await fetch(`${server.url}/v2/`)).headers.has('www-authenticate')).toBe(false);
  expect(upstream.requests.filter(({ repository }) => repository === 'late')).toEqual([]);
});

describe('the disk reserve', () => {
  test('counts a download twice when the store is on the same disk', async () => {
    const directory = scratchDirectory();
    const { bavail, bsize } = statfsSync(directory);
    const share = (part: number) => Math.round(bavail * bsize * part);
    const [together, apart] = [directory, undefined].map((store) => new DiskReserve(`${share(0.5)}`, directory, store));
    await together.assertRoomFor(share(0.15));
    await apart.assertRoomFor(share(0.35));
    await expect(together.assertRoomFor(share(0.35))).rejects.toMatchObject({ reason: 'StoreFull' });
    expect([await together.storeMargin(7), await apart.storeMargin(7)]).toEqual([share(0.5) + 7, 0]);
  });

  test('lets a pull through unstored when it is reached, and the status names it', async () => {
    const upstream = await startRegistry();
    const cache = await startTestCache({ managed: true, diskReserve: '100Pi' });
    const image = upstream.add('app:1', randomImage());
    expect(await new Puller(cache, upstream, 'app').pull('1')).toBe(image.digest);
    expect((await cache.calls.fill({ image: `${upstream.host}/app:1` })).state).toBe('failed');
    expect((await cache.calls.status({})).store).toMatchObject({
      usedBytes: 0,
      failure: { reason: 'StoreFull', message: expect.stringContaining('cache.diskReserve') },
    });
  });
});

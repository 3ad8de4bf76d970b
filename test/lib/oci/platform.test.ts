import { expect, test } from 'vitest';
import { narrow } from '../../../lib/oci/copy/platforms.ts';
import { formatPlatform, parsePlatform, runnableOn } from '../../../lib/oci/platform.ts';
import { randomIndex } from '../../support/images.ts';

const platformsIn = (list: string) => list.split(' ').map((name) => `linux/${name}`);

test.for([
  ['arm64', 'amd64 arm/v6 arm/v7', 'arm/v7'],
  ['arm64', 'arm/v7 arm64/v8', 'arm64/v8'],
  ['amd64', 'amd64/v3 amd64 386', 'amd64'],
  ['amd64', 'amd64/v3 386', '386'],
  ['amd64/v3', 'amd64/v4 amd64/v2 amd64', 'amd64/v2'],
  ['arm', 'arm/v6 arm/v7 arm64', 'arm/v6 arm/v7'],
  ['arm/v6', 'arm/v7 arm/v5', 'arm/v5'],
])('of the images for a node of %s, among %s, the cache keeps %s', ([node, offered, kept]) => {
  const offers = platformsIn(offered).map((name) => ({ platform: parsePlatform(name) }));
  const chosen = runnableOn(offers, parsePlatform(`linux/${node}`));
  expect(chosen.map(({ platform }) => formatPlatform(platform))).toEqual(platformsIn(kept));
});

test.for([
  ['amd64/v4', 'amd64/v2 amd64/v3', 'amd64/v3'],
  ['amd64', 'amd64/v3 amd64/v2', undefined],
  ['amd64', 'amd64/v3 amd64/v1', 'amd64/v1'],
  ['arm', 'arm/v6 arm/v7', 'arm/v7'],
  ['arm/v7', 'arm/v5 arm/v6', 'arm/v6'],
  ['arm64', 'arm/v7', undefined],
  ['armhf', 'arm/v6 arm/v7', 'arm/v7'],
  ['armel', 'arm/v6 arm/v7', 'arm/v6'],
  ['x86-64', '386 amd64', 'amd64'],
] as const)('--platform %s, among %s, takes %s', async ([wanted, offered, taken]) => {
  const { manifest, children } = randomIndex(platformsIn(offered));
  const images = { manifest: async (digest) => children.find((child) => child.digest === digest)!.manifest };
  const chosen = await narrow(images as never, manifest, { one: parsePlatform(`linux/${wanted}`) }).catch(
    () => undefined,
  );
  expect(children.find(({ digest }) => digest === chosen?.manifest.digest)?.platform).toBe(taken && `linux/${taken}`);
});

/** The default store: Distribution and the spool together on a node's disk, which is small here. */

import { mkdirSync, statfsSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { DistributionVolume } from '../../cache/store/distribution-volume.ts';
import { inStore } from '../../cache/store/store.ts';
import { startTestCache } from '../../test/support/cache.ts';
import { scratchDirectory } from '../../test/support/directory.ts';
import { randomImage } from '../../test/support/images.ts';
import { Puller, storedIn } from '../../test/support/puller.ts';
import { startRegistry } from '../../test/support/registry.ts';
import { render } from '../support/chart.ts';
import { Distribution } from '../support/distribution.ts';
import { run } from '../support/program.ts';

const MB = 1_000_000;
/** Where the kubelet starts to evict, by default. */
const EVICTION_THRESHOLD = 0.15;

const defaultReserve = (await render())
  .pod('cache')
  .containers[0].args.find((arg) => arg.startsWith('--disk-reserve='))
  .split('=')[1];

async function mountDisk(options: string): Promise<string> {
  const disk = scratchDirectory();
  const asRoot = (...command: string[]) => run(process.getuid() === 0 ? 'env' : 'sudo', command);
  await asRoot('mount', '-t', 'tmpfs', '-o', `${options},mode=777`, 'tmpfs', disk);
  onTestFinished(() => asRoot('umount', '--lazy', disk).then(() => undefined));
  return disk;
}

test('a volume that is read-only says so for a layer of a new repository', async () => {
  const volume = new DistributionVolume(await mountDisk('ro'));
  const putting = inStore(() => volume.putBlob('a.test/app', randomImage().digest, import.meta.filename));
  await expect(putting).rejects.toMatchObject({ reason: 'StoreReadOnly' });
});

test.for([
  { megabytes: 20, used: 0, layer: MB, diskReserve: '20%' },
  { megabytes: 100, used: 0.82, layer: MB / 10, diskReserve: defaultReserve },
])(
  'on a disk that is $used full, images in use all pull, some are stored, and the disk stays above the eviction threshold',
  async ({ megabytes, used, layer, diskReserve }) => {
    const disk = await mountDisk(`size=${megabytes * MB}`);
    const [volume, spoolDirectory] = [join(disk, 'data'), join(disk, 'spool')];
    mkdirSync(volume);
    writeFileSync(join(disk, 'others'), Buffer.alloc(megabytes * MB * used));
    const storage = { filesystem: { rootdirectory: volume }, delete: { enabled: true } };
    const distribution = await Distribution.start({ config: { storage } });
    onTestFinished(() => distribution.close());
    const openStore = () => distribution.openStore();
    const cache = await startTestCache({ openStore, spoolDirectory, managed: true, diskReserve });

    let leastFree = 1;
    const sampler = setInterval(() => {
      const { bavail, blocks } = statfsSync(disk);
      leastFree = Math.min(leastFree, bavail / blocks);
    }, 1);
    onTestFinished(() => clearInterval(sampler));

    const upstream = await startRegistry();
    const tags = Array.from({ length: 16 }, (_, n) => String(n));
    await cache.calls.needs({ keep: tags.map((tag) => `${upstream.host}/app:${tag}`), known: [], platforms: [] });
    for (const wave of [0, 4, 8, 12].map((first) => tags.slice(first, first + 4))) {
      const pulls = wave.map(async (tag) => {
        const { digest } = upstream.add(`app:${tag}`, randomImage({ layers: [layer, layer] }));
        expect(await new Puller(cache, upstream, 'app').pull(tag)).toBe(digest);
        await cache.calls.fill({ image: `${upstream.host}/app:${tag}` });
      });
      await Promise.all(pulls);
    }
    // A write or a collection that ends after a refusal clears it, so the status is read after refusals that come alone.
    const failureAfterFills = async () => {
      for (const tag of tags) await cache.calls.fill({ image: `${upstream.host}/app:${tag}` });
      return (await cache.calls.status({})).store.failure;
    };
    await expect.poll(failureAfterFills).toMatchObject({ reason: 'StoreFull' });
    expect(leastFree).toBeGreaterThan(EVICTION_THRESHOLD);
    expect(Object.keys(await storedIn(cache)).length).toBeGreaterThanOrEqual(3);
  },
);

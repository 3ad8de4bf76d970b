/** A store with no cap, on a small disk of its own. */
import { statfs, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { describe, expect, onTestFinished, test } from 'vitest';
import { startTestCache } from '../../test/support/cache.ts';
import { scratchDirectory } from '../../test/support/directory.ts';
import { randomImage } from '../../test/support/images.ts';
import { storedIn } from '../../test/support/puller.ts';
import { startRegistry } from '../../test/support/registry.ts';
import { Distribution } from '../support/distribution.ts';
import { run } from '../support/program.ts';

const MB = 1_000_000;

async function smallDisk() {
  const directory = scratchDirectory();
  const asRoot = (command: string, ...args: string[]) =>
    process.getuid?.() === 0 ? run(command, args) : run('sudo', [command, ...args]);
  await asRoot('mount', '-t', 'tmpfs', '-o', `size=${10 * MB},mode=777`, 'tmpfs', directory);
  onTestFinished(() => asRoot('umount', '--lazy', directory).then(() => undefined));
  return directory;
}

const STORES = {
  embedded: async (directory: string) => ({ directory }),
  async Distribution(volume: string) {
    const storage = { filesystem: { rootdirectory: volume }, delete: { enabled: true } };
    const distribution = await Distribution.start({ config: { storage } });
    onTestFinished(() => distribution.close());
    return { openStore: () => distribution.openStore() };
  },
};

describe.for(Object.keys(STORES))('%s', (kind) => {
  test('makes room by itself, as images come and when something else fills the disk', async () => {
    const disk = await smallDisk();
    const upstream = await startRegistry();
    const cache = await startTestCache({ ...(await STORES[kind](disk)), managed: true });
    await cache.calls.needs({ keep: [`${upstream.host}/app:0`], known: [], platforms: [] });
    for (let n = 0; n < 15; n++) {
      upstream.add(`app:${n}`, randomImage({ layers: [MB] }));
      expect(await cache.calls.fill({ image: `${upstream.host}/app:${n}` })).toMatchObject({ state: 'stored' });
    }
    const images = async () => Object.keys(await storedIn(cache));
    const before = await images();
    expect(before).toEqual(expect.arrayContaining(['app:0', 'app:14']));
    expect(before).not.toContain('app:1');
    expect((await cache.calls.status({})).store.lastCollection).toMatchObject({ trigger: 'pressure' });

    await expect(writeFile(join(disk, 'other'), Buffer.alloc(10 * MB))).rejects.toThrow('ENOSPC');
    await expect.poll(async () => (await images()).length).toBeLessThan(before.length);
    await expect.poll(async () => (await statfs(disk)).bavail).toBeGreaterThan(200);
    expect(await images()).toContain('app:0');
  });
});

import { describe, expect, onTestFinished, test } from 'vitest';
import { DistributionStore } from '../../cache/store/distribution.ts';
import { registryGarbageCollect } from '../../cache/store/registry-gc.ts';
import { conformance } from '../../test/cache/conformance.ts';
import { checkHistories } from '../../test/cache/model.ts';
import { recovery } from '../../test/cache/recovery.ts';
import { startTestCache } from '../../test/support/cache.ts';
import { randomImage } from '../../test/support/images.ts';
import { Puller, untilStored } from '../../test/support/puller.ts';
import { startRegistry } from '../../test/support/registry.ts';
import { Distribution } from '../support/distribution.ts';
import { toolsDirectory } from '../support/program.ts';
import { S3Server } from '../support/s3.ts';

async function storeOn(storage: 'a volume' | 'S3') {
  const s3 = storage === 'S3' ? await S3Server.start() : undefined;
  onTestFinished(() => s3?.close());
  const distribution = await Distribution.start(
    s3 && { config: { storage: { s3: s3.parameters, delete: { enabled: true } } } },
  );
  onTestFinished(() => distribution.close());
  const collect = registryGarbageCollect(distribution.configFile, {}, `${toolsDirectory}/registry`);
  const openStore = async () =>
    new DistributionStore({ url: distribution.url, volume: s3 ? undefined : distribution.storage, collect });
  return { distribution, openStore, data: s3?.objects ?? distribution.storage };
}

describe.for(['a volume', 'S3'] as const)('Distribution on %s', (storage) => {
  conformance(() => storeOn(storage));

  recovery(() => storeOn(storage));

  test.for([1, 2])('no image is lost or opened and no dead bytes stay, whatever happens to %i replicas', (replicas) =>
    checkHistories(() => storeOn(storage), replicas, 1),
  );

  test.for(['stop', 'freeze'] as const)(
    'pulls go on after a %s, the status says why, and storing resumes',
    async (fault) => {
      const { distribution, openStore } = await storeOn(storage);
      const upstream = await startRegistry();
      const cache = await startTestCache({ openStore });
      const client = new Puller(cache, upstream, 'app');
      const [warm, cold] = [upstream.add('app:warm', randomImage()), upstream.add('app:cold', randomImage())];
      await cache.calls.fill({ image: `${upstream.host}/app:warm` });

      await distribution[fault]();
      expect([await client.pull('warm'), await client.pull('cold')]).toEqual([warm.digest, cold.digest]);
      await expect.poll(async () => (await cache.calls.status({})).store.failure?.reason).toBe('StoreUnavailable');
      await (fault === 'stop' ? distribution.start() : distribution.thaw());
      await expect.poll(async () => (await cache.calls.status({})).store.failure).toBeUndefined();
      await client.resolve('cold');
      await untilStored(cache, 'app:cold', cold.digest);
    },
  );
});

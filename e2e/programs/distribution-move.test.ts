import { cp } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { startTestCache } from '../../test/support/cache.ts';
import { scratchDirectory } from '../../test/support/directory.ts';
import { randomImage } from '../../test/support/images.ts';
import { commandsOf } from '../../test/support/manual.ts';
import { Puller } from '../../test/support/puller.ts';
import { startRegistry } from '../../test/support/registry.ts';
import { Distribution } from '../support/distribution.ts';
import { run } from '../support/program.ts';
import { S3Server } from '../support/s3.ts';

function cacheOn(distribution: Distribution) {
  onTestFinished(() => distribution.close());
  return startTestCache({ openStore: () => distribution.openStore() });
}

test("a volume's files serve from a bucket, with their grants", async () => {
  const [upstream, onVolume, s3] = await Promise.all([startRegistry(), Distribution.start(), S3Server.start()]);
  onTestFinished(() => s3.close());
  const owner = { username: 'owner', password: 'secret' };
  const image = upstream.add('app:1', randomImage());
  upstream.protect('app', { owner: 'secret' });
  const before = await cacheOn(onVolume);
  await before.calls.fill({ image: `${upstream.host}/app:1`, logins: [owner] });
  await Promise.all([before.stop(), upstream.stop()]);

  const cwd = scratchDirectory();
  await run('tar', ['-C', onVolume.storage, '-cf', 'store.tar', 'docker'], { cwd });
  await run('sh', ['-ec', commandsOf('recovery.md#move-from-a-volume-to-a-bucket')], { cwd });
  await cp(join(cwd, 'bucket'), s3.objects, { recursive: true });

  const after = await cacheOn(
    await Distribution.start({ config: { storage: { s3: s3.parameters, delete: { enabled: true } } } }),
  );
  expect((await after.calls.collect({ trigger: 'demand' })).error).toBeUndefined();
  expect(await new Puller(after, upstream, 'app', owner).pull('1')).toBe(image.digest);
  expect(await new Puller(after, upstream, 'app').status('manifests/1')).toBe(401);
});

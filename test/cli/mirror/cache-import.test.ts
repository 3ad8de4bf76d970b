import { expect, test } from 'vitest';
import { runImportJobs } from '../../../cli/mirror/import-jobs.ts';
import { openArchive } from '../../../lib/oci/archive/read.ts';
import { CacheStore } from '../../../mirror/cache-store.ts';
import { startTestCache, TOKEN } from '../../support/cache.ts';
import { larder } from '../../support/cli.ts';
import { randomImage, randomIndex } from '../../support/images.ts';
import { startRegistry } from '../../support/registry.ts';
import { fileOf } from './setup.ts';

test('an index and its referrer are imported into a cache, and a second import changes nothing', async () => {
  const upstream = await startRegistry({ referrersApi: true });
  const subject = upstream.add('app:1', randomIndex(['linux/amd64', 'linux/arm64']));
  const signature = upstream.add('app', randomImage({ subject, artifactType: 'x/sig' }));
  const file = fileOf('', 'x.tar');
  await larder(['export', `${upstream.host}/app:1`, '--referrers', '--to', file, '--plain-http', upstream.host]);
  await upstream.stop();

  const { host } = await startTestCache();
  using store = new CacheStore({ replicas: [host], ca: undefined, token: TOKEN });
  await using archive = await openArchive(file);
  const jobs = archive.images.map((image) => ({
    image,
    target: image.reference!,
    repository: store.repository(image.reference!),
    sparse: true,
  }));
  const log = { debug() {}, info() {}, warn() {}, error() {} };
  const context = { stderr: {}, signal: new AbortController().signal };
  for (const outcome of ['copied', 'unchanged'])
    expect((await runImportJobs(jobs, {}, log, context)).results).toMatchObject([
      { outcome, targetDigest: subject.digest },
    ]);
  expect(await jobs[0]!.repository.images.referrers(subject.digest)).toMatchObject([{ digest: signature.digest }]);
});

import { createWriteStream } from 'node:fs';
import { expect, onTestFinished, test } from 'vitest';
import { cacheImportJobs, storedImages } from '../../../cli/mirror/air-gap.ts';
import { runImportJobs } from '../../../cli/mirror/import-jobs.ts';
import { openArchive } from '../../../lib/oci/archive/read.ts';
import { writeArchive } from '../../../lib/oci/archive/write.ts';
import { CopyState } from '../../../lib/oci/copy/state.ts';
import { digestTag } from '../../../lib/oci/digest.ts';
import { CacheStore } from '../../../mirror/cache-store.ts';
import { startTestCache, TOKEN } from '../../support/cache.ts';
import { larder } from '../../support/cli.ts';
import { randomImage, randomIndex } from '../../support/images.ts';
import { Puller } from '../../support/puller.ts';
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
  using store = new CacheStore({ replicas: { addresses: [host], oneOwner: true }, ca: undefined, token: TOKEN });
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

test("the signatures of a stored platform cross an air gap, from one cluster's cache to another's", async () => {
  const upstream = await startRegistry({ referrersApi: true });
  const index = upstream.add('app:1', randomIndex(['linux/arm64', 'linux/s390x']));
  const [stored] = index.children;
  const tag = digestTag(stored.digest, '.sig');
  const signature = upstream.add(`app:${tag}`, randomImage());
  const bundle = upstream.add('app', randomImage({ subject: index, artifactType: 'a/bundle' }));
  const image = `${upstream.host}/app:1`;
  async function cluster() {
    const cache = await startTestCache();
    const store = new CacheStore({
      replicas: { addresses: [cache.host], oneOwner: true },
      ca: undefined,
      token: TOKEN,
    });
    onTestFinished(() => store[Symbol.dispose]());
    return { ...cache, store, client: { list: async () => [{ spec: { sourceImage: image } }] } };
  }
  const [connected, isolated] = [await cluster(), await cluster()];
  await connected.calls.fill({ image, platforms: ['linux/arm64'] });
  await expect.poll(() => connected.log()).toContain('stored the attachments');
  await upstream.stop();

  const log = { debug() {}, info() {}, warn() {}, error() {} };
  const options = { signal: new AbortController().signal, warn: () => undefined };
  const file = fileOf('', 'x.tar');
  const { images } = await storedImages(connected, { ...options, referrers: {}, copyState: new CopyState() });
  await writeArchive(images, createWriteStream(file));
  await using archive = await openArchive(file);
  const jobs = await cacheImportJobs(isolated, archive.images, options);
  expect(await runImportJobs(jobs, {}, log, { stderr: {}, ...options })).toMatchObject({ ok: true });

  const client = new Puller(isolated, upstream, 'app');
  expect([await client.pull('1', 'linux/arm64'), await client.pull(tag)]).toEqual([index.digest, signature.digest]);
  const referrers = async ({ digest }) => (await (await client.fetch(`referrers/${digest}`)).json()).manifests;
  expect([await referrers(index), await referrers(stored)]).toMatchObject([[{ digest: bundle.digest }], []]);
});

import { PassThrough } from 'node:stream';
import { expect, onTestFinished } from 'vitest';
import { cacheImportJobs } from '../../cli/mirror/air-gap.ts';
import { runImportJobs } from '../../cli/mirror/import-jobs.ts';
import { syncLog } from '../../cli/mirror/log.ts';
import { RegistryClient } from '../../lib/oci/client.ts';
import { parseReference } from '../../lib/oci/reference.ts';
import { CacheStore } from '../../mirror/cache-store.ts';
import { type TestCache, TOKEN } from './cache.ts';
import type { TestImage } from './images.ts';
import { startRegistry } from './registry.ts';

/** A test cache as the command line sees a cluster's. */
export function asClusterCache({ host, control }: TestCache): any {
  const store = new CacheStore({ replicas: { addresses: [host], oneOwner: true }, ca: undefined, token: TOKEN });
  onTestFinished(() => store[Symbol.dispose]());
  return { control, store };
}

/** A repository to copy from, with these images by tag. */
export async function sourceOf(images: Record<string, TestImage>) {
  const registry = await startRegistry();
  for (const [tag, image] of Object.entries(images)) registry.add(`source:${tag}`, image);
  const client = new RegistryClient(() => ({ plainHttp: true }));
  onTestFinished(() => client.close());
  const name = { registry: registry.host, repository: 'source' };
  return { name, images: client.repository(name) };
}

/** Does what `larder import --cluster` does for one image of an archive. `access` is what its export has noted. */
export async function importInto(
  cache: TestCache,
  name: string,
  image: TestImage,
  options: { public?: boolean; access?: string; attached?: Record<string, TestImage> } = {},
) {
  const source = await sourceOf({ ...options.attached, image });
  const archived = {
    reference: parseReference(name),
    annotations: { 'dev.larder.access': options.access ?? '' },
    open: async () => ({ image: { ...source, tagOrDigest: image.digest }, absent: new Set<never>() }),
  };
  const context: any = { signal: new AbortController().signal, stderr: new PassThrough().resume() };
  const log = syncLog(context.stderr);
  const jobs = await cacheImportJobs(asClusterCache(cache), [archived], { ...options, ...context, warn: log.warn });
  expect((await runImportJobs(jobs, {}, log, context)).results).toMatchObject([{ outcome: 'copied' }]);
}

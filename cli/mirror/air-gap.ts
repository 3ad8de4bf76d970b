import { CachedImages } from '../../crds/cachedimage.ts';
import { objectName } from '../../crds/names.ts';
import type { StoredImage } from '../../lib/control/api.ts';
import { tolerating } from '../../lib/kube/errors.ts';
import type { ArchivedImage } from '../../lib/oci/archive/read.ts';
import type { ExportedImage } from '../../lib/oci/archive/write.ts';
import { matchesPlatform, parsePlatform } from '../../lib/oci/platform.ts';
import {
  canonicalImage,
  formatRepository,
  parseReference,
  type Reference,
  tagOrDigestOf,
  tryParseReference,
  withTagOrDigest,
} from '../../lib/oci/reference.ts';
import type { ClusterCache } from '../cluster/cache.ts';
import { type ImportJob, labelOf } from './import-jobs.ts';

export { connectToCache } from '../cluster/cache.ts';

/** Records in an archive whether anyone could pull the image where it was exported. */
const ACCESS = 'dev.larder.access';

/** What the cluster's CachedImages name: the images that the cache holds, and the names of those that it does not. */
export async function storedImages(
  cache: ClusterCache,
  signal: AbortSignal,
): Promise<{ images: ExportedImage[]; missing: string[] }> {
  const [objects, { images }] = await Promise.all([
    cache.client.list(CachedImages, {}, signal),
    cache.control.call('images', {}, signal),
  ]);
  const stored = new Map(images.map((entry) => [entry.image, entry]));
  const named = [...new Set(objects.map(({ spec }) => canonical(spec.sourceImage)))].sort();
  const held = named.flatMap((image) => stored.get(image) ?? []);
  return {
    images: await Promise.all(held.map((entry) => exportable(cache, entry, signal))),
    missing: named.filter((image) => !stored.has(image)),
  };
}

function canonical(text: string): string {
  const reference = tryParseReference(text);
  return reference ? canonicalImage(reference) : text;
}

/**
 * Prepares a stored image for export with only its stored platforms. Its index is unchanged, so that pinned digests
 * stay valid.
 */
async function exportable({ store }: ClusterCache, stored: StoredImage, signal: AbortSignal): Promise<ExportedImage> {
  const reference = parseReference(stored.image);
  const { images } = store.repository(reference);
  return {
    reference,
    images,
    manifest: await images.manifest(stored.digest, { signal }),
    annotations: { [ACCESS]: stored.private ? 'private' : 'public' },
    omit: ({ platform }) =>
      platform !== undefined && !stored.platforms.some((held) => matchesPlatform(platform, parsePlatform(held))),
  };
}

export interface CacheImport {
  readonly public?: boolean;
  readonly retain?: boolean;
  readonly warn: (message: string) => void;
  readonly signal: AbortSignal;
}

/**
 * Plans the import of each image under its own name. Every pod may pull it only if it was public or `--public` is set.
 */
export async function cacheImportJobs(
  cache: ClusterCache,
  images: readonly ArchivedImage[],
  options: CacheImport,
): Promise<ImportJob[]> {
  const { signal, warn } = options;
  const retain = options.retain ? await retainer(cache, signal) : undefined;
  return images.map((image) => {
    const { reference, annotations } = image;
    if (!reference) throw new Error(`${labelOf(image)} has no whole name in the archive, so no pod could ask for it`);
    const target = withTagOrDigest(reference, reference.tag ?? tagOrDigestOf(reference));
    const open = options.public || annotations?.[ACCESS] === 'public';
    if (!open)
      warn(
        `${labelOf(image)} is not known to be public, so pods get it only if upstream lets them; --public lifts that`,
      );
    async function onImported(): Promise<void> {
      if (open) await cache.control.call('publish', { repository: formatRepository(target) }, signal);
      await retain?.(target);
    }
    return { image, target, repository: cache.store.repository(target), sparse: true, onImported };
  });
}

/**
 * Returns a function that retains an image. An import is often the only copy, so it must not expire before a pod uses
 * it.
 */
async function retainer({ client }: ClusterCache, signal: AbortSignal): Promise<(image: Reference) => Promise<void>> {
  const existing = new Map(
    (await client.list(CachedImages, {}, signal)).map((object) => [canonical(object.spec.sourceImage), object]),
  );
  return async (reference) => {
    const sourceImage = canonicalImage(reference);
    const metadata = { name: existing.get(sourceImage)?.metadata.name ?? objectName(sourceImage) };
    const created = await tolerating(
      [409],
      client.create(CachedImages, { metadata, spec: { sourceImage, retain: true } }, signal),
    );
    if (!created)
      await client.patch(CachedImages, metadata, { type: 'merge', body: { spec: { retain: true } } }, signal);
  };
}

import type { Manifest } from '../../lib/oci/manifest.ts';
import { isTag, type RepositoryName } from '../../lib/oci/reference.ts';
import type { Catalog } from '../catalog/catalog.ts';
import { addManifest, setRoot } from '../catalog/images.ts';
import { storedBlobsOf } from '../catalog/record.ts';
import { type Store, StoreError } from '../store/store.ts';
import type { Writes } from '../store/writes.ts';
import { readPlatform } from './plan.ts';
import type { StoredContent } from './stored.ts';

interface Parts {
  readonly catalog: Catalog;
  readonly store: Store;
  readonly writes: Writes;
  readonly stored: StoredContent;
}

/** A blob that was stored has gone again before its image was complete. */
export class MissingBlobError extends StoreError {
  constructor(digest: string) {
    super('StoreUnavailable', `the blob ${digest} is not in the store`);
  }
}

/**
 * The last step of storing an image: its manifests, children first, and then the name, if it has one. It is a single
 * write, so no collection can come between the check that all blobs are there and the record that keeps them.
 */
export function commitImage(
  parts: Parts,
  name: RepositoryName,
  manifests: readonly Manifest[],
  tagOrDigest: string | undefined,
): Promise<void> {
  const { catalog, store, writes, stored } = parts;
  const top = manifests.at(-1);
  return writes.run(async () => {
    for (const { digest } of manifests.flatMap(storedBlobsOf)) {
      if (!catalog.of(name).blobs.has(digest)) throw new MissingBlobError(digest);
      if ((await store.sizeOf(name, 'blob', digest)) !== undefined) continue;
      stored.lost(name, digest);
      throw new MissingBlobError(digest);
    }
    for (const manifest of manifests) {
      const tag = manifest === top && tagOrDigest && isTag(tagOrDigest) ? tagOrDigest : undefined;
      const known = catalog.of(name).manifests.get(manifest.digest);
      if (!known || tag) await store.putManifest(name, manifest, tag);
      const platform = known?.platform ?? (await readPlatform(manifest, (digest) => stored.blob(name, digest)));
      catalog.change(name, `manifest ${manifest.digest}`, addManifest(manifest, platform));
    }
    if (top && tagOrDigest) catalog.change(name, `root ${tagOrDigest}`, setRoot(tagOrDigest, top.digest, Date.now()));
    await catalog.saveNow(name);
  });
}

import type { RepositoryName } from '../reference.ts';
import type { ImageSource } from '../repository.ts';

/** A repository and its name. Blobs are mounted between places whose names have the same registry. */
export interface NamedRepository<Images extends ImageSource = ImageSource> {
  readonly name: RepositoryName;
  readonly images: Images;
}

/** A source that does some things differently. */
export function override(images: ImageSource, changes: Partial<ImageSource>): ImageSource {
  return {
    resolve: (tagOrDigest, call) => images.resolve(tagOrDigest, call),
    manifest: (tagOrDigest, call) => images.manifest(tagOrDigest, call),
    blobSize: (digest, call) => images.blobSize(digest, call),
    blob: (digest, call) => images.blob(digest, call),
    tags: (call) => images.tags(call),
    referrers: (digest, call) => images.referrers(digest, call),
    ...changes,
  };
}

/**
 * Reads content from the first of `ranked` that has it, and fails as `origin` did. Lists come from the origin while
 * it answers, since a mirror lists only what has been pulled through it.
 */
export function withMirrors(origin: ImageSource, ranked: readonly ImageSource[]): ImageSource {
  async function first<T>(sources: readonly ImageSource[], read: (images: ImageSource) => Promise<T>): Promise<T> {
    let failure: unknown;
    for (const images of new Set(sources)) {
      try {
        return await read(images);
      } catch (error) {
        if (images === origin) failure = error;
      }
    }
    throw failure;
  }
  return {
    resolve: (tagOrDigest, call) => first(ranked, (images) => images.resolve(tagOrDigest, call)),
    manifest: (tagOrDigest, call) => first(ranked, (images) => images.manifest(tagOrDigest, call)),
    blobSize: (digest, call) => first(ranked, (images) => images.blobSize(digest, call)),
    blob: (digest, call) => first(ranked, (images) => images.blob(digest, call)),
    tags: (call) => first([origin, ...ranked], (images) => images.tags(call)),
    referrers: (digest, call) => first([origin, ...ranked], (images) => images.referrers(digest, call)),
  };
}

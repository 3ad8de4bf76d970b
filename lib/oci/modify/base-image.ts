import { childReader, narrow, runnableChildren } from '../copy/platforms.ts';
import { isIndex, type Manifest } from '../manifest.ts';
import { formatPlatform, type Platform } from '../platform.ts';
import type { ImageSource } from '../repository.ts';
import { type ImageConfig, readImageConfig, sharedHistoryLength } from './image-config.ts';

export const BASE_NAME = 'org.opencontainers.image.base.name';
export const BASE_DIGEST = 'org.opencontainers.image.base.digest';

/** A manifest or index, and the repository that has its contents. */
export interface LoadedImage {
  readonly images: ImageSource;
  readonly manifest: Manifest;
}

/** Reads the manifest and configuration that an image has for one platform. */
export async function forPlatform(
  { images, manifest: root }: LoadedImage,
  platform: Platform | undefined,
  signal: AbortSignal,
): Promise<{ manifest: Manifest; config: ImageConfig | undefined }> {
  const manifest = (await narrow(images, root, platform && { one: platform }, signal))?.manifest ?? root;
  return { manifest, config: await readImageConfig(images, manifest, signal) };
}

interface CompareOptions {
  /** The one platform to compare. The default is every platform of the image. */
  readonly platform?: Platform;
  readonly history: boolean;
  readonly signal: AbortSignal;
}

/** Says how an image differs from `base`, or returns undefined if its layers and history start with those of `base`. */
export async function differenceFromBase(
  image: LoadedImage,
  base: LoadedImage,
  { platform, history, signal }: CompareOptions,
): Promise<string | undefined> {
  const read = childReader(image.images, signal);
  const everyPlatform = isIndex(image.manifest) && !platform;
  const manifests = everyPlatform ? await Promise.all(runnableChildren(image.manifest).map(read)) : [image.manifest];
  if (manifests.length === 0) throw new Error('the index has no platform to compare');
  for (const manifest of manifests) {
    const own = await forPlatform({ ...image, manifest }, platform, signal);
    if (!own.config) throw new Error(`${own.manifest.digest} is not an image`);
    const theirs = await forPlatform(base, own.config, signal);
    const [layers, baseLayers] = [own.manifest.blobs.slice(1), theirs.manifest.blobs.slice(1)];
    if (baseLayers.length === 0) throw new Error('the base image has no layers');
    const changed = baseLayers.findIndex(({ digest }, at) => digest !== layers[at]?.digest);
    if (changed >= 0) return `layer ${changed} differs for ${formatPlatform(own.config)}`;
    const shared = sharedHistoryLength(own.config, theirs.config);
    if (history && shared < (theirs.config?.history?.length ?? 0))
      return `history entry ${shared} differs for ${formatPlatform(own.config)}`;
  }
  return undefined;
}

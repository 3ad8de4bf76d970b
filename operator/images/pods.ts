import { CachedImages } from '../../crds/cachedimage.ts';
import { isGenerated } from '../../crds/names.ts';
import type { Outcome } from '../../lib/kube/controller.ts';
import { generatedMetadata, imageOf } from '../cluster/catalog.ts';
import type { World } from '../world.ts';
import { hasOwnExpiry } from './lifetime.ts';

/** Keeps one CachedImage for each image that a pod or workload uses. It writes nothing to pods. */
export function controlPods(world: World): void {
  const { usage, cachedImages, client } = world;
  const queue = world.control('pods', reconcile, 4);
  usage.onImage((image) => queue.add(image));
  cachedImages.subscribe((_name, now, before) => {
    for (const image of [imageOf(now), imageOf(before)]) if (image) queue.add(image);
  });

  async function reconcile(image: string, signal: AbortSignal): Promise<Outcome> {
    const objects = cachedImages.by('image', image);
    if (objects.length === 0 && usage.isUsed(image)) {
      const metadata = generatedMetadata(image, cachedImages);
      await client.create(CachedImages, { metadata, spec: { sourceImage: image } }, signal);
    } else if (objects.some(({ metadata }) => !isGenerated(metadata))) {
      // A user's own object takes the place of ours, unless someone has set something on ours.
      const spare = objects.filter(
        (object) => isGenerated(object.metadata) && !object.spec.retain && !hasOwnExpiry(object),
      );
      for (const { metadata } of spare) await client.delete(CachedImages, metadata, signal);
    }
    return undefined;
  }
}

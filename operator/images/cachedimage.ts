import { type CachedImage, CachedImages, isRetained } from '../../crds/cachedimage.ts';
import { isGenerated } from '../../crds/names.ts';
import type { ControllerSpec, Outcome } from '../../lib/kube/controller.ts';
import { WorkQueue } from '../../lib/kube/queue.ts';
import type { CachedImageStore } from '../cluster/custom-resources.ts';
import { generatedMetadata, imageOf } from '../cluster/custom-resources.ts';
import type { Usage } from '../cluster/usage.ts';
import type { Environment } from '../runtime/environment.ts';
import { hasOwnExpiry } from './lifetime.ts';

interface Dependencies extends Pick<Environment, 'client'> {
  readonly usage: Usage;
  readonly cachedImages: CachedImageStore;
}

/** Keeps one CachedImage for each image that a pod or workload uses. It writes nothing to pods. */
export function cachedImageController(deps: Dependencies): ControllerSpec {
  const { client, usage, cachedImages } = deps;
  const queue = new WorkQueue();
  usage.onImage((image) => queue.add(image));
  cachedImages.subscribe((_name, now, before) => {
    for (const image of [imageOf(now), imageOf(before)]) if (image) queue.add(image);
  });
  return { name: 'pods', queue, reconcile, workers: 4 };

  async function reconcile(image: string, signal: AbortSignal): Promise<Outcome> {
    const objects = cachedImages.by('image', image);
    if (objects.length === 0 && usage.isUsed(image)) {
      const metadata = generatedMetadata(image, cachedImages);
      await client.create(CachedImages, { metadata, spec: { sourceImage: image } }, signal);
    } else if (objects.some(({ metadata }) => !isGenerated(metadata))) {
      // A user's CachedImage replaces the generated one, unless someone has changed a setting on the generated one.
      const spare = objects.filter((object) => isGenerated(object.metadata) && !isCustomised(object));
      for (const { metadata } of spare) await client.delete(CachedImages, metadata, signal);
    }
    return undefined;
  }
}

function isCustomised(object: CachedImage): boolean {
  return isRetained(object.spec) || hasOwnExpiry(object) || !!object.spec.pullSecrets?.length;
}

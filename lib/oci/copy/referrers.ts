import { digestTag } from '../digest.ts';
import { unlessMissing } from '../errors.ts';
import { buildIndex, type Descriptor, describe, type Manifest } from '../manifest.ts';
import type { ImageTarget } from '../repository.ts';

export function asReferrer(manifest: Manifest): Descriptor {
  const artifactType = manifest.artifactType ?? manifest.config?.mediaType;
  return { ...describe(manifest), artifactType, annotations: manifest.annotations };
}

/**
 * Adds a pushed referrer to its subject's list. In a registry with no referrers API, clients keep that list under a
 * tag.
 */
export async function listReferrer(images: ImageTarget, referrer: Manifest, signal?: AbortSignal): Promise<void> {
  if (!referrer.subject) return;
  const listed = (await unlessMissing(images.referrers(referrer.subject.digest, { signal }))) ?? [];
  if (listed.some(({ digest }) => digest === referrer.digest)) return;
  await images.putManifest(digestTag(referrer.subject.digest), buildIndex([...listed, asReferrer(referrer)]), {
    signal,
  });
}

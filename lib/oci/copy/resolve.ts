import { RegistryError } from '../errors.ts';
import { type Descriptor, describe } from '../manifest.ts';
import type { ImageSource, RequestOptions } from '../repository.ts';

/**
 * Resolves a tag or digest, and repeats a refused HEAD as a GET, because only the response to a GET has the registry's
 * explanation. Harbor, for one, answers 400 for a name with no project and 412 for an image that its policy blocks.
 */
export async function resolveWithCause(
  images: ImageSource,
  tagOrDigest: string,
  options: RequestOptions,
): Promise<Descriptor> {
  try {
    return await images.resolve(tagOrDigest, options);
  } catch (error) {
    const unexplained =
      error instanceof RegistryError &&
      error.code === undefined &&
      (error.reason === 'Rejected' || error.status === 403 || (error.status ?? 0) >= 500);
    if (!unexplained) throw error;
    return describe(await images.manifest(tagOrDigest, options));
  }
}

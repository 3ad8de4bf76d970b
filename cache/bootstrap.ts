/**
 * The port from which a node with no proxy gets its first images. It speaks plain HTTP and asks for no credential, so it
 * serves the listed images and nothing else, from the store alone.
 */
import type { RequestListener } from 'node:http';
import { parseCachePath } from '../lib/oci/cache-name.ts';
import { type Digest, isDigest } from '../lib/oci/digest.ts';
import { RegistryError, unlessMissing } from '../lib/oci/errors.ts';
import { formatRepository, type Reference, tagOrDigestOf } from '../lib/oci/reference.ts';
import type { ImageSource } from '../lib/oci/repository.ts';
import { PullHandler } from '../lib/oci/server/handler.ts';
import { sendJson } from '../lib/oci/server/http-error.ts';
import type { OpenSource, Pull } from '../lib/oci/server/pull.ts';

export interface BootstrapImages {
  /** The images that are served by digest only. */
  readonly byDigest: readonly Reference[];
  /** The images that are served by tag too, for pods whose images Larder does not change. */
  readonly byTag: readonly Reference[];
}

/** Creates the port's handler. `openStored` reads the store with no access check, and never asks upstream. */
export function bootstrapHandler({ byDigest, byTag }: BootstrapImages, openStored: OpenSource): RequestListener {
  const { handle } = new PullHandler(open, () => undefined);
  // A challenge would make a client send its credential over plain HTTP.
  return (request, response) =>
    /^\/v2\/?$/.test(request.url ?? '') ? sendJson(response, 200, {}) : handle(request, response);

  async function open(pull: Pull): Promise<ImageSource> {
    const { route } = pull;
    // A node's boot configuration can make this port a mirror of the loopback, and containerd then names that as `ns`.
    const name = route.name.registry.startsWith('localhost:') ? parseCachePath(route.path) : route.name;
    const inRepository = (image: Reference): boolean => formatRepository(image) === formatRepository(name);
    const images = [...byDigest, ...byTag].filter(inRepository);
    const wanted = route.kind === 'manifest' || route.kind === 'blob' ? route.tagOrDigest : undefined;
    if (wanted && images.length > 0) {
      const stored = await openStored({ ...pull, route: { ...route, name } });
      const listed = isDigest(wanted)
        ? await someImageHas(stored, images.map(tagOrDigestOf), wanted)
        : byTag.some((image) => inRepository(image) && tagOrDigestOf(image) === wanted);
      if (listed) return stored;
    }
    throw new RegistryError('NotFound', 'this port serves only the images that a new node needs');
  }
}

/**
 * Whether a digest is part of one of these images. A missing manifest is skipped, because an index is stored with only
 * the children that the nodes need.
 */
async function someImageHas(stored: ImageSource, roots: readonly string[], wanted: Digest): Promise<boolean> {
  for (const root of roots) {
    const manifest = await unlessMissing(stored.manifest(root));
    if (!manifest) continue;
    if ([manifest, ...manifest.blobs].some(({ digest }) => digest === wanted)) return true;
    const children = manifest.children.map(({ digest }) => digest);
    if (await someImageHas(stored, children, wanted)) return true;
  }
  return false;
}

import type { Descriptor } from '../../lib/oci/manifest.ts';
import type { RepositoryName } from '../../lib/oci/reference.ts';
import type { ImageSource } from '../../lib/oci/repository.ts';
import type { Probe } from './probe-cache.ts';

/** The right to read what one request asked for. Nothing is read from the store or fetched without one. */
export interface Authorization {
  readonly name: RepositoryName;
  /** The repository upstream, with the credentials and mirrors that the holder may use. */
  readonly upstream: ImageSource;
  /** The repository's own registry, as the holder sees it. */
  readonly origin: ImageSource;
  /** Whether the holder may see the repository's private tags and manifests too. */
  readonly seesPrivate: boolean;
  /** The probe of the requested manifest, if one was sent. */
  readonly probe: Probe | undefined;
  /** For how much longer the same request would be allowed without asking upstream. */
  readonly freshMs: number;
}

/** Where upstream says that the requested tag or digest points, however long that takes. */
export async function resolveUpstream({ probe, upstream }: Authorization, tagOrDigest: string): Promise<Descriptor> {
  const { descriptor, error } = (await probe?.result) ?? {};
  if (error) throw error;
  return descriptor ?? upstream.resolve(tagOrDigest);
}

import type { Descriptor } from '../../lib/oci/manifest.ts';
import type { RepositoryName } from '../../lib/oci/reference.ts';
import type { ImageSource } from '../../lib/oci/repository.ts';
import type { ProbeResult } from './prober.ts';

/** A probe as one request saw it. */
export interface SeenProbe {
  /** The result, or a timeout if the request did not wait for it. */
  readonly timely: ProbeResult;
  /** The result, however long upstream takes. It never rejects. */
  readonly result: Promise<ProbeResult>;
  /** When the request has waited as long as it may for a tag's new image. */
  readonly staleAt: number;
  /** When the result stops being fresh, on the `performance.now()` clock. */
  readonly freshUntil: number;
}

/** The right to read what one request asked for. Nothing is read from the store or fetched without one. */
export interface Authorization {
  readonly name: RepositoryName;
  /** The repository upstream, with the credentials and mirrors that the holder may use. */
  readonly upstream: ImageSource;
  /** The repository's own registry, as the holder sees it. */
  readonly origin: ImageSource;
  /** The earliest `ownerSince` of the private manifests that the holder may see. */
  readonly seesFrom: number;
  /** The probe of the requested manifest, if one was sent. */
  readonly probe: SeenProbe | undefined;
  /** For how much longer the same request would be allowed without asking upstream. */
  readonly freshMs: number;
}

/** Where upstream says that the requested tag or digest points, however long that takes. */
export async function resolveUpstream({ probe, upstream }: Authorization, tagOrDigest: string): Promise<Descriptor> {
  const { descriptor, error } = (await probe?.result) ?? {};
  if (error) throw error;
  return descriptor ?? upstream.resolve(tagOrDigest);
}

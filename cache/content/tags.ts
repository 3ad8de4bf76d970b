import { within } from '../../lib/base/deadline.ts';
import type { Digest } from '../../lib/oci/digest.ts';
import { failedWith } from '../../lib/oci/errors.ts';
import type { Manifest } from '../../lib/oci/manifest.ts';
import { HEDGE_DELAY_MS } from '../../lib/upstream/breaker.ts';
import { type Authorization, resolveUpstream } from '../access/authorization.ts';
import type { GcRoots } from '../gc/roots.ts';
import type { MetadataIndex } from '../records/metadata-index.ts';
import { storedDigestOf } from '../records/visibility.ts';
import { StoreError } from '../store/store.ts';
import type { Fill, Fills } from './fills.ts';
import type { Manifests } from './manifests.ts';

interface Dependencies {
  readonly metadata: MetadataIndex;
  readonly manifests: Manifests;
  readonly fills: Fills;
  readonly gcRoots: GcRoots;
}

export interface TaggedManifest {
  readonly manifest: Manifest;
  /** The tag has moved, and this is its old image because there is no quota left for the new one. */
  readonly rateLimited: boolean;
}

/** Chooses the manifest for a tag: upstream's, or the stored one when upstream fails or takes too long. */
export class Tags {
  readonly #deps: Dependencies;

  constructor(deps: Dependencies) {
    this.#deps = deps;
  }

  async get(authorization: Authorization, tag: string): Promise<TaggedManifest> {
    const { metadata, manifests, fills } = this.#deps;
    const { name, probe, seesFrom } = authorization;
    const record = metadata.of(name);
    const stored = storedDigestOf(record, tag, seesFrom);
    if (!stored || (record.manifests.get(stored)?.blocked && probe)) {
      const { digest } = await resolveUpstream(authorization, tag).catch((error: unknown) => {
        if (!stored) throw error;
        return { digest: stored };
      });
      return { manifest: await this.#announced(authorization, tag, digest), rateLimited: false };
    }

    const answered = probe?.timely.descriptor?.digest;
    if (answered === stored) return { manifest: await manifests.get(authorization, stored), rateLimited: false };
    const moved = this.#ifMoved(authorization, tag, stored);
    const usable = answered && moved.then((manifest) => manifest && this.#unlessBroken(authorization, tag, manifest));
    const [outcome] = usable
      ? await within(Math.max(0, probe.staleAt - performance.now()), Promise.allSettled([usable]), [])
      : [];
    if (outcome?.status === 'fulfilled' && outcome.value) return { manifest: outcome.value, rateLimited: false };

    // An answer that comes too late for this pull still moves the tag for the next.
    void moved
      .then((late) => late && fills.ensure(authorization, this.#fillOf(authorization, tag, late)))
      .catch(() => undefined);
    const manifest = await manifests.get(authorization, stored).catch(async (error: unknown) => {
      return (await moved) ?? Promise.reject(error);
    });
    return { manifest, rateLimited: outcome?.status === 'rejected' && failedWith(outcome.reason, 'RateLimited') };
  }

  /** Upstream may not have the digest that it has announced for a tag, and then says better when it is asked again. */
  async #announced(authorization: Authorization, tag: string, digest: Digest): Promise<Manifest> {
    const { manifests } = this.#deps;
    try {
      return await manifests.get(authorization, digest);
    } catch (error) {
      if (!failedWith(error, 'NotFound', 'BrokenReply')) throw error;
      const again = await authorization.upstream.resolve(tag).catch(() => undefined);
      if (!again || again.digest === digest) throw error;
      return manifests.get(authorization, again.digest);
    }
  }

  /** The tag's new manifest, however long upstream takes to give it. */
  #ifMoved(authorization: Authorization, tag: string, stored: Digest): Promise<Manifest | undefined> {
    const moved = Promise.resolve(authorization.probe?.result).then((result) => {
      const digest = result?.descriptor?.digest;
      return digest && digest !== stored ? this.#announced(authorization, tag, digest) : undefined;
    });
    // The caller may look at it only after it has failed.
    moved.catch(() => undefined);
    return moved;
  }

  /** If upstream has just failed to deliver an image, it is tried again before a pull is made to depend on it. */
  async #unlessBroken(authorization: Authorization, tag: string, manifest: Manifest): Promise<Manifest | undefined> {
    const { fills } = this.#deps;
    if (!fills.hasFailed(authorization.name, manifest.digest)) return manifest;
    const retry = fills.start(authorization, this.#fillOf(authorization, tag, manifest));
    const delivered = retry.then(
      () => true,
      (error: unknown) => error instanceof StoreError,
    );
    return (await within(HEDGE_DELAY_MS, delivered, false)) ? manifest : undefined;
  }

  #fillOf({ name }: Authorization, tag: string, rootManifest: Manifest): Fill {
    return { name, rootManifest, tagOrDigest: tag, platforms: this.#deps.gcRoots.platforms() };
  }
}

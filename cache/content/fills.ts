import { LRUCache } from 'lru-cache';
import pLimit from 'p-limit';
import { type Digest, digestTag } from '../../lib/oci/digest.ts';
import { unlessMissing } from '../../lib/oci/errors.ts';
import type { Manifest } from '../../lib/oci/manifest.ts';
import { formatPlatform, type Platform, parsePlatform } from '../../lib/oci/platform.ts';
import { formatReference, formatRepository, type RepositoryName, withTagOrDigest } from '../../lib/oci/reference.ts';
import type { Logger } from '../../lib/service/log.ts';
import type { Tasks } from '../../lib/service/tasks.ts';
import type { Pass } from '../access/access.ts';
import type { Capacity } from '../gc/capacity.ts';
import type { MetadataIndex } from '../metadata/metadata-index.ts';
import { platformsOf } from '../records/images.ts';
import { isComplete, type RepositoryRecord, storedBlobsOf } from '../records/record.ts';
import { type Store, StoreError } from '../store/store.ts';
import type { WriteBarrier } from '../store/write-barrier.ts';
import type { Blobs } from './blobs.ts';
import { commitImage, MissingBlobError } from './commit.ts';
import type { Manifests } from './manifests.ts';
import { planImage, wantedChildren } from './plan.ts';
import type { StoredContent } from './stored.ts';

export interface Fill {
  readonly name: RepositoryName;
  readonly rootManifest: Manifest;
  /** The tag or digest to keep it under. None for a manifest that lives by its index or its subject. */
  readonly tagOrDigest: string | undefined;
  readonly platforms: readonly Platform[];
}

interface Dependencies {
  readonly metadata: MetadataIndex;
  readonly store: Store;
  readonly barrier: WriteBarrier;
  readonly stored: StoredContent;
  readonly manifests: Manifests;
  readonly blobs: Blobs;
  readonly capacity: Capacity;
  readonly tasks: Tasks;
  readonly log: Logger;
}

const BLOBS_AT_ONCE = 16;
const BLOBS_AT_ONCE_PER_IMAGE = 4;
const MAX_FILLS = 1000;
const MAX_REFERRERS = 100;
/** The list of referrers on a registry without that API, and cosign's signature, attestation and SBOM. */
const ATTACHMENT_SUFFIXES = ['', '.sig', '.att', '.sbom'];

/** Completes images in the store. A runtime skips the layers that its node has, so pulls alone would leave holes. */
export class Fills {
  readonly #deps: Dependencies;
  readonly #running = new Map<string, Promise<void>>();
  /** The digest that was last asked for under a tag. A slow fill must not move the tag back. */
  readonly #latest = new LRUCache<string, Digest>({ max: MAX_FILLS * 2 });
  readonly #failed = new LRUCache<string, true>({ max: MAX_FILLS, ttl: 60_000 });
  readonly #blobSlots = pLimit(BLOBS_AT_ONCE);

  constructor(deps: Dependencies) {
    this.#deps = deps;
  }

  isDone({ name, rootManifest, tagOrDigest, platforms }: Fill): boolean {
    const record = this.#deps.metadata.of(name);
    const root = tagOrDigest === undefined ? undefined : record.roots.get(tagOrDigest);
    if (tagOrDigest !== undefined && (root?.digest !== rootManifest.digest || root.superseded)) return false;
    const children = wantedChildren(rootManifest, platforms);
    const kept = record.manifests.get(rootManifest.digest)?.children;
    // An index with nothing for these platforms is as complete as it can be.
    if (kept?.length === 0 && rootManifest.children.length > 0) return children.length === 0;
    return isComplete(record, rootManifest.digest) && children.every(({ digest }) => kept?.includes(digest));
  }

  /** Whether upstream has just failed to deliver this image whole. */
  hasFailed(name: RepositoryName, digest: Digest): boolean {
    return this.#failed.has(`${formatRepository(name)}@${digest}`);
  }

  /** Joins the same fill if it is under way. The result may be ignored. */
  start(pass: Pass, fill: Fill): Promise<void> {
    const { rootManifest, tagOrDigest, platforms } = fill;
    const image = formatReference(withTagOrDigest(pass.name, tagOrDigest ?? rootManifest.digest));
    const key = `${image} ${tagOrDigest === undefined} ${rootManifest.digest} ${platforms.map(formatPlatform).join()}`;
    this.#latest.set(image, rootManifest.digest);
    const known = this.#running.get(key);
    if (known) return known;

    const running = this.#complete(pass, fill, () => this.#latest.get(image) === rootManifest.digest).finally(() =>
      this.#running.delete(key),
    );
    this.#running.set(key, running);
    void this.#deps.tasks.run(async (signal) => {
      try {
        await running;
      } catch (err) {
        if (!(err instanceof StoreError))
          this.#failed.set(`${formatRepository(pass.name)}@${rootManifest.digest}`, true);
        if (!signal.aborted) this.#deps.log.warn({ image, err }, 'cannot store the image');
        return;
      }
      this.#failed.delete(`${formatRepository(pass.name)}@${rootManifest.digest}`);
      if (tagOrDigest === undefined) return;
      this.#deps.log.info({ image, digest: rootManifest.digest }, 'stored');
      if (!tagOrDigest.startsWith('sha256-')) await this.attach(pass, rootManifest.digest, signal);
    });
    return running;
  }

  /** Stores an image's signatures, attestations and SBOMs. The image does not depend on them, so no failure is thrown. */
  async attach(pass: Pass, subject: Digest, signal: AbortSignal): Promise<void> {
    const keep = async (digest: Digest, tagOrDigest?: string): Promise<void> => {
      const fill = {
        name: pass.name,
        tagOrDigest,
        rootManifest: await this.#deps.manifests.get(pass, digest),
        platforms: [],
      };
      if (!this.isDone(fill)) await this.#complete(pass, fill, () => true);
    };
    const outcomes = await Promise.allSettled([
      pass.upstream
        .referrers(subject, { signal })
        .then((found) => pLimit(2).map(found.slice(0, MAX_REFERRERS), ({ digest }) => keep(digest))),
      ...ATTACHMENT_SUFFIXES.map(async (suffix) => {
        const tag = digestTag(subject, suffix);
        const found = await unlessMissing(pass.upstream.resolve(tag, { signal }));
        if (found) await keep(found.digest, tag);
      }),
    ]);
    const err: unknown = outcomes.find((outcome) => outcome.status === 'rejected')?.reason;
    if (err) this.#deps.log.debug({ repository: formatRepository(pass.name), err }, 'cannot store all attachments');
  }

  async #complete(pass: Pass, { rootManifest, tagOrDigest, platforms }: Fill, isLatest: () => boolean): Promise<void> {
    const { metadata, manifests, blobs, capacity } = this.#deps;
    if (this.#running.size >= MAX_FILLS)
      throw new StoreError('TooLarge', `${MAX_FILLS} images are being stored, the limit`);
    // The client is about to ask for the layers, and they must not make room for an image that will not be kept.
    capacity.assertFits([rootManifest]);
    const all = [...platforms, ...earlierPlatforms(metadata.of(pass.name), tagOrDigest)];
    const plan = await planImage(rootManifest, all, (digest) => manifests.get(pass, digest));

    using _ = await capacity.reserveImage(pass.name, plan);
    const needed = [...new Map(plan.flatMap(storedBlobsOf).map((blob) => [blob.digest, blob])).values()];
    for (let attempt = 1; ; attempt++) {
      await pLimit(BLOBS_AT_ONCE_PER_IMAGE).map(needed, (blob) => this.#blobSlots(() => blobs.obtain(pass, blob)));
      try {
        return await commitImage(this.#deps, pass.name, plan, isLatest() ? tagOrDigest : undefined);
      } catch (error) {
        if (!(error instanceof MissingBlobError) || attempt > needed.length) throw error;
      }
    }
  }
}

/** A tag moves only when its new image serves every platform that the old one did. */
function earlierPlatforms(record: RepositoryRecord, tagOrDigest: string | undefined): Platform[] {
  const root = tagOrDigest === undefined ? undefined : record.roots.get(tagOrDigest);
  return (root ? platformsOf(record, root.digest) : [])
    .filter((text) => /^\w+\/\w+(\/[\w.]+)?$/.test(text))
    .map(parsePlatform);
}

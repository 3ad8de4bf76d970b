import { statfs } from 'node:fs/promises';
import { LRUCache } from 'lru-cache';
import { mutex } from '../../lib/async/concurrency.ts';
import type { Digest } from '../../lib/oci/digest.ts';
import type { Manifest } from '../../lib/oci/manifest.ts';
import type { RepositoryName } from '../../lib/oci/reference.ts';
import type { LiveConfig } from '../../lib/service/config/live.ts';
import { formatSize, parseSize } from '../../lib/service/size.ts';
import type { MetadataIndex } from '../metadata/metadata-index.ts';
import { storedBlobsOf, totalSize } from '../records/record.ts';
import type { DiskReserve } from '../store/disk-reserve.ts';
import { type Store, StoreError } from '../store/store.ts';
import type { Collector } from './collector.ts';
import { decideRetention } from './retention.ts';
import type { GcRoots } from './roots.ts';

interface Dependencies {
  readonly config: LiveConfig;
  readonly metadata: MetadataIndex;
  readonly store: Store;
  readonly gcRoots: GcRoots;
  readonly collector: Collector;
  readonly diskReserve: DiskReserve;
}

/** An eviction goes down to this share of the limit, so that the next image does not need another. */
const LOW_WATER = 0.9;
/** Left free on the disk, for records and for whatever else uses it. */
const DISK_MARGIN = { share: 0.05, mostBytes: 512 * 1024 * 1024 };

/** Keeps the store under its cap and its disk from filling, by evicting before anything is stored. */
export class Capacity {
  /** What must be kept is larger than the cap. */
  overCap = false;
  readonly #deps: Dependencies;
  /** Room that has been promised, and to how many. */
  readonly #reserved = new Map<Digest, { size: number; users: number }>();
  /** The blobs of images that are larger than the cap. */
  readonly #oversize = new LRUCache<Digest, true>({ max: 10_000, ttl: 10 * 60_000 });
  readonly #oneAtATime = mutex();

  constructor(deps: Dependencies) {
    this.#deps = deps;
  }

  get maxBytes(): number | undefined {
    const { maxSize } = this.#deps.config.current.cache;
    return (maxSize && parseSize(maxSize)) || undefined;
  }

  /** Throws for an image that is larger than the cap. Its blobs then pass through and evict nothing. */
  assertFits(manifests: readonly Manifest[]): Map<Digest, number> {
    const content = new Map(
      [...manifests, ...manifests.flatMap(storedBlobsOf)].map(({ digest, size }) => [digest, size]),
    );
    if (totalSize(content) <= (this.maxBytes ?? Number.POSITIVE_INFINITY)) return content;
    for (const digest of content.keys()) this.#oversize.set(digest, true);
    throw this.#tooLarge(totalSize(content));
  }

  /** Makes room for a whole image, and keeps its parts from collection until the result is disposed of. */
  async reserveImage(name: RepositoryName, manifests: readonly Manifest[]): Promise<Disposable> {
    const content = this.assertFits(manifests);
    using stack = new DisposableStack();
    stack.use(this.#deps.gcRoots.lease(name, [...content.keys()]));
    for (const [digest, size] of content) {
      this.#oversize.delete(digest);
      this.#promise(digest, size);
      stack.defer(() => this.release(digest));
    }
    await this.#makeRoom();
    return stack.move();
  }

  /** Makes room for one blob. `release` must follow, whether or not it succeeds. */
  async reserve(digest: Digest, size: number): Promise<void> {
    const promised = this.#reserved.has(digest);
    const refused = !promised && (this.#oversize.has(digest) || size > (this.maxBytes ?? size));
    this.#promise(digest, refused ? 0 : size);
    if (refused) throw this.#tooLarge(size);
    await this.#makeRoom();
  }

  release(digest: Digest): void {
    const promise = this.#reserved.get(digest);
    if (promise && --promise.users === 0) this.#reserved.delete(digest);
  }

  /** Evicts if the cap has been lowered, the disk has filled, or images have gone out of use. */
  async relieve(): Promise<void> {
    await this.#makeRoom().catch(() => undefined);
  }

  #promise(digest: Digest, size: number): void {
    const known = this.#reserved.get(digest);
    this.#reserved.set(digest, { size: Math.max(size, known?.size ?? 0), users: (known?.users ?? 0) + 1 });
  }

  /** The promised bytes that the store does not have yet. */
  #incoming(): number {
    const records = this.#deps.metadata.all();
    const isStored = (digest: Digest): boolean =>
      records.some(({ blobs, manifests }) => blobs.has(digest) || manifests.has(digest));
    return [...this.#reserved].reduce((sum, [digest, { size }]) => sum + (isStored(digest) ? 0 : size), 0);
  }

  #makeRoom(): Promise<void> {
    const { metadata, gcRoots, collector } = this.#deps;
    return this.#oneAtATime(async () => {
      const limit = await this.#limit();
      if (metadata.usedBytes + this.#incoming() > limit) {
        const target = (): number => limit * LOW_WATER - this.#incoming();
        const worthwhile = decideRetention(metadata.all(), gcRoots.policy(target())).liveBytes < metadata.usedBytes;
        if (worthwhile) await collector.collect('pressure', target);
      }
      const needed = metadata.usedBytes + this.#incoming();
      this.overCap = needed > (this.maxBytes ?? needed);
      // In a cluster, what is pulled is in use, and keeping that comes before the cap.
      if (this.overCap && !gcRoots.managed)
        throw new StoreError('StoreFull', 'other downloads take all the room under the cap');
    });
  }

  async #limit(): Promise<number> {
    const { store, metadata } = this.#deps;
    const disk = store.directory ? await statfs(store.directory).catch(() => undefined) : undefined;
    const cap = this.maxBytes ?? Number.POSITIVE_INFINITY;
    if (!disk?.blocks) return cap;
    const margin = Math.min(disk.blocks * disk.bsize * DISK_MARGIN.share, DISK_MARGIN.mostBytes);
    const reserved = await this.#deps.diskReserve.storeMargin(this.#incoming());
    const room = metadata.usedBytes + disk.bavail * disk.bsize - Math.max(margin, reserved);
    // Emptying the store would not help what is larger than the disk.
    return this.#incoming() > room ? cap : Math.min(cap, room);
  }

  #tooLarge(size: number): StoreError {
    return new StoreError(
      'TooLarge',
      `${formatSize(size)} belong to an image larger than the cap of ${formatSize(this.maxBytes ?? 0)}`,
    );
  }
}

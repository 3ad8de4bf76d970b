import { stat, statfs } from 'node:fs/promises';
import { makeDirectory } from '../../lib/base/files.ts';
import { formatSize, parseShare } from '../../lib/base/size.ts';
import { StoreError } from './store.ts';

/**
 * The part of the node's disk that the cache leaves free. The kubelet evicts pods long before a disk is full: by default
 * at 15% free for images and 10% for all else. The spool is on that disk, and so is a store that has no volume.
 */
export class DiskReserve {
  readonly #bytesOf: (diskBytes: number) => number;
  readonly #spoolDirectory: string;
  readonly #storeDirectory: string | undefined;

  /** `amount` is a share of the disk such as `20%`, or a size. */
  constructor(amount: string, spoolDirectory: string, storeDirectory: string | undefined) {
    const { share, bytes } = parseShare(amount);
    this.#bytesOf = (diskBytes) => diskBytes * share + bytes;
    this.#spoolDirectory = spoolDirectory;
    this.#storeDirectory = storeDirectory;
  }

  /** Throws unless downloads of this many bytes fit. A store on the spool's disk briefly holds a second copy of each. */
  async assertRoomFor(spooledBytes: number): Promise<void> {
    const disk = await this.#measure();
    if (!disk || spooledBytes * (disk.holdsStore ? 2 : 1) <= disk.free - disk.reserved) return;
    const [free, reserved] = [disk.free, disk.reserved].map(formatSize);
    const message = `the node's disk has ${free} free, and the cache leaves ${reserved} of it (cache.diskReserve)`;
    throw new StoreError('StoreFull', message);
  }

  /** What the store must leave free on its disk while this many bytes come in. It is 0 on a disk of its own. */
  async storeMargin(incomingBytes: number): Promise<number> {
    const disk = await this.#measure();
    return disk?.holdsStore ? disk.reserved + incomingBytes : 0;
  }

  /** Gives undefined when nothing is reserved, or when the disk cannot be measured, which the next write then reports. */
  async #measure(): Promise<{ free: number; reserved: number; holdsStore: boolean } | undefined> {
    if (this.#bytesOf(1) === 0) return undefined;
    try {
      await makeDirectory(this.#spoolDirectory);
      const [{ blocks, bavail, bsize }, spool, store] = await Promise.all([
        statfs(this.#spoolDirectory),
        stat(this.#spoolDirectory),
        this.#storeDirectory === undefined ? undefined : stat(this.#storeDirectory),
      ]);
      return { free: bavail * bsize, reserved: this.#bytesOf(blocks * bsize), holdsStore: store?.dev === spool.dev };
    } catch {
      return undefined;
    }
  }
}

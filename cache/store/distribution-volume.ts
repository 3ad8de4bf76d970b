import { mkdir, readdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { type Digest, splitDigest } from '../../lib/oci/digest.ts';
import { filesBelow, unlessAbsent } from './files.ts';

/**
 * Distribution's directory, when it keeps its data on a volume that the cache has mounted too. Reading blobs from there
 * saves a copy through a socket, and it is the only way to be rid of a corrupt one, which an upload does not replace.
 */
export class DistributionVolume {
  readonly #root: string;

  constructor(directory: string) {
    this.#root = join(directory, 'docker', 'registry', 'v2');
  }

  blobFile(digest: Digest): string {
    const { algorithm, hex } = splitDigest(digest);
    return join(this.#root, 'blobs', algorithm, hex.slice(0, 2), hex, 'data');
  }

  async usedBytes(): Promise<number> {
    return (await filesBelow(join(this.#root, 'blobs'))).values().reduce((sum, size) => sum + size, 0);
  }

  /**
   * The stock collector leaves unfinished uploads. While writes are paused, all of them are stale. It also gives up
   * altogether at a repository that has manifests and no directory for layers, so those get one.
   */
  async removeUploads(directory = join(this.#root, 'repositories')): Promise<void> {
    for (const entry of (await unlessAbsent(readdir(directory, { withFileTypes: true }))) ?? []) {
      if (entry.name === '_uploads') await rm(join(directory, entry.name), { recursive: true, force: true });
      else if (entry.name === '_manifests') await mkdir(join(directory, '_layers'), { recursive: true });
      else if (entry.isDirectory() && !entry.name.startsWith('_'))
        await this.removeUploads(join(directory, entry.name));
    }
  }
}

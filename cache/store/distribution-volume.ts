import { readdir, rm, rmdir, stat, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { mapBounded } from '../../lib/base/concurrency.ts';
import { unlessAbsent } from '../../lib/base/files.ts';
import type { Digest } from '../../lib/oci/digest.ts';
import { contentKey, layerLinkKey, uploadsKey } from './distribution-layout.ts';
import { adoptFile, storeFile } from './files.ts';
import { LAYOUT_ROOT, type Storage, type StoredObject } from './storage/storage.ts';

/** Node has four threads for files, and pulls need some of them. */
const FILES_AT_ONCE = 3;

/**
 * Distribution's directory, when it keeps its data on a volume that the cache has mounted too. Reading and writing blobs
 * there saves a copy through a socket.
 */
export class DistributionVolume implements Storage {
  readonly directory: string;
  readonly #root: string;

  constructor(directory: string) {
    this.directory = directory;
    this.#root = join(directory, LAYOUT_ROOT);
  }

  blobFile(digest: Digest): string {
    return join(this.#root, contentKey(digest));
  }

  /** Does what an upload of this verified file to a repository would. */
  async putBlob(path: string, digest: Digest, file: string): Promise<void> {
    const scratch = join(this.#root, uploadsKey(path));
    await adoptFile(file, this.blobFile(digest), scratch);
    await storeFile(join(this.#root, layerLinkKey(path, digest)), scratch, (draft) => writeFile(draft, digest));
  }

  /** Only Larder writes to its volume, so nothing counts as recent, and a full disk is relieved at once. */
  async *list(prefix: string, signal?: AbortSignal): AsyncGenerator<StoredObject[]> {
    for (let directories = [prefix]; directories.length > 0; ) {
      const [objects, below]: [StoredObject[], string[]] = [[], []];
      const read = async (directory: string): Promise<void> => {
        const entries = await unlessAbsent(readdir(join(this.#root, directory), { withFileTypes: true }));
        if (entries?.length === 0 && directory !== prefix) objects.push({ key: directory, size: 0, recent: false });
        for (const entry of entries ?? []) {
          const key = directory + entry.name;
          const file = entry.isDirectory() ? undefined : await unlessAbsent(stat(join(this.#root, key)));
          if (file?.isFile()) objects.push({ key, size: file.size, recent: false });
          else if ((file ?? entry).isDirectory()) below.push(`${key}/`);
        }
      };
      await mapBounded(directories, FILES_AT_ONCE, read, signal);
      yield objects;
      directories = below;
    }
  }

  /** The directories that this empties go too, since Distribution takes a directory for a tag or a repository. */
  async remove(keys: readonly string[], signal?: AbortSignal): Promise<void> {
    const remove = async (key: string): Promise<void> => {
      if (!key.endsWith('/')) await rm(join(this.#root, key), { force: true });
      for (let directory = key.endsWith('/') ? key : dirname(key); directory !== '.'; directory = dirname(directory))
        if (
          await rmdir(join(this.#root, directory)).then(
            () => false,
            () => true,
          )
        )
          return;
    };
    await mapBounded(keys, FILES_AT_ONCE, remove, signal);
  }

  close(): void {}
}

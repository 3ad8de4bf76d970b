import { randomUUID } from 'node:crypto';
import { type FileHandle, mkdir, open, readdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import type { LiveConfig } from '../../lib/service/config/live.ts';
import { parseSize } from '../../lib/service/size.ts';
import { inStore, StoreError } from '../store/store.ts';

export interface SpoolFile {
  readonly path: string;
  readonly handle: FileHandle;
  /** Takes the name away. What is open can still be read. */
  unlink(): Promise<void>;
  /** Gives the space back, once the file is closed. */
  readonly release: () => void;
}

const OWN_FILE = /^[0-9a-f-]{36}$/;

/** The directory for blobs that are not yet verified, with the limits on their number and size. */
export class Spool {
  readonly #directory: string;
  readonly #config: LiveConfig;
  #files = 0;
  #bytes = 0;

  constructor(directory: string, config: LiveConfig) {
    this.#directory = directory;
    this.#config = config;
  }

  /** Removes what a killed process left. A directory that cannot be written to shows when a file is needed. */
  async clear(): Promise<void> {
    const names = await readdir(this.#directory).catch(() => []);
    await Promise.allSettled(
      names.filter((name) => OWN_FILE.test(name)).map((name) => rm(join(this.#directory, name))),
    );
  }

  /** A blob of unknown size may take as much as `room` gives. */
  get room(): number {
    return parseSize(this.#config.current.cache.maxSpool) - this.#bytes;
  }

  async create(size: number): Promise<SpoolFile> {
    const { maxDownloads, maxSpool } = this.#config.current.cache;
    if (this.#files >= maxDownloads)
      throw new StoreError('TooLarge', `${maxDownloads} downloads are under way, the limit (cache.maxDownloads)`);
    if (size > this.room)
      throw new StoreError('TooLarge', `${size} more bytes do not fit in the spool of ${maxSpool} (cache.maxSpool)`);
    this.#files++;
    this.#bytes += size;
    const release = (): void => {
      this.#files--;
      this.#bytes -= size;
    };
    const path = join(this.#directory, randomUUID());
    try {
      const handle = await inStore(() => mkdir(this.#directory, { recursive: true }).then(() => open(path, 'wx+')));
      return { path, handle, release, unlink: () => rm(path, { force: true }).catch(() => undefined) };
    } catch (error) {
      release();
      throw error;
    }
  }
}

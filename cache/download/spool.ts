import { randomUUID } from 'node:crypto';
import { type FileHandle, open, readdir, readFile, rm, stat, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { LRUCache } from 'lru-cache';
import { DRAFT_PREFIX, makeDirectory, replaceFile } from '../../lib/base/files.ts';
import { inStore } from '../store/store.ts';
import type { Progress } from './download.ts';

export interface SpoolFile {
  readonly key: string;
  readonly path: string;
  readonly handle: FileHandle;
  /** What an earlier download has left in the file. */
  readonly left: Progress | undefined;
}

interface Leftover {
  readonly path: string;
  readonly progress: Progress;
}

const OWN_FILE = /^([0-9a-f-]{36})(\.json)?$/;
const LEFTOVERS = { max: 1000, ttl: 24 * 3_600_000 };

/**
 * The directory for blobs that are not yet verified. Beside a file, a note says which bytes it has, so that a download
 * that has failed or was killed can go on from there.
 */
export class Spool {
  readonly #directory: string;
  readonly #leftovers = new LRUCache<string, Leftover>({
    ...LEFTOVERS,
    ttlAutopurge: true,
    dispose: (leftover, _key, reason) => reason === 'delete' || void this.remove(leftover),
  });

  constructor(directory: string) {
    this.#directory = directory;
  }

  /** Takes over what an earlier process left. A directory that cannot be written to shows when a file is needed. */
  async load(): Promise<void> {
    const names = await readdir(this.#directory).catch((): string[] => []);
    for (const name of names)
      if (name.startsWith(DRAFT_PREFIX)) await this.remove({ path: join(this.#directory, name) });
    for (const name of new Set(names.flatMap((each) => OWN_FILE.exec(each)?.[1] ?? []))) {
      const path = join(this.#directory, name);
      try {
        const { key, progress } = JSON.parse(await readFile(`${path}.json`, 'utf8')) as {
          key: string;
          progress: Progress;
        };
        if (!isProgress(progress) || !names.includes(name)) throw new Error('it cannot be resumed');
        this.#leftovers.set(key, { path, progress });
      } catch {
        await this.remove({ path });
      }
    }
  }

  /** Opens the file that was left under this key, or a new one. */
  async open(key: string): Promise<SpoolFile> {
    const leftover = this.#leftovers.get(key);
    this.#leftovers.delete(key);
    const reopened = leftover && (await reopen(leftover.path).catch(() => this.remove(leftover)));
    if (leftover && reopened) return { key, path: leftover.path, handle: reopened, left: leftover.progress };
    const path = join(this.#directory, randomUUID());
    const handle = await inStore(() => makeDirectory(this.#directory).then(() => open(path, 'wx+')));
    return { key, path, handle, left: undefined };
  }

  /** Writes a file's note. Nothing is flushed: after a power cut, the digest shows whether the bytes are still there. */
  async note({ key, path }: SpoolFile, progress: Progress): Promise<void> {
    const write = (draft: string): Promise<void> => writeFile(draft, JSON.stringify({ key, progress }));
    await replaceFile(`${path}.json`, write, { flush: false }).catch(() => undefined);
  }

  /** Keeps a file for the next download with its key. */
  async leave(file: SpoolFile, progress: Progress): Promise<void> {
    await this.note(file, progress);
    this.#leftovers.set(file.key, { path: file.path, progress });
  }

  /** Deletes a file's name. An open handle can still be read. */
  async remove({ path }: { readonly path: string }): Promise<void> {
    await Promise.allSettled([rm(`${path}.json`), rm(path)]);
  }

  /** Deletes the oldest leftovers until the rest take no more than this many bytes. It says whether there were any. */
  async shrinkTo(bytes: number): Promise<boolean> {
    let total = 0;
    const excess = [...this.#leftovers.entries()].filter(([, { progress }]) => (total += progress.size) > bytes);
    for (const [key] of excess) this.#leftovers.delete(key);
    await Promise.all(excess.map(([, leftover]) => this.remove(leftover)));
    return excess.length > 0;
  }
}

/** A file with a second name has entered the store, and must never be written to again. */
async function reopen(path: string): Promise<FileHandle> {
  if ((await stat(path)).nlink > 1) throw new Error('it is in the store');
  return open(path, 'r+');
}

function isProgress({ size, sequential, ranges }: Progress): boolean {
  const positions = [size - 1, sequential, ...ranges.flatMap(({ start, stop }) => [start, stop])];
  return positions.every((position) => Number.isSafeInteger(position) && position >= 0 && position <= size);
}

/** What a store keeps, for a test to look at and to damage behind the cache's back. */
import { randomUUID } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, renameSync, rmSync } from 'node:fs';
import { readFile, rm, writeFile } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { filesBelow } from '../../cache/store/files.ts';
import { scratchDirectory } from '../support/directory.ts';

export interface StoreFiles {
  /** The size of each file, by its path from the top. */
  list(): Promise<Map<string, number>>;
  read(file: string): Promise<Buffer>;
  write(file: string, bytes: Buffer): Promise<unknown>;
  remove(file: string): Promise<unknown>;
  /** Loses every file at one moment. */
  wipe(): Promise<unknown>;
  /** Empties the store as an unmount would. The result mounts it again, which hides what was written meanwhile. */
  unmount(): Promise<() => void>;
}

/** The files with content, by digest. */
export async function contentIn(files: StoreFiles) {
  const content = [...(await files.list()).keys()].filter((file) => /(^|\/)blobs\/sha256\//.test(file));
  return new Map(content.map((file) => [`sha256:${basename(file.replace(/\/data$/, ''))}`, file]));
}

export function filesIn(directory: string): StoreFiles {
  return {
    list: async () =>
      new Map([...(await filesBelow(directory))].map(([file, size]) => [file.slice(directory.length + 1), size])),
    read: (file) => readFile(join(directory, file)),
    write(file, bytes) {
      mkdirSync(dirname(join(directory, file)), { recursive: true });
      return writeFile(join(directory, file), bytes);
    },
    remove: (file) => rm(join(directory, file)),
    async wipe() {
      for (const file of (await filesBelow(directory)).keys()) rmSync(file, { force: true });
    },
    async unmount() {
      const [volume, hidden] = [scratchDirectory(), scratchDirectory()];
      for (const name of readdirSync(directory)) renameSync(join(directory, name), join(volume, name));
      return () => {
        const hide = (name: string) =>
          existsSync(join(directory, name)) && renameSync(join(directory, name), join(hidden, randomUUID()));
        for (const name of readdirSync(directory)) hide(name);
        for (const name of readdirSync(volume)) {
          // A write under way may have made the directory again.
          hide(name);
          renameSync(join(volume, name), join(directory, name));
        }
      };
    },
  };
}

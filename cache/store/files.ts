import type { Stats } from 'node:fs';
import { copyFile, type FileHandle, link, open, readdir, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { makeDirectory, replaceFile, unlessAbsent } from '../../lib/base/files.ts';
import type { ByteRange } from '../../lib/oci/repository.ts';
import { lengthOf } from '../../lib/oci/resume.ts';
import { borrowBuffer, readSize } from '../../lib/oci/transit.ts';
import type { StoredBlob } from './store.ts';

/** Reads are smaller than this only among many readers, who keep the disk busy as it is. */
const READ_AHEAD_FROM = 128 * 1024;

/** A value that changes whenever the file is written to or replaced. */
export function stampOf({ ino, size, mtimeMs }: Stats): string {
  return `${ino}:${size}:${mtimeMs}`;
}

/** The names in a directory. One that does not exist has none. */
export async function namesIn(directory: string): Promise<string[]> {
  return (await unlessAbsent(readdir(directory))) ?? [];
}

export async function readFileBlob(file: string, range: ByteRange): Promise<StoredBlob | undefined> {
  const found = await unlessAbsent(stat(file));
  if (!found) return undefined;
  return {
    size: found.size,
    stamp: stampOf(found),
    chunks: readFileSpan(file, range.start, lengthOf(range, found.size) ?? 0),
  };
}

/** Works like `readSpan`. The file is opened when its first chunk is asked for, so a result that is never read holds nothing. */
export async function* readFileSpan(file: string, start: number, length: number): AsyncGenerator<Uint8Array> {
  await using handle = await open(file);
  yield* readSpan(handle, start, length);
}

/** Reads `length` bytes from `start`, or as many as the file has. A large chunk is sent while the next is read. */
export async function* readSpan(handle: FileHandle, start: number, length: number): AsyncGenerator<Uint8Array> {
  const read = async (done: number): Promise<Buffer> => {
    if (done === length) return Buffer.alloc(0);
    const buffer = borrowBuffer(readSize());
    const { bytesRead } = await handle.read(buffer, 0, Math.min(buffer.length, length - done), start + done);
    return buffer.subarray(0, bytesRead);
  };
  for (let done = 0, chunk = await read(0); chunk.length > 0; ) {
    done += chunk.length;
    const next = chunk.length >= READ_AHEAD_FROM ? read(done) : undefined;
    next?.catch(() => undefined); // It is awaited below, unless the reader leaves.
    yield chunk;
    chunk = await (next ?? read(done));
  }
}

/** Replaces a file of a store, and first makes its directories, which a wipe may have removed. */
export async function storeFile(file: string, scratch: string, make: (draft: string) => Promise<void>): Promise<void> {
  await Promise.all([makeDirectory(dirname(file)), makeDirectory(scratch)]);
  await replaceFile(file, make, { scratch });
}

/** Gives a finished file a name in a store. Its bytes are copied only if it is on another mount. */
export function adoptFile(source: string, file: string, scratch: string): Promise<void> {
  return storeFile(file, scratch, (draft) => link(source, draft).catch(() => copyFile(source, draft)));
}

/** The sizes of all files below a directory, by path. What is deleted meanwhile is left out. */
export async function filesBelow(directory: string, sizes = new Map<string, number>()): Promise<Map<string, number>> {
  for (const entry of (await unlessAbsent(readdir(directory, { withFileTypes: true }))) ?? []) {
    const path = join(directory, entry.name);
    if (entry.isDirectory()) await filesBelow(path, sizes);
    const found = entry.isFile() ? await unlessAbsent(stat(path)) : undefined;
    if (found) sizes.set(path, found.size);
  }
  return sizes;
}

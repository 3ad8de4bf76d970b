import { randomUUID } from 'node:crypto';
import { type FileHandle, mkdir, open, readdir, rename, rm, stat } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import type { ByteRange } from '../../lib/oci/repository.ts';
import { lengthOf } from '../../lib/oci/resume.ts';
import type { StoredBlob } from './store.ts';

export const READ_BYTES = 1024 * 1024;

/** Gives undefined in place of "no such file". */
export async function unlessAbsent<T>(attempt: Promise<T>): Promise<T | undefined> {
  try {
    return await attempt;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'ENOENT') return undefined;
    throw error;
  }
}

/** The file is opened when its first chunk is asked for, so a result that is never read holds nothing. */
export async function readFileBlob(file: string, range: ByteRange): Promise<StoredBlob | undefined> {
  const found = await unlessAbsent(stat(file));
  if (!found) return undefined;
  async function* chunks(length: number): AsyncGenerator<Uint8Array> {
    await using handle = await open(file);
    yield* readSpan(handle, range.start, length);
  }
  return {
    size: found.size,
    stamp: `${found.ino}:${found.size}:${found.mtimeMs}`,
    chunks: chunks(lengthOf(range, found.size) ?? 0),
  };
}

/** Reads `length` bytes from `start`, or as many as the file has. */
export async function* readSpan(handle: FileHandle, start: number, length: number): AsyncGenerator<Uint8Array> {
  for (let done = 0; done < length; ) {
    const buffer = Buffer.allocUnsafeSlow(Math.min(READ_BYTES, length - done));
    const { bytesRead } = await handle.read(buffer, 0, buffer.length, start + done);
    if (bytesRead === 0) return;
    done += bytesRead;
    yield buffer.subarray(0, bytesRead);
  }
}

/** Makes a file in `scratch` and moves it into place once it is on disk. A crash leaves the old file or the new. */
export async function replaceFile(
  file: string,
  scratch: string,
  make: (temporary: string) => Promise<void>,
): Promise<void> {
  const temporary = join(scratch, randomUUID());
  await Promise.all([mkdir(dirname(file), { recursive: true }), mkdir(scratch, { recursive: true })]);
  try {
    await make(temporary);
    await using handle = await open(temporary);
    await handle.sync();
    await rename(temporary, file);
  } finally {
    await rm(temporary, { force: true });
  }
}

/** The sizes of all files below a folder, by path. */
export async function filesBelow(folder: string): Promise<Map<string, number>> {
  const sizes = new Map<string, number>();
  for (const entry of (await unlessAbsent(readdir(folder, { recursive: true, withFileTypes: true }))) ?? []) {
    const file = join(entry.parentPath, entry.name);
    if (entry.isFile()) sizes.set(file, (await unlessAbsent(stat(file)))?.size ?? 0);
  }
  return sizes;
}

import { once } from 'node:events';
import { createReadStream } from 'node:fs';
import { open, stat, statfs, writeFile } from 'node:fs/promises';
import { join, posix } from 'node:path';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { extract, pack } from 'tar-stream';
import { messageOf } from '../../base/message.ts';
import type { Files } from '../layout/reader.ts';
import { compressionOf, decompressed, MAGIC_BYTES } from './compression.ts';

export const MAX_ENTRIES = 200_000;
const MAX_NAME_LENGTH = 512;
const MAX_LINK_HOPS = 16;
/**
 * How many times its size an archive may expand beyond the allowance. Images compress to about a third, so more is a
 * decompression bomb.
 */
const MAX_EXPANSION = 100;
const EXPANSION_ALLOWANCE = 256 * 1024 * 1024;
const HEADER_BYTES = 512;
const READ_BYTES = 1024 * 1024;
const LISTING_BYTES = 256 * 1024;
/** Two empty blocks end a tar. */
export const TAR_END = Buffer.alloc(2 * HEADER_BYTES);

export interface TarOptions {
  /** A directory for the unpacked tar, which the caller removes. */
  readonly scratch: string;
  /** The size limit for an unpacked or piped archive. It replaces the limit on expansion. */
  readonly maxBytes?: number;
  readonly signal?: AbortSignal;
}

export interface TarFiles extends Files {
  readonly paths: readonly string[];
}

type Entry = { readonly offset: number; readonly size: number } | { readonly link: string };

/** Encodes what comes before a file's content. A long name, such as that of a SHA-512 digest, takes several blocks. */
export async function tarHeader(name: string, size: number): Promise<Buffer> {
  const tar = pack();
  const blocks: Buffer[] = [];
  // The entry never gets its content.
  tar.entry({ name, size, mode: 0o644, mtime: new Date(0) }).on('error', () => undefined);
  await once(tar, 'readable');
  for (let block: Buffer | null; (block = tar.read() as Buffer | null); ) blocks.push(block);
  return Buffer.concat(blocks);
}

/** The zeros that fill a file's last block. */
export function tarPadding(size: number): Buffer {
  return TAR_END.subarray(0, (HEADER_BYTES - (size % HEADER_BYTES)) % HEADER_BYTES);
}

/**
 * Opens a tar for reading in any order. Entries are never extracted: a name is only a key to a range of bytes, and a
 * link only leads to another key, so none can reach the file system.
 */
export async function openTar(input: string | AsyncIterable<Uint8Array>, options: TarOptions): Promise<TarFiles> {
  const label = typeof input === 'string' ? input : 'the standard input';
  try {
    const file = await seekable(input, options);
    const entries = await listEntries(file, options.signal);
    return {
      label,
      paths: [...entries.keys()],
      size: async (path) => follow(entries, path)?.size,
      read(path, range) {
        const { offset = 0, size = 0 } = follow(entries, path) ?? {};
        if (size === 0) return Readable.from([]);
        const end = offset + Math.min(range?.end ?? size, size - 1);
        return createReadStream(file, { start: offset + (range?.start ?? 0), end, highWaterMark: READ_BYTES });
      },
    };
  } catch (cause) {
    const { code, path } = cause as NodeJS.ErrnoException;
    if (code === 'ENOENT' && path === input) throw new Error(`${label}: no such file`, { cause });
    if (code === 'EISDIR')
      throw new Error(`${label} is a directory: pack it with tar, or copy from ocidir://${label}`, { cause });
    const reason = messageOf(cause);
    throw new Error(`cannot read ${label} as a tar archive: ${reason}`, { cause });
  }
}

async function seekable(input: string | AsyncIterable<Uint8Array>, options: TarOptions): Promise<string> {
  if (typeof input === 'string' && (await stat(input)).isFile()) {
    if (!compressionOf(await buffer(createReadStream(input, { end: MAGIC_BYTES })))) return input;
  }
  const file = join(options.scratch, 'archive.tar');
  const chunks = typeof input === 'string' ? createReadStream(input, { highWaterMark: READ_BYTES }) : input;
  await writeFile(file, bounded(chunks, options), { signal: options.signal });
  return file;
}

async function* bounded(
  chunks: AsyncIterable<Uint8Array>,
  { scratch, maxBytes }: TarOptions,
): AsyncGenerator<Uint8Array> {
  const { bavail, bsize } = await statfs(scratch);
  let packed = 0;
  let unpacked = 0;
  async function* counted(): AsyncGenerator<Uint8Array> {
    for await (const chunk of chunks) {
      packed += chunk.length;
      yield chunk;
    }
  }
  for await (const chunk of decompressed(counted())) {
    unpacked += chunk.length;
    const limit = maxBytes ?? EXPANSION_ALLOWANCE + packed * MAX_EXPANSION;
    if (unpacked > limit) throw new Error(`it unpacks to more than ${limit} bytes: if that is right, raise --max-size`);
    if (unpacked > bavail * bsize * 0.9)
      throw new Error('it would fill the temporary directory: set TMPDIR to a larger one');
    yield chunk;
  }
}

async function listEntries(file: string, signal: AbortSignal | undefined): Promise<Map<string, Entry>> {
  const entries = new Map<string, Entry>();
  const tar = extract();
  let contentEnd = 0;
  tar.on('entry', (header, content, next) => {
    const { name, type, size } = header;
    const linkname = header.linkname ?? '';
    if (entries.size >= MAX_ENTRIES) return next(new Error(`it has more than ${MAX_ENTRIES} entries`));
    if (Math.max(name.length, linkname.length) > MAX_NAME_LENGTH) {
      return next(new Error(`an entry's name is longer than ${MAX_NAME_LENGTH} characters`));
    }
    const path = clean(name);
    if (path.startsWith('../')) return next(new Error(`the entry ${JSON.stringify(name)} points outside it`));
    contentEnd = content.offset + HEADER_BYTES + (type === 'file' ? size : 0);
    if (type === 'file') entries.set(path, { offset: content.offset + HEADER_BYTES, size });
    if (type === 'link') entries.set(path, { link: linkname });
    if (type === 'symlink') entries.set(path, { link: posix.resolve('/', posix.dirname(path), linkname) });
    // tar-stream never ends the content of a directory whose header states a size.
    if (type === 'directory') return next();
    // A truncated entry also fails the whole stream, which is where it is reported.
    content.on('error', () => undefined).on('end', next);
    content.resume();
  });
  const chunks = withoutContent(file, () => contentEnd);
  await pipeline(chunks, tar, { signal }).catch(async (error: unknown) => {
    // tar and Go's reader ignore whatever follows the end.
    const start = contentEnd + tarPadding(contentEnd).length;
    const next = await buffer(createReadStream(file, { start, end: start + TAR_END.length - 1 }));
    if (signal?.aborted || !next.equals(TAR_END)) throw error;
  });
  return entries;
}

/** Gives zeros in place of the bytes before `contentEnd`, so that listing an archive does not read its layers. */
async function* withoutContent(file: string, contentEnd: () => number): AsyncGenerator<Uint8Array> {
  await using handle = await open(file);
  const { size } = await handle.stat();
  const zeros = Buffer.alloc(16 * READ_BYTES);
  for (let position = 0; position < size; ) {
    let chunk = zeros.subarray(0, Math.max(0, Math.min(contentEnd(), size) - position));
    if (chunk.length === 0) {
      const { buffer, bytesRead } = await handle.read({ buffer: Buffer.allocUnsafe(LISTING_BYTES), position });
      if (bytesRead === 0) return;
      chunk = buffer.subarray(0, bytesRead);
    }
    position += chunk.length;
    yield chunk;
  }
}

function clean(name: string): string {
  return posix.normalize(name).replace(/^\//, '');
}

function follow(entries: ReadonlyMap<string, Entry>, path: string): { offset: number; size: number } | undefined {
  let entry = entries.get(clean(path));
  for (let hops = 0; entry && 'link' in entry; hops += 1) {
    entry = hops < MAX_LINK_HOPS ? entries.get(clean(entry.link)) : undefined;
  }
  return entry;
}

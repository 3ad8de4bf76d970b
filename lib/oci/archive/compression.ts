import { pipeline, Readable } from 'node:stream';
import { createGunzip, createZstdDecompress } from 'node:zlib';

const MAGIC = { gzip: '1f8b08', zstd: '28b52ffd', xz: 'fd377a585a00', bzip2: '425a68' };
export const MAGIC_BYTES = 6;

export function compressionOf(start: Buffer): string | undefined {
  const hex = start.toString('hex', 0, MAGIC_BYTES);
  return Object.entries(MAGIC).find(([, magic]) => hex.startsWith(magic))?.[0];
}

/** Decompresses gzip or zstd, which it detects by their magic bytes. Uncompressed input passes through. */
export async function* decompressed(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
  const iterator = chunks[Symbol.asyncIterator]();
  let start = Buffer.alloc(0);
  async function* allChunks(): AsyncGenerator<Uint8Array> {
    yield start;
    yield* { [Symbol.asyncIterator]: () => iterator };
  }
  try {
    while (start.length < MAGIC_BYTES) {
      const next = await iterator.next();
      if (next.done) break;
      start = Buffer.concat([start, next.value]);
    }
    const compression = compressionOf(start);
    if (compression === undefined) {
      yield* allChunks();
      return;
    }
    if (compression !== 'gzip' && compression !== 'zstd') {
      throw new Error(`it is compressed with ${compression}: pipe it through "${compression} -dc" first`);
    }
    const decoder = (compression === 'gzip' ? createGunzip : createZstdDecompress)({ chunkSize: 256 * 1024 });
    // A failure of either stream surfaces when the decoder is read.
    yield* pipeline(Readable.from(allChunks()), decoder, () => undefined) as AsyncIterable<Uint8Array>;
  } finally {
    await iterator.return?.();
  }
}

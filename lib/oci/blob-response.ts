import { pipeline, Readable } from 'node:stream';
import { constants, createGunzip, gunzipSync } from 'node:zlib';
import { ByteReader } from './byte-reader.ts';
import { parseContentRange } from './http/headers.ts';
import type { HttpResponse } from './http/response.ts';
import type { BlobStream, ByteRange } from './repository.ts';
import { type Chunks, isPartial, slice } from './resume.ts';

/** The header that asks for a range. The whole blob needs none. */
export function rangeHeader(range: ByteRange): { range?: string } {
  return isPartial(range) ? { range: `bytes=${range.start}-${range.end ?? ''}` } : {};
}

/** Gives the range that was asked for, unverified, whether the server sent just that or the whole blob. */
export async function blobOfResponse(response: HttpResponse, range: ByteRange): Promise<BlobStream> {
  const sent =
    response.status === 206 ? parseContentRange(response.header('content-range')) : { start: 0, size: response.length };
  if (!sent || sent.start > range.start) {
    await response.discard();
    throw response.broken('it sent another range than was asked for');
  }
  const mayBeEncoded = response.status === 200 && response.header('content-encoding') === 'gzip';
  const body = mayBeEncoded ? await decoded(response) : { size: sent.size, chunks: response.chunks() };
  if (!isPartial(range)) return body;
  return { size: body.size, rangeIgnored: sent.start < range.start, chunks: slice(body.chunks, sent.start, range) };
}

/**
 * Some servers compress a blob unasked, and others give the same header to a layer that is compressed itself. Only the
 * first kind holds gzip, zstd or JSON inside.
 */
async function decoded(response: HttpResponse): Promise<BlobStream> {
  const reader = new ByteReader(response.chunks(), 'the response ends early');
  async function* raw(): Chunks {
    await using open = reader;
    yield* open.rest();
  }
  if (!/^(1f8b|28b52ffd|7b)/.test(startInside(await reader.peek(1024))))
    return { size: response.length, chunks: raw() };
  // A failure of either stream surfaces when the decoder is read.
  return { size: undefined, chunks: pipeline(Readable.from(raw()), createGunzip(), () => undefined) };
}

/** The first bytes inside the start of a gzip stream, in hex. */
function startInside(start: Buffer): string {
  try {
    return gunzipSync(start, { finishFlush: constants.Z_SYNC_FLUSH }).toString('hex', 0, 4);
  } catch {
    return '';
  }
}

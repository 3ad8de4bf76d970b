import { parseContentRange } from './http/headers.ts';
import type { HttpResponse } from './http/response.ts';
import type { BlobStream, ByteRange } from './repository.ts';
import { isPartial, slice } from './resume.ts';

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
  if (!isPartial(range)) return { size: sent.size, chunks: response.chunks() };
  const rangeIgnored = sent.start < range.start;
  return { size: sent.size, rangeIgnored, chunks: slice(response.chunks(), sent.start, range) };
}

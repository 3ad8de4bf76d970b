import { CorruptContentError } from './digest.ts';
import { RegistryError } from './errors.ts';
import type { ByteRange } from './repository.ts';

export type Chunks = AsyncIterable<Uint8Array>;

/** Gives the rest of a stream that broke after `sent` bytes, or throws to give up. */
export type Reopen = (sent: number, error: unknown) => Promise<Chunks>;

/** Resumes a stream at the byte that it reached whenever it fails or ends short of `length`. */
export async function* resuming(first: Chunks, length: number | undefined, reopen: Reopen): AsyncGenerator<Uint8Array> {
  let sent = 0;
  for (let chunks = first; ; ) {
    try {
      for await (const chunk of chunks) {
        sent += chunk.length;
        yield chunk;
      }
      if (length === undefined || sent >= length) return;
      throw new RegistryError('BrokenReply', `the body ended after ${sent} of ${length} bytes`);
    } catch (error) {
      if (sent === length && !(error instanceof CorruptContentError)) return;
      chunks = await reopen(sent, error);
    }
  }
}

/** Cuts a range out of a stream that starts at byte `offset`. */
export async function* slice(chunks: Chunks, offset: number, { start, end }: ByteRange): AsyncGenerator<Uint8Array> {
  const stop = end === undefined ? Number.POSITIVE_INFINITY : end + 1;
  let position = offset;
  for await (const chunk of chunks) {
    const wanted = chunk.subarray(Math.max(0, start - position), Math.max(0, stop - position));
    position += chunk.length;
    if (wanted.length > 0) yield wanted;
    if (position > stop) return;
  }
}

/** How many bytes a range of a blob has, if that can be known. */
export function lengthOf({ start, end }: ByteRange, size: number | undefined): number | undefined {
  return size === undefined ? undefined : Math.max(0, Math.min(size, (end ?? size) + 1) - start);
}

/** What is left of a range after `sent` bytes of it. */
export function remainder({ start, end }: ByteRange, sent: number): ByteRange {
  return { start: start + sent, end };
}

export const WHOLE: ByteRange = { start: 0 };

export function isPartial({ start, end }: ByteRange): boolean {
  return start > 0 || end !== undefined;
}

/**
 * A pool of buffers for blobs in transit. Allocating a buffer costs more in page faults than filling it, and V8 frees
 * it late, so the last consumer returns it to the pool. A buffer that is not returned is garbage-collected.
 */
export const BUFFER_BYTES = 512 * 1024;
const MAX_SPARE = 16;
/**
 * malloc puts a large block 16 bytes past the start of a page, where the kernel copies a file's pages at half speed on
 * AMD's Zen 3. Skipping this many bytes aligns the buffer with a cache line.
 */
const PADDING = 48;

/** How many holders each borrowed buffer has. */
const holders = new WeakMap<ArrayBufferLike, number>();
const spare: ArrayBufferLike[] = [];

/** Takes an uninitialised buffer from the pool. The caller passes it on as one chunk and must not use it afterwards. */
export function borrowBuffer(): Buffer {
  const memory = spare.pop() ?? Buffer.allocUnsafeSlow(PADDING + BUFFER_BYTES).buffer;
  holders.set(memory, 1);
  return Buffer.from(memory, PADDING);
}

/** Adds a holder to a chunk's buffer. The buffer goes back to the pool once each holder has returned it. */
export function shareBuffer<Chunk extends Uint8Array>(chunk: Chunk): Chunk {
  const count = holders.get(chunk.buffer);
  if (count) holders.set(chunk.buffer, count + 1);
  return chunk;
}

/** Returns a chunk's buffer to the pool. Chunks that did not come from the pool are ignored. */
export function returnBuffer({ buffer: memory }: Uint8Array): void {
  const count = holders.get(memory);
  if (count) holders.set(memory, count - 1);
  if (count === 1 && spare.length < MAX_SPARE) spare.push(memory);
}

/**
 * Passes chunks to a writer that respects a socket's backpressure but does not say when a chunk has left. The socket
 * queues far less than `BUFFER_BYTES`, so a chunk is returned to the pool once the writer is that far past it.
 */
export async function* returnedOnceSent(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
  let [earlier, latest, latestBytes]: [Uint8Array[], Uint8Array[], number] = [[], [], 0];
  for await (const chunk of chunks) {
    yield chunk;
    latest.push(chunk);
    latestBytes += chunk.length;
    if (latestBytes < BUFFER_BYTES) continue;
    for (const sent of earlier) returnBuffer(sent);
    [earlier, latest, latestBytes] = [latest, [], 0];
  }
}

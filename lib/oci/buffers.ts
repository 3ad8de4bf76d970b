/**
 * A pool of buffers for blobs in transit. Allocating a buffer costs more in page faults than filling it, and V8 frees
 * it late, so the last consumer returns it to the pool. A buffer that is not returned is garbage-collected.
 */
export const BUFFER_BYTES = 512 * 1024;
const MAX_SPARE = 16;

const borrowed = new WeakSet<ArrayBufferLike>();
const spare: ArrayBufferLike[] = [];

/** Takes an uninitialised buffer from the pool. The caller passes it on as one chunk and must not use it afterwards. */
export function borrowBuffer(): Buffer {
  const memory = spare.pop() ?? Buffer.allocUnsafeSlow(BUFFER_BYTES).buffer;
  borrowed.add(memory);
  return Buffer.from(memory);
}

/** Returns a chunk's buffer to the pool. Chunks that did not come from the pool are ignored. */
export function returnBuffer({ buffer: memory }: Uint8Array): void {
  if (borrowed.delete(memory) && spare.length < MAX_SPARE) spare.push(memory);
}

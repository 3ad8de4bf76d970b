/**
 * Buffers for blobs in transit. A fresh one costs more in page faults than filling it does, and the collector frees
 * them late, so the consumer that is last to use one hands it back. One that is not handed back is simply collected.
 */
export const BUFFER_BYTES = 512 * 1024;
const MAX_SPARE = 16;

const lent = new WeakSet<ArrayBufferLike>();
const spare: ArrayBufferLike[] = [];

/** It holds what its last user left there. Give it on as one chunk, and do not touch it afterwards. */
export function borrowBuffer(): Buffer {
  const memory = spare.pop() ?? Buffer.allocUnsafeSlow(BUFFER_BYTES).buffer;
  lent.add(memory);
  return Buffer.from(memory);
}

/** Takes any chunk, and passes over those that were not borrowed. */
export function returnBuffer({ buffer: memory }: Uint8Array): void {
  if (lent.delete(memory) && spare.length < MAX_SPARE) spare.push(memory);
}

/**
 * The process's budget for bytes in transit. Every read of a blob, from a file or a connection, asks here for its size.
 */
import type { Socket } from 'node:net';
import { totalmem } from 'node:os';

/** The least read is one TLS record, and fits with its framing in the smallest buffer that Node's TLS keeps. */
const READ_BYTES = { least: 16_000, most: 512 * 1024 };
/** A process with no memory limit behaves as it would under this one. */
const ASSUMED_LIMIT = 1024 ** 3;
/** The budget is a twelfth of the limit. A stream holds up to four reads: one ahead, one being sent, and two in TLS. */
const LIMIT_PER_READ_BYTE = 48;
/** With about this many holders, a read is a quarter of the size that it has with none. */
const MANY = 40;

/** The memory that the kernel allows this process. */
export const MEMORY_LIMIT =
  process.constrainedMemory() < totalmem() ? process.constrainedMemory() || ASSUMED_LIMIT : ASSUMED_LIMIT;

let holders = 0;
const lingering = new WeakSet<Socket>();

/**
 * How many bytes a read may have. A stalled client keeps the size that it last got, so the size falls with the square
 * of the holders' number. The sum then stays within the budget in whatever order they came, until reads reach their
 * least size, which is less than a connection costs.
 */
export function readSize(others = holders, limit = MEMORY_LIMIT): number {
  const share = ((limit / LIMIT_PER_READ_BYTE) * MANY) / (MANY + others) ** 2;
  return Math.min(READ_BYTES.most, Math.max(1, Math.floor(share / READ_BYTES.least)) * READ_BYTES.least);
}

/** Counts a stream to a client as a holder. Its connection remains one until it closes, as TLS keeps its buffers. */
export function enterTransit(socket: Socket): Disposable {
  holders++;
  return {
    [Symbol.dispose]() {
      if (socket.destroyed || lingering.has(socket)) holders--;
      else lingering.add(socket.once('close', () => holders--));
    },
  };
}

/** The buffers that have been lent, and those that have come back. One that never does is garbage-collected. */
const lent = new WeakSet<ArrayBufferLike>();
const spare: ArrayBufferLike[] = [];

/**
 * Gives an uninitialised buffer, to be passed on as one chunk. Without reuse, the memory of spent chunks ends up in the
 * 64 KiB that TLS reserves for each connection and hardly touches, which adds half to a client's cost.
 */
export function borrowBuffer(size: number): Buffer {
  const last = spare.pop();
  const memory = last?.byteLength === size ? last : Buffer.allocUnsafeSlow(size).buffer;
  lent.add(memory);
  return Buffer.from(memory);
}

/** Is called by a chunk's last user, once the socket has reported it as written. Other chunks are ignored. */
export function returnBuffer({ buffer }: Uint8Array): void {
  if (lent.delete(buffer)) spare.push(buffer);
  // All holders may come back for a buffer in the same turn.
  spare.splice(0, Math.max(0, spare.length - holders - 1));
}

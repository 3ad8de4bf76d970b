import { BUFFER_BYTES, borrowBuffer, returnBuffer } from '../buffers.ts';
import type { ResponseBody } from './response.ts';

/** What a body may do to the socket that it comes from. */
export interface Flow {
  pause(): void;
  resume(): void;
  destroy(): void;
}

/** The socket pauses while this many chunks wait for the reader. */
const READ_AHEAD = 2;
/** Each chunk costs work in every later stage, so a buffer gets this long to fill before it is passed on. */
const FILL_MS = 15;
/** A smaller chunk is copied out of its buffer, or a server that drips bytes would pin a whole buffer with each. */
const MIN_POOLED_BYTES = 16 * 1024;

/** A response's body, which gathers the socket's small reads into borrowed buffers. */
export class BulkBody implements ResponseBody {
  readonly #flow: Flow;
  readonly #chunks: Buffer[] = [];
  #buffer: Buffer | undefined;
  #filled = 0;
  #fillTimer: NodeJS.Timeout | undefined;
  #end: { readonly error?: Error } | undefined;
  #wakeReader: (() => void) | undefined;

  constructor(flow: Flow) {
    this.#flow = flow;
  }

  gather(bytes: Buffer): void {
    for (let at = 0; at < bytes.length; ) {
      this.#buffer ??= borrowBuffer();
      const copied = bytes.copy(this.#buffer, this.#filled, at);
      at += copied;
      this.#filled += copied;
      if (this.#filled === BUFFER_BYTES) this.#flush();
    }
    if (this.#buffer) this.#fillTimer ??= setTimeout(() => this.#flush(), FILL_MS);
  }

  /** Ends the body. The reader gets the bytes that have arrived before it gets the error, so a resume keeps them. */
  end(error?: Error): void {
    this.#end ??= { error };
    this.#flush();
  }

  destroy(error: Error): void {
    this.#end = { error };
    this.#flush();
    for (const chunk of this.#chunks.splice(0)) returnBuffer(chunk);
    this.#flow.destroy();
  }

  async *[Symbol.asyncIterator](): AsyncGenerator<Buffer> {
    try {
      for (;;) {
        const chunk = this.#chunks.shift();
        if (this.#chunks.length < READ_AHEAD) this.#flow.resume();
        if (chunk) yield chunk;
        else if (this.#end?.error) throw this.#end.error;
        else if (this.#end) return;
        else await new Promise<void>((resolve) => (this.#wakeReader = resolve));
      }
    } finally {
      this.#flow.destroy();
    }
  }

  #flush(): void {
    const chunk = this.#buffer?.subarray(0, this.#filled);
    clearTimeout(this.#fillTimer);
    [this.#buffer, this.#filled, this.#fillTimer] = [undefined, 0, undefined];
    if (chunk) this.#chunks.push(chunk.length < MIN_POOLED_BYTES ? copiedOut(chunk) : chunk);
    if (this.#chunks.length >= READ_AHEAD) this.#flow.pause();
    this.#wakeReader?.();
  }
}

function copiedOut(chunk: Buffer): Buffer {
  const copy = Buffer.from(chunk);
  returnBuffer(chunk);
  return copy;
}

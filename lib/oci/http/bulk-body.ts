import { Readable } from 'node:stream';
import { BUFFER_BYTES, borrowBuffer } from '../buffers.ts';

/** What a body may do to the socket that it comes from. */
export interface Flow {
  pause(): void;
  resume(): void;
  destroy(): void;
}

/** Gathers reads into full buffers, and gives out a part-filled one as soon as the socket has no more for now. */
export class BulkBody extends Readable {
  readonly #flow: Flow;
  #buffer: Buffer | undefined;
  #filled = 0;
  #flushing = false;

  constructor(flow: Flow) {
    // Object mode keeps the stream from joining buffers into new ones.
    super({ objectMode: true, highWaterMark: 2 });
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
    if (this.#flushing) return;
    this.#flushing = true;
    setImmediate(() => {
      this.#flushing = false;
      this.#flush();
    });
  }

  finish(): void {
    this.#flush();
    this.push(null);
  }

  override _read(): void {
    this.#flow.resume();
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this.#flow.destroy();
    done(error);
  }

  #flush(): void {
    const chunk = this.#buffer?.subarray(0, this.#filled);
    this.#buffer = undefined;
    this.#filled = 0;
    if (chunk && !this.push(chunk)) this.#flow.pause();
  }
}

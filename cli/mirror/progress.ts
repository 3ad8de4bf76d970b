import { formatSize } from '../../lib/base/size.ts';
import type { ProgressListener } from '../../lib/oci/copy/transfer.ts';
import { tuneForLargeBlobs } from '../../lib/process/v8-flags.ts';
import type { Output } from '../context.ts';

const BAR_WIDTH = 20;
const MAX_BARS = 8;
const REDRAW_MS = 100;
/** A transfer's size is first known here, and from this size on it pays to set V8 up for it. */
const LARGE_BYTES = 16 * 1024 * 1024;

interface Screen {
  (text: string): void;
  clear(): void;
  done(): void;
}

/** Draws a progress bar for each image in transit, if the stream is a terminal. */
export class Progress implements Disposable {
  total = 0;
  #finished = 0;
  readonly #bars = new Map<string, { due: number; sent: number }>();
  readonly #stream: Output;
  readonly #screen: Screen | undefined;
  readonly #timer: NodeJS.Timeout | undefined;

  static async on(stream: Output): Promise<Progress> {
    if (!stream.isTTY) return new Progress(stream);
    const { createLogUpdate } = await import('log-update');
    return new Progress(stream, createLogUpdate(stream, { showCursor: true }));
  }

  private constructor(stream: Output, screen?: Screen) {
    this.#stream = stream;
    this.#screen = screen;
    this.#timer = screen && setInterval(() => this.#draw(), REDRAW_MS);
  }

  start(name: string): ProgressListener {
    const bar = { due: 0, sent: 0 };
    this.#bars.set(name, bar);
    return ({ due, sent }) => {
      if (due > LARGE_BYTES) tuneForLargeBlobs();
      bar.due += due;
      bar.sent += sent;
    };
  }

  finish(name: string): void {
    this.#bars.delete(name);
    this.#finished += 1;
    if (this.#finished >= this.total) [this.#finished, this.total] = [0, 0];
  }

  /** Call before writing anything else to the terminal. The bars come back by themselves. */
  clear(): void {
    this.#screen?.clear();
  }

  [Symbol.dispose](): void {
    clearInterval(this.#timer);
    this.clear();
    this.#screen?.done();
  }

  #draw(): void {
    if (this.total === 0) return this.clear();
    const room = Math.max(12, (this.#stream.columns || 80) - BAR_WIDTH - 28);
    const lines = [...this.#bars].slice(0, MAX_BARS).map(([name, { due, sent }]) => {
      const filled = '█'.repeat(Math.min(BAR_WIDTH, Math.round((BAR_WIDTH * sent) / Math.max(1, due))));
      const sizes = `${formatSize(sent)} / ${formatSize(due)}`.padStart(23);
      return `${filled.padEnd(BAR_WIDTH, '░')} ${sizes}  ${name.length > room ? `…${name.slice(1 - room)}` : name}`;
    });
    this.#screen?.([...lines, `${this.#finished} of ${this.total} done`].join('\n'));
  }
}

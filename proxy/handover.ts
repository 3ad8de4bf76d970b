import { writeFile } from 'node:fs/promises';
import { pause } from '../lib/async/sleep.ts';
import { AddressInUseError, type Listener } from '../lib/service/listen.ts';
import type { Logger } from '../lib/service/log.ts';

const RETRY_MS = 50;

/** Takes a node's ports over from the proxy that is being replaced, which leaves once this one has said that it started. */
export class Handover {
  readonly #startedFile: string | undefined;
  readonly #log: Logger;
  readonly #signal: AbortSignal;

  /** The kubelet's startup probe looks for `startedFile`. Without one, there is no proxy to wait for. */
  constructor(startedFile: string | undefined, log: Logger, signal: AbortSignal) {
    this.#startedFile = startedFile;
    this.#log = log;
    this.#signal = signal;
  }

  /**
   * Linux shares a port only among one user's processes, and mirror mode runs as another. After such a change the old
   * proxy has to leave first. A port that some other program holds is never freed, and the liveness probe ends the wait.
   */
  async take(listen: () => Promise<Listener>): Promise<Listener> {
    for (let first = true; ; first = false) {
      try {
        return await listen();
      } catch (err) {
        if (!(err instanceof AddressInUseError && this.#startedFile)) throw err;
        if (first) this.#log.warn({ err }, 'waiting for the port');
        await this.started();
        if (!(await pause(RETRY_MS, this.#signal))) throw err;
      }
    }
  }

  async started(): Promise<void> {
    if (this.#startedFile) await writeFile(this.#startedFile, '');
  }
}

import { MAX_TIMER_MS } from '../async/sleep.ts';

/**
 * Keys that need work, oldest first. A key is queued once however often it is added, and is never with two workers:
 * one added during its work is queued again afterwards.
 */
export class WorkQueue {
  readonly #ready = new Set<string>();
  readonly #active = new Set<string>();
  readonly #again = new Set<string>();
  readonly #delayed = new Map<string, { at: number; timer: NodeJS.Timeout }>();
  readonly #idleWorkers: ((key: string | undefined) => void)[] = [];
  #closed = false;

  /** Keys that wait for a worker. */
  get depth(): number {
    return this.#ready.size;
  }

  /** Of several delays for one key, the shortest counts. */
  add(key: string, delayMs = 0): void {
    if (this.#closed || this.#ready.has(key)) return;
    const at = performance.now() + delayMs;
    const delayed = this.#delayed.get(key);
    if (delayed && delayMs > 0 && delayed.at <= at) return;
    clearTimeout(delayed?.timer);
    this.#delayed.delete(key);

    if (delayMs > 0)
      this.#delayed.set(key, { at, timer: setTimeout(() => this.add(key), Math.min(delayMs, MAX_TIMER_MS)) });
    else if (this.#active.has(key)) this.#again.add(key);
    else this.#offer(key);
  }

  /** The next key, which the caller must hand back with `done`. Undefined once the queue is closed. */
  take(): Promise<string | undefined> {
    if (this.#closed) return Promise.resolve(undefined);
    const [key] = this.#ready;
    if (key === undefined) return new Promise((resolve) => this.#idleWorkers.push(resolve));
    this.#ready.delete(key);
    this.#active.add(key);
    return Promise.resolve(key);
  }

  done(key: string): void {
    this.#active.delete(key);
    if (this.#again.delete(key)) this.add(key);
  }

  close(): void {
    this.#closed = true;
    for (const { timer } of this.#delayed.values()) clearTimeout(timer);
    for (const wake of this.#idleWorkers.splice(0)) wake(undefined);
  }

  #offer(key: string): void {
    const wake = this.#idleWorkers.shift();
    (wake ? this.#active : this.#ready).add(key);
    wake?.(key);
  }
}

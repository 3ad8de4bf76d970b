import { StoreError } from './store.ts';

/** How long a failed write stands as the store's state, unless a later one succeeds. */
const FAILURE_LIFE_MS = 5 * 60_000;

/** The gate that every write to the store passes. A collection closes it. It also remembers how writes went. */
export class Writes {
  readonly #running = new Set<Promise<unknown>>();
  readonly #pauses = new Set<Promise<void>>();
  readonly #failures = new Map<string, { error: StoreError; until: number }>();

  get paused(): boolean {
    return this.#pauses.size > 0;
  }

  /** Why the last write of some kind failed. */
  get failure(): StoreError | undefined {
    return this.#failures.values().find(({ until }) => until > performance.now())?.error;
  }

  /**
   * Runs a write once no pause is in force. It must not start another, or a pause between the two would wait for ever.
   * Kinds are kept apart since a small record still fits on a disk that is too full for a layer.
   */
  async run<T>(kind: 'content' | 'record', write: () => Promise<T>): Promise<T> {
    while (this.paused) await Promise.all(this.#pauses);
    const running = write();
    this.#running.add(running);
    try {
      const result = await running;
      this.#failures.delete(kind);
      return result;
    } catch (error) {
      if (error instanceof StoreError) this.failed(kind, error);
      throw error;
    } finally {
      this.#running.delete(running);
    }
  }

  failed(kind: 'content' | 'record', error: StoreError): void {
    this.#failures.set(kind, { error, until: performance.now() + FAILURE_LIFE_MS });
  }

  /** For when what made writes fail is known to be over. */
  recovered(reason: StoreError['reason']): void {
    for (const [kind, { error }] of this.#failures) if (error.reason === reason) this.#failures.delete(kind);
  }

  /** Holds new writes back until `resume` is called. `drained` settles when those under way have ended. */
  pause(): { readonly drained: Promise<unknown>; readonly resume: () => void } {
    const { promise, resolve } = Promise.withResolvers<void>();
    this.#pauses.add(promise);
    return {
      drained: Promise.allSettled(this.#running),
      resume: () => {
        this.#pauses.delete(promise);
        resolve();
      },
    };
  }
}

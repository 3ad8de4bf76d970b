import { sleep } from '../../async/sleep.ts';
import { RegistryError } from '../errors.ts';

/** A registry that asks for a longer wait has run out of quota, which is better reported than sat out. */
const LONGEST_WAIT_MS = 60_000;

export interface RetryOptions {
  /** How many times to try again. */
  readonly retries: number;
  /** Asked after each failure, to give up before the retries are spent. */
  readonly hopeless?: () => boolean;
  /** Each further wait is twice as long. */
  readonly firstWaitMs: number;
  readonly longestWaitMs?: number;
  readonly signal?: AbortSignal;
}

/** Repeats a call that fails for a reason that may pass, and heeds `Retry-After`. */
export async function retrying<T>(call: () => Promise<T>, options: RetryOptions): Promise<T> {
  const { retries, hopeless, firstWaitMs, longestWaitMs = LONGEST_WAIT_MS, signal } = options;
  for (let failures = 0; ; failures += 1) {
    try {
      return await call();
    } catch (error) {
      if (signal?.aborted || !(error instanceof RegistryError && error.transient)) throw error;
      const { retryAfterMs = 0 } = error;
      if (failures >= retries || hopeless?.() || retryAfterMs > longestWaitMs) throw error;
      const backOffMs = Math.min(longestWaitMs, firstWaitMs * 2 ** failures * (1 + Math.random() / 4));
      await sleep(Math.max(retryAfterMs, backOffMs), signal);
    }
  }
}

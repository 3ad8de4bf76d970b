import { setTimeout as sleep } from 'node:timers/promises';

export interface WaitOptions {
  readonly timeout?: number;
  readonly interval?: number;
  readonly signal?: AbortSignal;
}

/** Polls until `check` gives something truthy, and returns that. A throw counts as "not yet". */
export async function waitFor<T>(
  what: string,
  check: () => T | Promise<T>,
  { timeout = 120_000, interval = 250, signal }: WaitOptions = {},
): Promise<NonNullable<T>> {
  const deadline = performance.now() + timeout;
  for (;;) {
    signal?.throwIfAborted();
    let cause: unknown;
    try {
      const result = await check();
      if (result) return result;
    } catch (error) {
      cause = error;
    }
    if (performance.now() > deadline) {
      const reason = cause instanceof Error ? `: ${cause.message}` : '';
      throw new Error(`waited ${timeout / 1000} s for ${what}${reason}`, { cause });
    }
    await sleep(interval);
  }
}

import { setTimeout } from 'node:timers/promises';

/** Node fires a longer timer at once. */
const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** Waits, and says whether it got to the end. It never rejects. */
export async function pause(ms: number, signal?: AbortSignal): Promise<boolean> {
  try {
    for (let left = ms; left > 0; left -= LONGEST_TIMER_MS) {
      await setTimeout(Math.min(left, LONGEST_TIMER_MS), undefined, { signal });
    }
  } catch {
    return false;
  }
  return !signal?.aborted;
}

/** Runs `work` after each interval until `signal` aborts. Runs never overlap. `work` handles its own errors. */
export async function repeat(
  intervalMs: () => number,
  signal: AbortSignal,
  work: () => Promise<unknown>,
): Promise<void> {
  while (await pause(Math.max(1, intervalMs()), signal)) await work();
}

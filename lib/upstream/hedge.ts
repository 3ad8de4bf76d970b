export interface Attempt<T> {
  /** Makes the attempt. The signal aborts when another attempt wins. */
  readonly run: (signal: AbortSignal) => Promise<T>;
  /** How long this attempt runs alone. The next one starts after this delay, or when `overdue` aborts. */
  readonly hedgeDelayMs?: number;
  readonly overdue?: AbortSignal;
}

export interface HedgeOptions {
  readonly signal?: AbortSignal;
  /** Says whether an error ends the whole request, so that no other attempt may overrule it. */
  readonly isFinal?: (error: unknown, index: number) => boolean;
  /** The error to throw when all have failed, given in the attempts' order. By default, the first. */
  readonly choose?: (errors: unknown[]) => unknown;
}

const OVERTAKEN = new Error('another source answered first');

/**
 * Gives the first success among ordered attempts. The next starts when one fails or is overdue, but an overdue one
 * runs on: a source that was only slow still wins when the others turn out to be down.
 */
export function hedge<T>(attempts: readonly Attempt<T>[], options: HedgeOptions = {}): Promise<T> {
  const { signal, isFinal, choose = (errors) => errors[0] } = options;
  return new Promise((resolve, reject) => {
    const running: AbortController[] = [];
    const errors: unknown[] = [];
    let failures = 0;
    let settled = false;
    let stopWaiting = (): void => undefined;

    const settle = (winner?: AbortController): void => {
      settled = true;
      stopWaiting();
      for (const controller of running) if (controller !== winner) controller.abort(OVERTAKEN);
    };
    const fail = (error: unknown, index: number): void => {
      if (settled) return;
      errors[index] = error;
      const final = signal?.aborted || isFinal?.(error, index);
      if (final || ++failures === attempts.length) {
        settle();
        reject(final ? error : choose(errors));
      } else if (index === running.length - 1) {
        startNext();
      }
    };
    const startNext = (): void => {
      stopWaiting();
      const index = running.length;
      const attempt = attempts[index];
      if (!attempt) return;
      const controller = new AbortController();
      running.push(controller);
      stopWaiting = whenOverdue(attempt, startNext);
      attempt.run(signal ? AbortSignal.any([signal, controller.signal]) : controller.signal).then(
        (value) => {
          if (!settled) settle(controller);
          resolve(value);
        },
        (error: unknown) => fail(error, index),
      );
    };
    startNext();
  });
}

/** Calls `then` once the attempt is overdue, and returns a function that cancels the call. */
function whenOverdue({ hedgeDelayMs, overdue }: Attempt<unknown>, then: () => void): () => void {
  const delay = overdue?.aborted ? 0 : hedgeDelayMs;
  const timer = delay === undefined ? undefined : setTimeout(then, delay);
  overdue?.addEventListener('abort', then);
  return () => {
    clearTimeout(timer);
    overdue?.removeEventListener('abort', then);
  };
}

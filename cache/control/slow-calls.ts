import { hash } from 'node:crypto';
import { LRUCache } from 'lru-cache';
import { within } from '../../lib/base/deadline.ts';

const ANSWER_WITHIN_MS = 20_000;
const ASKED_AGAIN_WITHIN_MS = 90_000;

/**
 * Work that may outlast its call. The next call with the same request waits for the same work, or a failure that takes
 * longer than a call would never be reported.
 */
export class SlowCalls<Result> {
  readonly #unanswered = new LRUCache<string, Promise<Result>>({ max: 1000, ttl: ASKED_AGAIN_WITHIN_MS });
  readonly #withinMs: number;

  constructor(withinMs = ANSWER_WITHIN_MS) {
    this.#withinMs = withinMs;
  }

  async answer(request: object, start: () => Promise<Result>): Promise<Result | 'late'> {
    const key = hash('sha256', JSON.stringify(request));
    const work = this.#unanswered.get(key) ?? start();
    this.#unanswered.delete(key);
    const result = await within(this.#withinMs, work, 'late' as const);
    if (result === 'late') this.#unanswered.set(key, work);
    return result;
  }
}

import { LRUCache } from 'lru-cache';
import { RegistryError } from '../../lib/oci/errors.ts';

/** Seconds' worth of attempts that may come at once. */
const BURST_SECONDS = 3;

/** Limits how fast credentials can be guessed: each one that has not been seen before takes a token, and a right one gives it back. */
export class Throttle {
  readonly #perSecond: () => number;
  readonly #buckets = new LRUCache<string, { tokens: number; at: number }>({ max: 10_000 });

  constructor(perSecond: () => number) {
    this.#perSecond = perSecond;
  }

  /** Returns what gives the token back. */
  take(repository: string): () => void {
    const rate = this.#perSecond();
    const burst = Math.max(1, rate * BURST_SECONDS);
    const now = performance.now();
    const bucket = this.#buckets.get(repository) ?? { tokens: burst, at: now };
    this.#buckets.set(repository, bucket);
    bucket.tokens = Math.min(burst, bucket.tokens + ((now - bucket.at) / 1000) * rate);
    bucket.at = now;
    if (bucket.tokens < 1) {
      throw new RegistryError('RateLimited', `more than ${rate} wrong credentials a second for ${repository}`, {
        retryAfterMs: 1000 / rate,
      });
    }
    bucket.tokens--;
    return () => {
      bucket.tokens++;
    };
  }
}

import { LRUCache } from 'lru-cache';
import { RegistryError } from '../../lib/oci/errors.ts';

/** The size of the token bucket, in seconds' worth of attempts. */
const BURST_SECONDS = 3;

/** Limits how fast credentials can be guessed. A new credential takes a token, and a right one gives it back. */
export class Throttle {
  readonly #perSecond: () => number;
  readonly #buckets = new LRUCache<string, { tokens: number; at: number }>({ max: 10_000 });
  /** The credentials whose attempt is under way or was right, by repository. They need no further token. */
  readonly #attempts = new LRUCache<string, 'pending' | 'passed'>({ max: 20_000 });

  constructor(perSecond: () => number) {
    this.#perSecond = perSecond;
  }

  hasPassed(repository: string, credentialKey: string): boolean {
    return this.#attempts.get(`${repository} ${credentialKey}`) === 'passed';
  }

  /** Gives the function to report the attempt's result to, or the error for the client when there is no token. */
  take(repository: string, credentialKey: string): ((passed: boolean) => void) | RegistryError {
    const key = `${repository} ${credentialKey}`;
    if (this.#attempts.has(key)) return () => undefined;
    const rate = this.#perSecond();
    const burst = Math.max(1, rate * BURST_SECONDS);
    const now = performance.now();
    const bucket = this.#buckets.get(repository) ?? { tokens: burst, at: now };
    this.#buckets.set(repository, bucket);
    bucket.tokens = Math.min(burst, bucket.tokens + ((now - bucket.at) / 1000) * rate);
    bucket.at = now;
    if (bucket.tokens < 1) {
      const message = `more than ${rate} wrong credentials a second for ${repository}, the limit (cache.access.maxRefusalsPerSecond)`;
      return new RegistryError('RateLimited', message, { retryAfterMs: 1000 / rate });
    }
    bucket.tokens--;
    this.#attempts.set(key, 'pending');
    return (passed) => {
      if (!passed) return void this.#attempts.delete(key);
      bucket.tokens++;
      this.#attempts.set(key, 'passed');
    };
  }
}

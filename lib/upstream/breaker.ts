import { LRUCache } from 'lru-cache';
import { RegistryError } from '../oci/errors.ts';

/** The longest that a pull waits for a registry when something else can answer it. */
export const HEDGE_DELAY_MS = 1900;
const FAILURES_TO_OPEN = 3;
const TRIAL_EVERY_MS = 2000;
/** A trial gets this long, so that a registry which is back is used at once. */
const TRIAL_HEDGE_DELAY_MS = 100;
const LONGEST_RETRY_AFTER_MS = 10 * 60_000;

/**
 * What is known of one registry's health. An open breaker spares the wait for those who have another answer. It never
 * refuses a request that only this registry can serve.
 */
export class Breaker {
  failure: RegistryError | undefined;
  checkedAt = new Date();
  #failures = 0;
  #nextTrial = 0;
  /** Times at which a Retry-After ends, by lane. Quotas are per credential, and differ between manifests and blobs. */
  readonly #holds = new LRUCache<string, number>({ max: 1000 });

  get open(): boolean {
    return this.#failures >= FAILURES_TO_OPEN;
  }

  get hedgeDelayMs(): number {
    return this.open ? TRIAL_HEDGE_DELAY_MS : HEDGE_DELAY_MS;
  }

  /** Whether to send a request that could be done without. While open, only one per interval is. */
  allowsTrial(): boolean {
    if (!this.open) return true;
    if (performance.now() < this.#nextTrial) return false;
    this.#nextTrial = performance.now() + TRIAL_EVERY_MS;
    return true;
  }

  /** The registry has kept a pull waiting for all of its patience. */
  tooSlow(registry: string): void {
    this.failure ??= new RegistryError('Unreachable', `${registry} did not answer within ${HEDGE_DELAY_MS} ms`);
    this.#failures = FAILURES_TO_OPEN;
    this.#nextTrial = performance.now() + TRIAL_EVERY_MS;
  }

  /** Throws while the registry's Retry-After lasts. */
  enter(registry: string, rateLimitKey: string): void {
    const retryAfterMs = (this.#holds.get(rateLimitKey) ?? 0) - performance.now();
    if (retryAfterMs <= 0) return;
    const message = `${registry} asked for no requests for another ${Math.ceil(retryAfterMs / 1000)} s`;
    throw new RegistryError('RateLimited', message, { status: 429, retryAfterMs });
  }

  /** Takes note of a request's outcome. A refusal or a 404 shows a registry that works. */
  record(rateLimitKey: string, error?: RegistryError): void {
    const failed = error && (error.transient || error.reason === 'TLSFailure');
    this.failure = failed ? error : undefined;
    this.#failures = failed ? this.#failures + 1 : 0;
    this.checkedAt = new Date();
    if (failed && error.retryAfterMs) {
      this.#holds.set(rateLimitKey, performance.now() + Math.min(error.retryAfterMs, LONGEST_RETRY_AFTER_MS));
    }
  }
}

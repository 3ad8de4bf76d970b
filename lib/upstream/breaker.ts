import { LRUCache } from 'lru-cache';
import { RegistryError } from '../oci/errors.ts';

/** The longest that a pull waits for a registry when something else can give the same answer. */
export const HEDGE_DELAY_MS = 1900;
const FAILURES_TO_OPEN = 3;
const TRIAL_EVERY_MS = 2000;
/** How long a pull waits for a trial request, so that a registry which is back is used at once. */
const TRIAL_HEDGE_DELAY_MS = 100;
/** How long a registry that kept a pull waiting in vain is remembered as silent, unless it answers. */
const SILENT_FOR_MS = 5 * 60_000;
/** The most that a pull waits for a silent registry. */
const LONGEST_USUAL_MS = 5000;
/** Failures say nothing about a registry once this long has passed without another. */
const OPEN_FOR_MS = 30_000;
const LONGEST_RETRY_AFTER_MS = 10 * 60_000;

/**
 * A circuit breaker for one registry. It holds back only optional requests, for which the store has an answer too. A
 * request that only this registry can serve is always sent, as a client with no memory would send it.
 */
export class Breaker {
  failure: RegistryError | undefined;
  checkedAt = new Date();
  #hasOutcome = false;
  #failures = 0;
  #failedAt = 0;
  #nextTrial = 0;
  #silentUntil = 0;
  /** How long the registry's slower answers have lately taken. */
  #slowestMs: number | undefined;
  /** The keys of requests that have just been answered with 429. */
  readonly #justLimited = new LRUCache<string, true>({ max: 1000, ttl: TRIAL_EVERY_MS });
  /** When each Retry-After ends, by key. Quotas are per credential, and differ between manifests and blobs. */
  readonly #limitedUntil = new LRUCache<string, number>({ max: 1000 });

  /** False until a request has ended or been too slow. No failure then does not mean that the registry works. */
  get isKnown(): boolean {
    return this.#hasOutcome || this.failure !== undefined;
  }

  get open(): boolean {
    return this.#failures >= FAILURES_TO_OPEN && performance.now() - this.#failedAt < OPEN_FOR_MS;
  }

  /**
   * How long to wait for an answer that nothing else can give. That is `limitMs`, unless waiting has lately been in vain.
   * Then it is long enough for a registry that is back at its usual speed.
   */
  patienceMs(limitMs: number): number {
    if (performance.now() >= this.#silentUntil) return limitMs;
    const usualMs = TRIAL_HEDGE_DELAY_MS + 1.5 * (this.#slowestMs ?? HEDGE_DELAY_MS / 3);
    return Math.min(limitMs, usualMs, LONGEST_USUAL_MS);
  }

  /** Notes how long a request took from start to finish, with its token and its retries. */
  took(registry: string, ms: number): void {
    if (!this.failure) this.#slowestMs = Math.max(ms, 0.9 * (this.#slowestMs ?? 0));
    else if (ms > HEDGE_DELAY_MS && this.failure.reason !== 'RateLimited') this.tooSlow(registry);
  }

  get hedgeDelayMs(): number {
    return this.open ? TRIAL_HEDGE_DELAY_MS : HEDGE_DELAY_MS;
  }

  /** Whether to send an optional request. While the breaker is open, one is sent in each interval. */
  allowsTrial(): boolean {
    if (!this.open) return true;
    if (performance.now() < this.#nextTrial) return false;
    this.#nextTrial = performance.now() + TRIAL_EVERY_MS;
    return true;
  }

  /** Opens the breaker, because the registry has kept a pull waiting for as long as it would wait. */
  tooSlow(registry: string): void {
    this.failure ??= new RegistryError('Unreachable', `${registry} did not answer in time`);
    this.#failures = FAILURES_TO_OPEN;
    this.#silentUntil = performance.now() + SILENT_FOR_MS;
    this.#failedAt = performance.now();
    this.#nextTrial = performance.now() + TRIAL_EVERY_MS;
  }

  /** The error that stands in for a request while the registry's Retry-After lasts. */
  rateLimit(registry: string, rateLimitKey: string): RegistryError | undefined {
    const retryAfterMs = (this.#limitedUntil.get(rateLimitKey) ?? 0) - performance.now();
    if (retryAfterMs <= 0) return undefined;
    const message = `${registry} asked for no requests for another ${Math.ceil(retryAfterMs / 1000)} s`;
    return new RegistryError('RateLimited', message, { status: 429, retryAfterMs });
  }

  /** Whether an optional request is worth repeating at once. */
  allowsRetry(rateLimitKey: string): boolean {
    return !this.open && !this.#justLimited.has(rateLimitKey);
  }

  /** Records a request's outcome. A refusal, a 404 and one credential's rate limit all show a registry that works. */
  record(rateLimitKey: string, error?: RegistryError): void {
    const failed = error && (error.transient || error.reason === 'TLSFailure');
    const limited = error?.reason === 'RateLimited';
    this.failure = failed ? error : undefined;
    this.#failures = failed && !limited ? this.#failures + 1 : 0;
    if (!failed) this.#silentUntil = 0;
    if (failed) this.#failedAt = performance.now();
    this.checkedAt = new Date();
    this.#hasOutcome = true;
    this.#justLimited.set(rateLimitKey, limited || undefined);
    const waitMs = failed ? (error.retryAfterMs ?? 0) : 0;
    if (waitMs > 0) this.#limitedUntil.set(rateLimitKey, performance.now() + Math.min(waitMs, LONGEST_RETRY_AFTER_MS));
    else this.#limitedUntil.delete(rateLimitKey);
  }
}

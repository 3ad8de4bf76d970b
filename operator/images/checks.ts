import { Counter } from '@prometheus-io/client';
import { parseDuration } from '../../lib/go/duration.ts';
import type { ControllerSpec, Outcome } from '../../lib/kube/controller.ts';
import { Indexer } from '../../lib/kube/indexer.ts';
import { WorkQueue } from '../../lib/kube/queue.ts';
import { isQuotaLow } from '../../lib/oci/http/headers.ts';
import { metric } from '../../lib/process/metrics.ts';
import type { CachedImageStore } from '../cluster/custom-resources.ts';
import { imageOf } from '../cluster/custom-resources.ts';
import { isNeeded } from '../cluster/needs.ts';
import type { Usage } from '../cluster/usage.ts';
import type { Environment } from '../runtime/environment.ts';
import { type Credentials, fingerprint } from '../secrets/credentials.ts';
import type { CachePoller } from '../store/poller.ts';
import { type Failure, isTransient, steady } from './failure.ts';

interface Dependencies extends Pick<Environment, 'config' | 'metrics'> {
  readonly usage: Usage;
  readonly cachedImages: CachedImageStore;
  readonly cache: CachePoller;
  readonly credentials: Credentials;
}

const DEBOUNCE_MS = 1000;
const EVERY_IMAGE = '*';
const RETRY_TRANSIENT_MS = 60_000;
const RETRY_REFUSED_MS = 10 * 60_000;

/**
 * The result of an image's last upstream check. It has no timestamp, so a check that finds nothing new causes no
 * update.
 */
export interface LastCheck {
  /** Where the tag pointed. A check has either this or a `failure`. */
  readonly digest?: string;
  readonly failure?: Failure;
  readonly quotaLow: boolean;
  /** The stored digest at the time of the check. If a pull has moved the tag since, the two cannot be compared. */
  readonly storedDigest: string | undefined;
}

/**
 * Checks with one HEAD request that upstream still has each image that is in use or retained. The requests are paced
 * per registry.
 */
export class Checks {
  readonly lastChecks = new Indexer<LastCheck>();
  readonly #deps: Dependencies;
  readonly #queue = new WorkQueue();
  readonly #credentialChanges = new WorkQueue();
  readonly #count: Counter<'result'>;
  /** When each image was last checked, by registry. Zero for never. */
  readonly #checkedAt = new Map<string, Map<string, number>>();
  readonly #busyUntil = new Map<string, number>();
  /** A hash of the credentials that each image was last checked with. */
  readonly #checkedWith = new Map<string, string>();

  constructor(deps: Dependencies) {
    this.#deps = deps;
    this.#count = new Counter(metric('larder_operator_checks_total', deps.metrics));
    deps.usage.onImage((image) => this.#track(image));
    deps.cache.images.subscribe((image) => this.#track(image));
    deps.cachedImages.subscribe((_name, now, before) => {
      for (const image of [imageOf(now), imageOf(before)]) if (image) this.#track(image);
    });
    const enqueueAll = (): void => {
      for (const registry of this.#checkedAt.keys()) this.#queue.add(registry);
    };
    deps.cache.health.onChange(enqueueAll);
    deps.config.onChange(enqueueAll);

    deps.usage.onImage((image) => this.#credentialChanges.add(image, DEBOUNCE_MS));
    deps.credentials.onChange(() => this.#credentialChanges.add(EVERY_IMAGE, DEBOUNCE_MS));
  }

  get controller(): ControllerSpec {
    return {
      name: 'checks',
      queue: this.#queue,
      reconcile: (registry, signal) => this.#checkNext(registry, signal),
      workers: 4,
    };
  }

  get credentialController(): ControllerSpec {
    return {
      name: 'logins',
      queue: this.#credentialChanges,
      reconcile: async (image) => this.#recheckForNewCredentials(image),
    };
  }

  /** Checks one image now, out of turn. Throws if the cache cannot be asked. */
  async check(image: string, signal: AbortSignal): Promise<LastCheck> {
    const { cache } = this.#deps;
    const storedDigest = cache.images.get(image)?.digest;
    const schedule = this.#checkedAt.get(registryOf(image));
    if (schedule?.has(image)) schedule.set(image, Date.now());
    const request = { image, logins: this.#deps.credentials.for(image) };
    if (schedule?.has(image)) this.#checkedWith.set(image, fingerprint(request.logins));
    const result = await cache.call('check', request, signal);

    const found =
      'digest' in result
        ? { digest: result.digest }
        : { failure: steady(result.failure, this.lastChecks.get(image)?.failure) };
    const lastCheck: LastCheck = { ...found, quotaLow: isQuotaLow(result.quota), storedDigest };
    this.#count.inc({ result: lastCheck.failure?.reason ?? 'Found' });
    if (this.#checkedAt.get(registryOf(image))?.has(image)) this.lastChecks.set(image, lastCheck);
    return lastCheck;
  }

  /**
   * Checks an image whose credentials have changed. The cache records those that work, so a rotated one is known before
   * the next outage.
   */
  #recheckForNewCredentials(key: string): Outcome {
    for (const image of key === EVERY_IMAGE ? this.#checkedWith.keys() : [key]) {
      const before = this.#checkedWith.get(image);
      const needsCredential = this.#deps.cache.images.get(image)?.private || this.lastChecks.get(image)?.failure;
      if (!before || !needsCredential || before === fingerprint(this.#deps.credentials.for(image))) continue;
      this.#checkedAt.get(registryOf(image))?.set(image, 0);
      this.#queue.add(registryOf(image));
    }
    return undefined;
  }

  #track(image: string): void {
    const registry = registryOf(image);
    const schedule = this.#checkedAt.get(registry) ?? new Map<string, number>();
    if (this.#deps.usage.isUsed(image) || this.#deps.cachedImages.keysBy('image', image).size > 0) {
      if (!schedule.has(image)) schedule.set(image, 0);
      this.#checkedAt.set(registry, schedule);
      this.#queue.add(registry, DEBOUNCE_MS);
    } else {
      schedule.delete(image);
      this.#checkedWith.delete(image);
      this.lastChecks.set(image, undefined);
    }
  }

  async #checkNext(registry: string, signal: AbortSignal): Promise<Outcome> {
    const { cache, config } = this.#deps;
    const restMs = (this.#busyUntil.get(registry) ?? 0) - Date.now();
    if (restMs > 0) return { afterMs: restMs };
    this.#busyUntil.delete(registry);
    if (this.#checkedAt.get(registry)?.size === 0) this.#checkedAt.delete(registry);

    const next = cache.isUp ? this.#mostOverdue(registry) : undefined;
    if (!next) return undefined;
    if (next.at > Date.now()) return { afterMs: next.at - Date.now() };
    this.#busyUntil.set(registry, Date.now() + 1000 / config.current.operator.checksPerSecond);
    await this.check(next.image, signal);
    return { afterMs: 0 };
  }

  #mostOverdue(registry: string): { image: string; at: number } | undefined {
    const everyMs = parseDuration(this.#deps.config.current.operator.checkEvery);
    // An interval of zero turns the paced checks off.
    if (everyMs === 0) return undefined;
    let first: { image: string; at: number } | undefined;
    for (const [image, checkedAt] of this.#checkedAt.get(registry) ?? []) {
      const at = checkedAt + this.#validFor(image, everyMs);
      if ((!first || at < first.at) && isNeeded(this.#deps.usage, this.#deps.cachedImages, image))
        first = { image, at };
    }
    return first;
  }

  #validFor(image: string, everyMs: number): number {
    const lastCheck = this.lastChecks.get(image);
    if (!lastCheck || lastCheck.storedDigest !== this.#deps.cache.images.get(image)?.digest) return DEBOUNCE_MS;
    // A pull may have found that upstream has lost the image since.
    if (!lastCheck.failure) return this.#deps.cache.images.get(image)?.lastCopy ? DEBOUNCE_MS : everyMs;
    return Math.min(everyMs, isTransient(lastCheck.failure) ? RETRY_TRANSIENT_MS : RETRY_REFUSED_MS);
  }
}

function registryOf(image: string): string {
  return image.slice(0, image.indexOf('/'));
}

import { Counter } from '@prometheus-io/client';
import pLimit, { type LimitFunction } from 'p-limit';
import { type CachedImage, CachedImages, KUIK_REFRESH_ANNOTATION, REFRESH_ANNOTATION } from '../../crds/cachedimage.ts';
import { backoff } from '../../lib/base/backoff.ts';
import { pause } from '../../lib/base/sleep.ts';
import type { FillRequest, FillResult } from '../../lib/control/api.ts';
import type { ControllerSpec } from '../../lib/kube/controller.ts';
import { atEarliest, type Outcome } from '../../lib/kube/controller.ts';
import { tolerating } from '../../lib/kube/errors.ts';
import { Indexer } from '../../lib/kube/indexer.ts';
import { WorkQueue } from '../../lib/kube/queue.ts';
import { metric } from '../../lib/process/metrics.ts';
import type { CachedImageStore } from '../cluster/custom-resources.ts';
import { imageOf, repositoryOf } from '../cluster/custom-resources.ts';
import { hasPlatform, isNeeded, platformsOf, withSelectedPlatforms } from '../cluster/needs.ts';
import type { NodeStore } from '../cluster/nodes.ts';
import { runningAs, type Usage } from '../cluster/usage.ts';
import type { Environment } from '../runtime/environment.ts';
import { type Credentials, fingerprint } from '../secrets/credentials.ts';
import type { CachePoller } from '../store/poller.ts';
import type { Checks } from './checks.ts';
import { type Failure, isTransient, steady } from './failure.ts';

interface Dependencies extends Pick<Environment, 'client' | 'config' | 'events' | 'metrics'> {
  readonly usage: Usage;
  readonly nodes: NodeStore;
  readonly cachedImages: CachedImageStore;
  readonly cache: CachePoller;
  readonly credentials: Credentials;
  readonly checks: Checks;
}

/** The upper limit of `maxConcurrentFills`. */
const WORKERS = 64;
/**
 * How long a fill may hold its slot. After that it continues in the cache, so that one slow fill cannot hold up all
 * others.
 */
const TURN_MS = 60_000;

/** The last fill of an image that came to an end. */
interface Attempt {
  /** A hash of everything that could change the fill's result. When it changes, the retry does not wait. */
  readonly inputs: string;
  readonly failures: number;
  readonly retryAt: number;
}

export function wantsRefresh({ metadata: { annotations } }: CachedImage): boolean {
  return annotations?.[REFRESH_ANNOTATION] === 'true' || annotations?.[KUIK_REFRESH_ANNOTATION] === 'true';
}

/** Asks the cache to complete the images that should be stored and are not. It does not wait for their CachedImages. */
export class Fills {
  /** Why the last fill of each image failed. An entry is kept during retries. */
  readonly failures = new Indexer<Failure>();
  readonly #deps: Dependencies;
  readonly #queue = new WorkQueue();
  readonly #turns: LimitFunction;
  readonly #count: Counter<'result'>;
  readonly #attempts = new Map<string, Attempt>();
  /** The digest and platforms of each image's last fill. An image need not offer every platform asked for. */
  readonly #filledFor = new Map<string, string>();
  /** The CachedImages whose refresh is done, although the informer may still show their annotation. */
  readonly #refreshed = new WeakSet<CachedImage>();

  constructor(deps: Dependencies) {
    const { usage, cachedImages, cache, nodes, config, credentials } = deps;
    this.#deps = deps;
    this.#turns = pLimit(config.current.operator.maxConcurrentFills);
    this.#count = new Counter(metric('larder_operator_fills_total', deps.metrics));

    const queue = this.#queue;
    const enqueueAll = (): void => {
      for (const image of [
        ...usage.indexValues('image'),
        ...usage.indexValues('running'),
        ...cachedImages.indexValues('image'),
      ])
        queue.add(image);
    };
    usage.onImage((image) => queue.add(image));
    usage.subscribe((_key, now, before) => {
      for (const image of [...(now?.running ?? []), ...(before?.running ?? [])]) queue.add(image);
    });
    const enqueueRunning = (image: string): void => {
      for (const consumer of usage.by('image', image)) for (const running of consumer.running) queue.add(running);
    };
    this.failures.subscribe((image) => image.includes('@') || enqueueRunning(image));
    cache.images.subscribe((image) => {
      queue.add(image);
      enqueueRunning(image);
    });
    cachedImages.subscribe((_name, now, before) => {
      for (const image of [imageOf(now), imageOf(before)]) if (image) queue.add(image);
    });
    nodes.subscribe((_name, now, before) => {
      const isNew =
        now?.platform && now.platform !== before?.platform && nodes.keysBy('platform', now.platform).size === 1;
      if (isNew) enqueueAll();
    });
    cache.health.onChange(enqueueAll);
    credentials.onChange(() => {
      for (const image of this.failures.keys()) queue.add(image, 200);
    });
    config.onChange(({ operator }) => {
      this.#turns.concurrency = operator.maxConcurrentFills;
      enqueueAll();
    });
  }

  get controller(): ControllerSpec {
    return {
      name: 'fills',
      queue: this.#queue,
      reconcile: (image, signal) => this.#reconcile(image, signal),
      workers: WORKERS,
    };
  }

  /**
   * Whether an image belongs in the store. An unused image is filled only once, so that it does not return after
   * eviction.
   */
  wants(image: string): boolean {
    const isNew = ({ status }: CachedImage): boolean => status?.image !== image || !status.lastSuccessfulPull;
    return (
      isNeeded(this.#deps.usage, this.#deps.cachedImages, image) ||
      this.#deps.cachedImages.by('image', image).some(isNew) ||
      this.#isLeftBehind(image)
    );
  }

  /** Whether pods run this digest, and storing the tag that they name has not brought it, as it has moved or gone. */
  #isLeftBehind(running: string): boolean {
    const { usage, cache } = this.#deps;
    if (cache.images.keysBy('digest', running).size > 0) return false;
    const repository = repositoryOf(running);
    const isSettled = (image: string): boolean =>
      repositoryOf(image) === repository &&
      (!!cache.images.get(image) || this.failures.get(image)?.reason === 'NotFound');
    return usage
      .by('running', running)
      .some((consumer) => runningAs(consumer, running).includes(running) && consumer.images.some(isSettled));
  }

  async #reconcile(image: string, signal: AbortSignal): Promise<Outcome> {
    const { cache, cachedImages, usage } = this.#deps;
    if (!cache.isUp) return undefined;
    const asking = cachedImages
      .by('image', image)
      .filter((object) => wantsRefresh(object) && !this.#refreshed.has(object));
    const platforms = withSelectedPlatforms(platformsOf(this.#deps.nodes, this.#deps.config), usage, image);
    if (asking.length === 0 && !this.#lacks(image, platforms)) return this.#rest(image);

    const request = {
      image,
      logins: this.#deps.credentials.for(image),
      refresh: asking.length > 0,
      ...(platforms[0] && { platforms }),
    };
    const inputs = this.#inputsOf(request);
    const last = this.#attempts.get(image);
    if (!request.refresh && last?.inputs === inputs && last.retryAt > Date.now()) return atEarliest(last.retryAt);
    return this.#attempt(request, inputs, asking, signal);
  }

  async #attempt(request: FillRequest, inputs: string, asking: CachedImage[], signal: AbortSignal): Promise<Outcome> {
    const { image } = request;

    const result = await this.#turns(() => this.#fill(request, signal));
    if (result.state === 'filling') return { afterMs: 0 };
    const news = this.#record(request, inputs, result);
    // A check now reuses the fill's connection and token, and completes the status at once.
    if (news) await this.#deps.checks.check(image, signal);
    for (const object of asking) await this.#endRefresh(object, result, signal);
    return result.state === 'failed' ? atEarliest(this.#attempts.get(image)?.retryAt) : undefined;
  }

  #lacks(image: string, platforms: string[]): boolean {
    const stored = this.#deps.cache.images.get(image);
    if (!stored) return this.wants(image);
    const isStored = (wanted: string): boolean => hasPlatform(stored.platforms, wanted);
    const complete = platforms.every(isStored) || this.#filledFor.get(image) === [stored.digest, ...platforms].join();
    return !complete && isNeeded(this.#deps.usage, this.#deps.cachedImages, image);
  }

  #rest(image: string): Outcome {
    this.#attempts.delete(image);
    this.failures.set(image, undefined);
    if (!this.#deps.cache.images.get(image)) this.#filledFor.delete(image);
    return undefined;
  }

  #inputsOf({ logins, platforms }: FillRequest): string {
    const { cache, config } = this.#deps;
    const inputs = [
      logins,
      platforms,
      cache.health.current.failure?.reason === undefined,
      [...cache.replicas.starts.values()],
      config.current.upstreams,
    ];
    return fingerprint(inputs);
  }

  async #fill(request: FillRequest, signal: AbortSignal): Promise<FillResult> {
    const until = performance.now() + TURN_MS;
    for (;;) {
      signal.throwIfAborted();
      const result = await this.#deps.cache.call('fill', request, signal);
      if (result.state !== 'filling' || performance.now() > until) return result;
      await pause(100, signal);
    }
  }

  /**
   * Records a fill's result, and returns whether to check the image upstream, which is so unless a failure has
   * repeated.
   */
  #record({ image, platforms = [], refresh }: FillRequest, inputs: string, result: FillResult): boolean {
    const before = this.failures.get(image);
    const failure = result.state === 'failed' ? steady(result.failure, before) : undefined;
    this.#count.inc({ result: failure?.reason ?? 'Stored' });
    if (failure) {
      const failures = (this.#attempts.get(image)?.failures ?? 0) + 1;
      const waitMs = backoff(failures, 2000, isTransient(failure) ? 30_000 : 10 * 60_000);
      this.#attempts.set(image, { inputs, failures, retryAt: Date.now() + waitMs });
    } else {
      this.#filledFor.set(image, [result.stored?.digest, ...platforms].join());
    }
    this.failures.set(image, failure);
    this.#deps.cache.learn(image, result.stored);
    return !!refresh || !failure || failure !== before;
  }

  async #endRefresh(object: CachedImage, result: FillResult, signal: AbortSignal): Promise<void> {
    const { metadata } = object;
    const { client, events } = this.#deps;
    const body = { metadata: { annotations: { [REFRESH_ANNOTATION]: null, [KUIK_REFRESH_ANNOTATION]: null } } };
    await tolerating([404], client.patch(CachedImages, metadata, { type: 'merge', body }, signal));
    this.#refreshed.add(object);
    if (result.state === 'failed') events.warning(CachedImages, metadata, 'RefreshFailed', result.failure.message);
  }
}

import { Counter } from '@prometheus-io/client';
import { type CachedImage, CachedImages } from '../../crds/cachedimage.ts';
import { mapBounded } from '../../lib/base/concurrency.ts';
import { parseDuration } from '../../lib/go/duration.ts';
import type { ControllerSpec } from '../../lib/kube/controller.ts';
import { atEarliest, type Outcome } from '../../lib/kube/controller.ts';
import { hasCode } from '../../lib/kube/errors.ts';
import { WorkQueue } from '../../lib/kube/queue.ts';
import { metric } from '../../lib/process/metrics.ts';
import type { CachedImageInformer } from '../cluster/custom-resources.ts';
import { imageOf } from '../cluster/custom-resources.ts';
import type { Usage } from '../cluster/usage.ts';
import type { Environment } from '../runtime/environment.ts';
import type { Credentials } from '../secrets/credentials.ts';
import type { CachePoller } from '../store/poller.ts';
import { hasOwnExpiry, isHeld, lifetimeOf } from './lifetime.ts';

interface Dependencies extends Pick<Environment, 'client' | 'config' | 'events' | 'metrics'> {
  readonly usage: Usage;
  readonly cachedImages: CachedImageInformer;
  readonly cache: CachePoller;
  readonly credentials: Credentials;
}

/** How long a sweep waits for further changes. They come in bursts, and each sweep looks at every CachedImage. */
const DEBOUNCE_MS = 1000;
const RECHECK_MS = 10_000;
const CHECKS_AT_ONCE = 4;
/**
 * How long an image is kept after its last CachedImage is deleted, so that none is lost when a tool recreates the
 * object or an uninstall deletes the CRD.
 */
const DELETED_GRACE_MS = 5000;

/**
 * Deletes the CachedImages that have expired, and tells the cache to drop each image that has no CachedImage left.
 * Before either step it asks the API server for changes that the informers have missed. If the operator dies between
 * the two, the cache expires the image itself.
 */
export function expiryController(deps: Dependencies): ControllerSpec {
  const { client, config, events, metrics, usage, cachedImages, cache, credentials } = deps;
  /** When each image that lost a CachedImage may be forgotten. */
  const orphans = new Map<string, number>();
  /** When to ask upstream again about an image that is due, and that it did not say it has. */
  const postponed = new Map<string, number>();
  const expiredUids = new Set<string | undefined>();
  const expired = new Counter(metric('larder_operator_images_expired_total', metrics));

  const queue = new WorkQueue();
  const enqueue = (): void => queue.add('all', DEBOUNCE_MS);
  cachedImages.subscribe((_name, now, before) => {
    const image = imageOf(before);
    const ours = !now && expiredUids.delete(before?.metadata.uid);
    if (image && image !== imageOf(now) && !ours) orphans.set(image, Date.now() + DELETED_GRACE_MS);
    enqueue();
  });
  usage.subscribe(enqueue);
  usage.olderRevisions.subscribe(enqueue);
  cache.images.subscribe((_image, now, before) => before?.lastCopy && !now?.lastCopy && enqueue());
  config.onChange(enqueue);
  cache.health.onChange(enqueue);
  return { name: 'expiry', queue, reconcile: sweep };

  async function sweep(_key: string, signal: AbortSignal): Promise<Outcome> {
    for (const [image, at] of orphans) if (at <= Date.now() && isClaimed(image)) orphans.delete(image);
    for (const [image, at] of postponed) if (at <= Date.now()) postponed.delete(image);
    if (!cache.isUp) return undefined;
    const next = atEarliest(...cachedImages.values().map(deadlineOf), ...orphans.values());
    if (next?.afterMs !== 0) return next;

    const isDue = (object: CachedImage): boolean => (deadlineOf(object) ?? Number.NaN) <= Date.now();
    const candidates = [...cachedImages.values()].filter(isDue);
    await mapBounded(candidates, CHECKS_AT_ONCE, (object) => postponeLastCopy(object, signal), signal);
    const due = candidates.filter(isDue);
    const used = await usage.unseenImages(signal);
    for (const object of due) if (!used.has(imageOf(object) ?? '')) await expire(object, signal);
    await forgetOrphans(used, signal);
    return { afterMs: RECHECK_MS };
  }

  function deadlineOf(object: CachedImage): number | undefined {
    const { expiresAt } = lifetimeOf(
      object,
      isUsed(object),
      parseDuration(config.current.operator.expiryDelay),
      Date.now(),
      isHeld(object, deps),
    );
    if (!expiresAt || object.metadata.deletionTimestamp) return undefined;
    return Math.max(Date.parse(expiresAt), hasOwnExpiry(object) ? 0 : (postponed.get(imageOf(object) ?? '') ?? 0));
  }

  /**
   * Asks upstream whether it still has a stored image that is due. A refusal of a private image for which there is no
   * credential left says nothing, and never will.
   */
  async function postponeLastCopy(object: CachedImage, signal: AbortSignal): Promise<void> {
    const image = imageOf(object) ?? '';
    const stored = cache.images.get(image);
    if (!stored || hasOwnExpiry(object)) return;
    const logins = credentials.for(image);
    const result = await cache.call('check', { image, logins }, signal);
    if ('digest' in result || result.failure.reason === 'Forbidden') return;
    if (result.failure.reason === 'LoginRefused' && stored.private && logins.length === 0) return;
    postponed.set(image, Date.now() + Math.max(RECHECK_MS, parseDuration(config.current.operator.checkEvery)));
  }

  async function expire(object: CachedImage, signal: AbortSignal): Promise<void> {
    const { metadata } = object;
    if (isUsed(object)) return;
    expiredUids.add(metadata.uid);
    try {
      await client.delete(CachedImages, metadata, signal);
    } catch (error) {
      expiredUids.delete(metadata.uid);
      // The object changed after it was found to be expired, and someone may have set `retain`.
      if (hasCode(error, 409)) return;
      throw error;
    }
    expired.inc();
    events.normal(CachedImages, metadata, 'Expired', `Nothing uses ${object.spec.sourceImage}, so it was deleted.`);
    const image = imageOf(object);
    if (image) orphans.set(image, 0);
  }

  async function forgetOrphans(used: ReadonlySet<string>, signal: AbortSignal): Promise<void> {
    const due = [...orphans].flatMap(([image, at]) => (at <= Date.now() ? [image] : []));
    if (due.length === 0) return;
    const named = new Set((await cachedImages.unseen(signal)).map(imageOf));
    for (const image of due) {
      if (!used.has(image) && !named.has(image) && !isClaimed(image)) {
        await cache.call('remove', { image }, signal);
        cache.learn(image, undefined);
      }
      orphans.delete(image);
    }
  }

  function isUsed(object: CachedImage): boolean {
    return usage.isUsed(imageOf(object) ?? '');
  }

  function isRunning(image: string): boolean {
    return usage.isUsed(image) || usage.keysBy('running', image).size > 0;
  }

  function isClaimed(image: string): boolean {
    return isRunning(image) || cachedImages.by('image', image).some(({ metadata }) => !expiredUids.has(metadata.uid));
  }
}

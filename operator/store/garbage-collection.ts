import { Counter, Gauge, type Registry } from '@prometheus-io/client';
import { formatSize } from '../../lib/base/size.ts';
import type { Collection } from '../../lib/control/api.ts';
import { parseSchedule } from '../../lib/go/cron.ts';
import type { ControllerSpec } from '../../lib/kube/controller.ts';
import { atEarliest, type Outcome } from '../../lib/kube/controller.ts';
import { WorkQueue } from '../../lib/kube/queue.ts';
import { type ConfigMap, ConfigMaps } from '../../lib/kube/resources.ts';
import { metric } from '../../lib/process/metrics.ts';
import type { Environment } from '../runtime/environment.ts';
import type { OwnObject } from '../runtime/own-object.ts';
import type { CachePoller } from './poller.ts';
import { failureOf, type Health } from './poller.ts';
import type { SendRetentionSet } from './retention-set.ts';

interface Dependencies extends Pick<Environment, 'client' | 'config' | 'events' | 'metrics'> {
  readonly storeState: OwnObject<ConfigMap>;
  readonly cache: CachePoller;
  readonly sendRetentionSet: SendRetentionSet;
}

/**
 * Setting this on the ConfigMap `<release>-store`, to any value, starts a garbage collection. The operator then removes
 * it.
 */
export const COLLECT_ANNOTATION = 'larder.dev/collect';

const RETRY_AFTER_MS = 60_000;

/**
 * Collects garbage on schedule and on demand, and reports every collection, those under pressure too. Its state is in
 * a ConfigMap and is written after the work, so a new leader makes up for a collection that was missed or cut short.
 */
export function garbageCollectionController(deps: Dependencies): ControllerSpec {
  const { client, config, events, metrics, storeState: configMap, cache, sendRetentionSet } = deps;
  const measure = collectionMetrics(metrics);
  /** The version of this controller's last write. Acting on an earlier one would collect twice. */
  let written = 0;
  let failure: string | undefined;

  const queue = new WorkQueue();
  const enqueue = (): void => queue.add('all');
  configMap.onChange(enqueue);
  cache.collections.subscribe(enqueue);
  cache.health.onChange(enqueue);
  config.onChange(enqueue);
  enqueue();
  return { name: 'collection', queue, reconcile };

  async function reconcile(_key: string, signal: AbortSignal): Promise<Outcome> {
    const state = configMap.current;
    if (!state) return configMap.write(undefined, {}, signal).then(() => undefined);
    if (Number(state.metadata.resourceVersion) < written) return undefined;
    reportHealth(state, cache.health.current);
    if (!cache.isUp) return undefined;

    const dueAt = retryAt(state) ?? nextRun(state, config.current.garbageCollection.schedule);
    const due = dueAt !== undefined && dueAt <= Date.now();
    const demanded = state.metadata.annotations?.[COLLECT_ANNOTATION] !== undefined;
    const unreported = [...cache.collections.values()].find(
      ({ startedAt }) => startedAt > (state.data?.startedAt ?? ''),
    );
    if (unreported) {
      await report(state, unreported, { due: false, demanded: false }, signal);
    } else if (due || demanded) {
      await sendRetentionSet(signal);
      const collection = await cache.call('collect', { trigger: demanded ? 'demand' : 'schedule' }, signal);
      await report(state, collection, { due, demanded }, signal);
    } else {
      return atEarliest(dueAt);
    }
    return undefined;
  }

  /** When to retry a failed garbage collection. A replica retries by itself, but not after a restart. */
  function retryAt({ data }: ConfigMap): number | undefined {
    if (!data?.error || cache.collections.size > 0) return undefined;
    return Date.parse(data.startedAt ?? '') + RETRY_AFTER_MS || undefined;
  }

  async function report(
    state: ConfigMap,
    collection: Collection,
    answers: { due: boolean; demanded: boolean },
    signal: AbortSignal,
  ): Promise<void> {
    const { trigger, startedAt, durationMs, bytesFreed, error } = collection;
    const seconds = (durationMs / 1000).toFixed(1);
    const result = { trigger, startedAt, seconds, bytesFreed: String(bytesFreed), error: error ?? null };
    const body = {
      data: { ...result, ...(answers.due && { scheduledAt: new Date().toISOString() }) },
      ...(answers.demanded && { metadata: { annotations: { [COLLECT_ANNOTATION]: null } } }),
    };
    const saved = await client.patch(ConfigMaps, configMap.name, { type: 'merge', body }, signal);
    written = Number(saved.metadata.resourceVersion);

    measure(collection);
    const summary = `freed ${formatSize(bytesFreed)} in ${seconds} s (trigger: ${trigger})`;
    if (error)
      events.warning(ConfigMaps, state.metadata, 'CollectionFailed', `Garbage collection ${summary}: ${error}`);
    else events.normal(ConfigMaps, state.metadata, 'Collected', `Garbage collection ${summary}.`);
  }

  function reportHealth({ metadata }: ConfigMap, health: Health): void {
    const now = failureOf(health);
    if (health.state === 'unsure' || now?.reason === failure) return;
    failure = now?.reason;
    if (now) events.warning(ConfigMaps, metadata, now.reason, now.message);
    else events.normal(ConfigMaps, metadata, 'StoreHealthy', 'The store works again.');
  }
}

function nextRun({ metadata, data }: ConfigMap, schedule: string): number | undefined {
  const last = Date.parse(data?.scheduledAt ?? '') || Date.parse(metadata.creationTimestamp ?? '');
  return schedule ? parseSchedule(schedule).next(new Date(last)).getTime() : undefined;
}

function collectionMetrics(metrics: Registry): (collection: Collection) => void {
  const runs = new Counter(metric('larder_operator_collections_total', metrics));
  const freed = new Counter(metric('larder_operator_collection_freed_bytes_total', metrics));
  const seconds = new Gauge(metric('larder_operator_collection_duration_seconds', metrics));
  // A counter that starts at its first failure shows no increase, and so would raise no alert.
  for (const trigger of ['schedule', 'demand', 'pressure'])
    for (const result of ['done', 'failed']) runs.inc({ trigger, result }, 0);
  return ({ trigger, durationMs, bytesFreed, error }) => {
    runs.inc({ trigger, result: error ? 'failed' : 'done' });
    freed.inc(Math.max(0, bytesFreed));
    seconds.set(durationMs / 1000);
  };
}

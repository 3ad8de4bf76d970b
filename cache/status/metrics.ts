import { Counter, Gauge, type Registry } from '@prometheus-io/client';
import type { CacheStatus, Collection } from '../../lib/control/api.ts';
import { type MetricName, metric } from '../../lib/process/metrics.ts';

/** How many registries get a metric label of their own. It is limited, because any pod can name a new registry. */
const MAX_REGISTRY_LABELS = 50;
const STORE_FAILURES = ['StoreUnavailable', 'StoreFull', 'StoreReadOnly'];

/** What the cache counts beside its requests. */
export class CacheMetrics {
  readonly upstreamBytes: Counter;
  readonly outagePulls: Counter;
  readonly damage: Counter;
  readonly rebuiltRecords: Counter;
  readonly #collections: Counter<'trigger' | 'result'>;
  readonly #freed: Counter;
  readonly #duration: Gauge;
  readonly #registry: Registry;

  constructor(registry: Registry) {
    this.#registry = registry;
    this.upstreamBytes = new Counter(metric('larder_cache_upstream_bytes_total', registry));
    this.outagePulls = new Counter(metric('larder_cache_outage_pulls_total', registry));
    this.damage = new Counter(metric('larder_cache_damaged_total', registry));
    this.rebuiltRecords = new Counter(metric('larder_cache_records_rebuilt_total', registry));
    this.#collections = new Counter(metric('larder_cache_collections_total', registry));
    this.#freed = new Counter(metric('larder_cache_collection_freed_bytes_total', registry));
    this.#duration = new Gauge(metric('larder_cache_collection_duration_seconds', registry));
  }

  collected({ trigger, error, bytesFreed, durationMs }: Collection): void {
    this.#collections.inc({ trigger, result: error ? 'failed' : 'done' });
    this.#freed.inc(bytesFreed);
    this.#duration.set(durationMs / 1000);
  }

  /** Adds the gauges that are read off the status at each scrape. */
  follow(status: () => CacheStatus): void {
    const gauge = (
      name: MetricName,
      read: (status: CacheStatus) => [label: string, value: number | undefined][],
    ): Gauge => {
      const options = metric(name, this.#registry);
      const [label] = options.labelNames;
      return new Gauge<string>({
        ...options,
        collect() {
          this.reset();
          for (const [key, value] of read(status()))
            if (value !== undefined) this.set(label ? { [label]: key } : {}, value);
        },
      });
    };
    const upstreamsOf = ({ upstreams }: CacheStatus): CacheStatus['upstreams'] =>
      upstreams.slice(0, MAX_REGISTRY_LABELS);

    gauge('larder_cache_store_used_bytes', ({ store }) => [['', store.usedBytes]]);
    gauge('larder_cache_store_max_bytes', ({ store }) => [['', store.maxBytes ?? 0]]);
    gauge('larder_cache_store_over_cap', ({ store }) => [['', Number(store.overCap)]]);
    gauge('larder_cache_store_failing', ({ store }) =>
      STORE_FAILURES.map((reason) => [reason, Number(store.failure?.reason === reason)]),
    );
    gauge('larder_cache_downloads', ({ downloads }) => [['', downloads.length]]);
    gauge('larder_cache_upstream_up', (all) =>
      upstreamsOf(all).map(({ registry, failure }) => [registry, Number(!failure)]),
    );
    gauge('larder_cache_upstream_quota_remaining', (all) =>
      upstreamsOf(all).map(({ registry, quota }) => [registry, quota?.remaining]),
    );
  }
}

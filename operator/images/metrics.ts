import { Gauge } from '@prometheus-io/client';
import { type CachedImage, isFailedRollout, PHASES } from '../../crds/cachedimage.ts';
import { type MetricName, metric } from '../../lib/process/metrics.ts';
import type { CachedImageStore } from '../cluster/custom-resources.ts';
import type { Environment } from '../runtime/environment.ts';
import type { CachePoller } from '../store/poller.ts';
import { failureOf } from '../store/poller.ts';

interface Dependencies extends Pick<Environment, 'metrics'> {
  readonly cachedImages: CachedImageStore;
  readonly cache: CachePoller;
}

const WARNINGS = [
  'NotFound',
  'TagMoved',
  'LoginRefused',
  'TLSFailure',
  'Unreachable',
  'RateLimited',
  'BrokenReply',
  'Rejected',
  'Forbidden',
  'QuotaLow',
  'NeitherCachedNorUpstream',
  'NoApprovedCredential',
  'BlockedUpstream',
  'PlatformNotStored',
  'RunningDigestNotStored',
];
const STORE_FAILURES = ['CacheUnreachable', 'StoreUnavailable', 'StoreFull', 'StoreReadOnly', 'OverCap'];

/** Registers gauges that are computed at each scrape. They always report every label value, even at zero. */
export function measureImages({ cachedImages, cache, metrics }: Dependencies): void {
  function gauge(name: MetricName, values: readonly string[], read: () => Iterable<string | undefined>): void {
    const options = metric(name, metrics);
    const [label = ''] = options.labelNames;
    new Gauge<string>({
      ...options,
      collect() {
        const found = Map.groupBy(read(), (value) => value);
        for (const value of values) this.set({ [label]: value }, found.get(value)?.length ?? 0);
      },
    });
  }

  gauge('larder_operator_images', PHASES, () => cachedImages.values().map(({ status }) => status?.phase));
  gauge('larder_operator_image_warnings', WARNINGS, () => cachedImages.values().flatMap(warningsOf));
  gauge('larder_operator_store_trouble', STORE_FAILURES, () => [failureOf(cache.health.current)?.reason]);
}

function warningsOf({ status }: CachedImage): string[] {
  const conditions = !status || status.unusedSince || isFailedRollout(status) ? [] : (status.conditions ?? []);
  return conditions.filter(({ type }) => type !== 'Ready').map(({ reason }) => reason);
}

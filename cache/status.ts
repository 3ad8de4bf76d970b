import type { CacheStatus, Failure } from '../lib/control/api.ts';
import { formatRepository } from '../lib/oci/reference.ts';
import { VERSION } from '../lib/service/version.ts';
import { isPublic } from './catalog/record.ts';
import type { CacheParts } from './parts.ts';

function plain(failure: Failure | undefined): Failure | undefined {
  return failure && { reason: failure.reason, message: failure.message };
}

export function statusOf(parts: CacheParts): CacheStatus {
  const { store, catalog, capacity, monitor, writes, collector, traffic, upstreams, downloads } = parts;
  return {
    version: VERSION,
    startedAt: traffic.startedAt,
    store: {
      kind: store.kind,
      usedBytes: catalog.usedBytes,
      maxBytes: capacity.maxBytes,
      failure: plain(monitor.failure ?? writes.failure),
      overCap: capacity.overCap,
      collecting: collector.running,
      lastCollection: collector.last,
    },
    traffic: traffic.counts,
    upstreams: upstreams.breakers().map(([registry, { failure, checkedAt }]) => ({
      registry,
      failure: plain(failure),
      checkedAt: checkedAt.toISOString(),
      quota: upstreams.quota(registry),
    })),
    downloads: downloads.all().map(({ name, digest, received, size }) => ({
      repository: formatRepository(name),
      digest,
      private: !isPublic(catalog.of(name)),
      receivedBytes: received,
      size,
    })),
    history: traffic.history,
  };
}

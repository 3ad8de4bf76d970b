import type { CacheStatus, Failure } from '../../lib/control/api.ts';
import { scopedTokenKeyId } from '../../lib/control/scoped-token.ts';
import { formatRepository } from '../../lib/oci/reference.ts';
import { VERSION } from '../../lib/process/version.ts';
import type { Upstreams } from '../../lib/upstream/upstreams.ts';
import type { Downloads } from '../download/downloads.ts';
import type { Capacity } from '../gc/capacity.ts';
import type { Collector } from '../gc/collector.ts';
import type { Installs } from '../gc/installs.ts';
import type { GcRoots } from '../gc/roots.ts';
import { countUnowned } from '../gc/unowned.ts';
import type { Rebuilder } from '../integrity/rebuild.ts';
import { isPublic } from '../record.ts';
import type { MetadataIndex } from '../records/metadata-index.ts';
import type { Copier } from '../replicas/copier.ts';
import type { StoreIdentity } from '../store/identity.ts';
import type { StoreMonitor } from '../store/monitor.ts';
import type { Store } from '../store/store.ts';
import type { WriteBarrier } from '../store/write-barrier.ts';
import type { TrafficLog } from './traffic.ts';

interface Dependencies {
  readonly store: Store;
  readonly identity: StoreIdentity;
  readonly metadata: MetadataIndex;
  readonly capacity: Capacity;
  readonly monitor: StoreMonitor;
  readonly barrier: WriteBarrier;
  readonly collector: Collector;
  readonly installs: Installs;
  readonly gcRoots: GcRoots;
  readonly traffic: TrafficLog;
  readonly upstreams: Upstreams;
  readonly downloads: Downloads;
  readonly copier: Copier | undefined;
  readonly rebuilder: Rebuilder;
  readonly scopedTokenKeys: () => readonly string[];
}

function plain(failure: Failure | undefined): Failure | undefined {
  return failure && { reason: failure.reason, message: failure.message };
}

function isoTime(ms: number | undefined): string | undefined {
  return ms === undefined ? undefined : new Date(ms).toISOString();
}

export function statusOf(deps: Dependencies): CacheStatus {
  const { store, metadata, capacity, monitor, barrier, collector, traffic, upstreams, downloads, rebuilder } = deps;
  const [key] = deps.scopedTokenKeys();
  const { sharedUntil } = deps.installs;
  return {
    version: VERSION,
    startedAt: traffic.startedAt,
    store: {
      kind: store.kind,
      createdAt: deps.identity.marker?.createdAt,
      ...deps.copier?.storeStatus,
      usedBytes: metadata.usedBytes,
      maxBytes: capacity.maxBytes,
      failure: plain(monitor.failure ?? metadata.failure ?? barrier.failure),
      overCap: capacity.overCap,
      collecting: collector.running,
      lastCollection: collector.last,
      rebuiltRecords: rebuilder.rebuilt,
      unownedImages: countUnowned(metadata.all()),
      sharedUntil: sharedUntil === Number.POSITIVE_INFINITY ? 'claimed' : isoTime(sharedUntil),
    },
    scopedTokenKeyId: key && scopedTokenKeyId(key),
    traffic: traffic.counts,
    allOutagePulls: deps.gcRoots.outagePulls,
    upstreams: upstreams.breakers().map(([registry, { failure, checkedAt }]) => ({
      registry,
      failure: plain(failure),
      checkedAt: checkedAt.toISOString(),
      quota: upstreams.quota(registry),
    })),
    downloads: downloads.all().map(({ name, digest, received, size }) => ({
      repository: formatRepository(name),
      digest,
      private: !isPublic(metadata.of(name)),
      receivedBytes: received,
      size,
    })),
    history: traffic.history,
  };
}

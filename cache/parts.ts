import type { Registry } from '@prometheus-io/client';
import type { LiveConfig } from '../lib/service/config/live.ts';
import type { Logger } from '../lib/service/log.ts';
import type { CloudCredential } from '../lib/upstream/shared-credentials.ts';
import type { Upstreams } from '../lib/upstream/upstreams.ts';
import { Access } from './access/access.ts';
import { Grants } from './access/grants.ts';
import { Identities } from './access/identity.ts';
import { Inquiries } from './access/inquiries.ts';
import { Catalog } from './catalog/catalog.ts';
import { Blobs } from './content/blobs.ts';
import { Downloads } from './content/downloads.ts';
import { Fills } from './content/fills.ts';
import { Manifests } from './content/manifests.ts';
import { Spool } from './content/spool.ts';
import { StoredContent } from './content/stored.ts';
import { CacheMetrics } from './metrics.ts';
import type { Store } from './store/store.ts';
import { Writes } from './store/writes.ts';
import { Tasks } from './tasks.ts';
import { TrafficLog } from './traffic.ts';
import { Audit } from './upkeep/audit.ts';
import { Capacity } from './upkeep/capacity.ts';
import { Claims } from './upkeep/claims.ts';
import { Collector } from './upkeep/collector.ts';
import { StoreMonitor } from './upkeep/monitor.ts';
import { Pauses } from './upkeep/pauses.ts';
import { type PeerOptions, Peers } from './upkeep/peers.ts';

export interface CacheOptions {
  readonly config: LiveConfig;
  readonly store: Store;
  readonly spoolDirectory: string;
  readonly upstreams: Upstreams;
  readonly cloudCredential: CloudCredential;
  readonly log: Logger;
  readonly metrics: Registry;
  /** Opens the control API. */
  readonly token?: string;
  /** An operator says what is in use, and when to collect. */
  readonly managed?: boolean;
  /** For a store that other replicas use too. */
  readonly peerOptions?: PeerOptions;
}

export interface CacheParts extends CacheOptions {
  readonly tasks: Tasks;
  readonly traffic: TrafficLog;
  readonly own: CacheMetrics;
  readonly writes: Writes;
  readonly catalog: Catalog;
  readonly monitor: StoreMonitor;
  readonly claims: Claims;
  readonly pauses: Pauses;
  readonly peers: Peers;
  readonly collector: Collector;
  readonly capacity: Capacity;
  readonly stored: StoredContent;
  readonly audit: Audit;
  readonly spool: Spool;
  readonly downloads: Downloads;
  readonly manifests: Manifests;
  readonly blobs: Blobs;
  readonly fills: Fills;
  readonly identities: Identities;
  readonly inquiries: Inquiries;
  readonly access: Access;
}

/** Wires the cache together, from the store upwards. Each part names the others that it uses in its own `Parts`. */
export function assemble(options: CacheOptions): CacheParts {
  const { config, store, upstreams, log, peerOptions } = options;
  const [tasks, traffic, own, writes] = [
    new Tasks(log),
    new TrafficLog(),
    new CacheMetrics(options.metrics),
    new Writes(),
  ];
  const catalog = new Catalog(store, writes, peerOptions && { seed: options.token });
  const monitor = new StoreMonitor(store, log);
  const claims = new Claims(config, options.managed ?? false);
  const pauses = new Pauses(writes, catalog);
  const peers = new Peers(peerOptions, pauses, catalog);
  const base = { ...options, tasks, traffic, own, writes, catalog, monitor, claims, pauses, peers };

  const collector = new Collector({ ...base, onCollection: (collection) => own.collected(collection) });
  const capacity = new Capacity({ ...base, collector });
  const onDamage = (stuck: boolean): void => {
    own.damage.inc();
    // What befell one blob may have befallen others.
    monitor.suspect = true;
    if (stuck) void collector.collect('demand');
  };
  const stored = new StoredContent({ ...base, onDamage });
  const upkeep = { ...base, collector, capacity, stored, audit: new Audit({ ...base, stored }) };

  const spool = new Spool(options.spoolDirectory, config);
  const downloads = new Downloads({ ...upkeep, spool });
  const manifests = new Manifests(upkeep);
  const countUpstream = (bytes: number): void => {
    traffic.fetched(bytes);
    own.upstreamBytes.inc(bytes);
  };
  const blobs = new Blobs({ ...upkeep, manifests, downloads, countUpstream });
  const content = { spool, downloads, manifests, blobs, fills: new Fills({ ...upkeep, manifests, blobs }) };

  const identities = new Identities(config, options.token, options.cloudCredential);
  const grants = new Grants(catalog, config);
  const inquiries = new Inquiries(upstreams, catalog, grants, config);
  return {
    ...upkeep,
    ...content,
    identities,
    inquiries,
    access: new Access({ ...base, identities, grants, inquiries }),
  };
}

import { randomUUID } from 'node:crypto';
import type { RequestListener } from 'node:http';
import type { Registry } from '@prometheus-io/client';
import type { Live } from '../lib/base/live.ts';
import type { LiveConfig } from '../lib/config/live.ts';
import type { CacheStatus } from '../lib/control/api.ts';
import type { RepositoryName } from '../lib/oci/reference.ts';
import type { ImageSource } from '../lib/oci/repository.ts';
import type { Pull } from '../lib/oci/server/pull.ts';
import type { Route } from '../lib/oci/server/route.ts';
import type { Logger } from '../lib/process/log.ts';
import { Tasks } from '../lib/process/tasks.ts';
import type { CloudCredential } from '../lib/upstream/shared-credentials.ts';
import type { Upstreams } from '../lib/upstream/upstreams.ts';
import { Access } from './access/access.ts';
import { Identities } from './access/identity.ts';
import { Attachments } from './content/attachments.ts';
import { Blobs } from './content/blobs.ts';
import { Fills } from './content/fills.ts';
import { Manifests } from './content/manifests.ts';
import { StoredContent } from './content/stored.ts';
import { Tags } from './content/tags.ts';
import { type Calls, controlCalls } from './control/calls.ts';
import { imageCalls } from './control/images.ts';
import { openStored, Pushes } from './control/transfer.ts';
import { Downloads } from './download/downloads.ts';
import { Spool } from './download/spool.ts';
import { Capacity } from './gc/capacity.ts';
import { Collector } from './gc/collector.ts';
import { Installs } from './gc/installs.ts';
import { LastCopies } from './gc/last-copies.ts';
import { GcRoots } from './gc/roots.ts';
import { HubNames } from './hub-names.ts';
import { Audit } from './integrity/audit.ts';
import { Rebuilder } from './integrity/rebuild.ts';
import { StoreVerifier } from './integrity/verify.ts';
import { startMaintenance } from './maintenance.ts';
import { statusPage } from './page/page.ts';
import { Pulls } from './pulls.ts';
import { MetadataIndex } from './records/metadata-index.ts';
import { BlobCopies } from './replicas/blob-copies.ts';
import { Copier } from './replicas/copier.ts';
import { ExclusiveAccess } from './replicas/exclusive-access.ts';
import { Follower } from './replicas/follower.ts';
import { ImageCopies } from './replicas/image-copies.ts';
import { PeerBarrier } from './replicas/peer-barrier.ts';
import { type PeerOptions, Peers, sharesStore } from './replicas/peers.ts';
import { Redirects } from './replicas/redirects.ts';
import { Salvage } from './salvage/salvage.ts';
import { type CacheSecrets, scopedTokenKeys } from './secrets.ts';
import { CacheMetrics } from './status/metrics.ts';
import { watchOutagePulls } from './status/outage-pulls.ts';
import { statusOf } from './status/status.ts';
import { TrafficLog } from './status/traffic.ts';
import { DiskReserve } from './store/disk-reserve.ts';
import { StoreIdentity } from './store/identity.ts';
import { StoreMonitor } from './store/monitor.ts';
import type { Store } from './store/store.ts';
import { WriteBarrier } from './store/write-barrier.ts';

export interface CacheOptions {
  readonly config: LiveConfig;
  readonly store: Store;
  readonly spoolDirectory: string;
  /** How much of the spool's disk to leave free: a share such as `20%`, or a size. */
  readonly diskReserve?: string;
  readonly upstreams: Upstreams;
  readonly cloudCredential: CloudCredential;
  readonly log: Logger;
  readonly metrics: Registry;
  /** Without a token, the control API is closed. */
  readonly secrets: Live<CacheSecrets>;
  /** Whether an operator tells the cache what is in use, and when to collect garbage. */
  readonly managed?: boolean;
  /** How to find the other replicas, if there can be any. */
  readonly peerOptions?: PeerOptions;
}

/** What the cache's server and its shutdown use. */
export interface Services {
  readonly pulls: Pulls;
  readonly pushes: Pushes;
  readonly openStored: (pull: Pull) => Promise<ImageSource>;
  readonly calls: Calls;
  readonly page: RequestListener;
  readonly peers: Peers;
  readonly copier: Copier | undefined;
  readonly metadata: MetadataIndex;
  readonly traffic: TrafficLog;
  readonly tasks: Tasks;
  readonly barrier: WriteBarrier;
  /** Reads the store and starts the periodic tasks. */
  start(): Promise<void>;
}

/** Wires the cache together, from the store upwards. */
export function createServices(options: CacheOptions): Services {
  const { config, store, upstreams, log, peerOptions } = options;
  const tasks = new Tasks(log);
  const traffic = new TrafficLog();
  const metrics = new CacheMetrics(options.metrics);

  const shared = sharesStore(peerOptions);
  const barrier = new WriteBarrier();
  const identity = new StoreIdentity(store);
  const randomSeed = randomUUID();
  const saltSeed = (): string => (peerOptions && options.secrets.current.saltSeed) ?? randomSeed;
  const metadata = new MetadataIndex({ store, identity, barrier, saltSeed, shared });
  const monitor = new StoreMonitor(identity, log);
  const peerBarrier = new PeerBarrier(barrier, metadata);
  const peers = new Peers(peerOptions, peerBarrier);
  const follower = shared ? new Follower(peers, metadata) : undefined;
  const exclusive = new ExclusiveAccess({ config, barrier, peerBarrier, peers });

  const installs = new Installs({ store, metadata, identity, barrier, sharable: !store.directory || shared });
  const gcRoots = new GcRoots(config, options.managed ?? false, installs);
  const lastCopies: LastCopies = new LastCopies({ metadata, check: (request) => images.check(request) });
  const onDamage = (needsSweep: boolean): void => {
    metrics.damage.inc();
    // Whatever damaged one blob may have damaged others.
    monitor.dirty = true;
    // An upload does not replace corrupt bytes, so nothing is stored until the sweep has deleted them.
    if (needsSweep) void collector.collect('demand').finally(barrier.pause().resume);
  };
  const stored = new StoredContent({ metadata, store, identity, log, onDamage });
  const rebuilder = new Rebuilder({
    store,
    metadata,
    stored,
    exclusive,
    log,
    needed: () => gcRoots.needed ?? [],
    onRebuilt: () => metrics.rebuiltRecords.inc(),
  });
  const audit = new Audit({ metadata, store, stored, rebuilder });
  const verifier = new StoreVerifier({ store, metadata, stored, rebuilder, exclusive, tasks });
  const collector: Collector = new Collector({
    metadata,
    store,
    identity,
    barrier,
    gcRoots,
    installs,
    lastCopies,
    exclusive,
    tasks,
    log,
    repairRecords: (signal, only) => rebuilder.repairAll(signal, only),
    onCollection: (collection) => metrics.collected(collection),
  });
  const diskReserve = new DiskReserve(options.diskReserve ?? '0', options.spoolDirectory, store.directory);
  const capacity = new Capacity({ config, metadata, store, gcRoots, collector, diskReserve });

  const spool = new Spool(options.spoolDirectory);
  const downloads = new Downloads({ config, metadata, store, barrier, spool, diskReserve, capacity, tasks });
  const manifests = new Manifests({ metadata, stored, monitor, upstreams });
  const countUpstream = (digest: string, bytes: number): void => {
    traffic.fetched(digest, bytes);
    metrics.upstreamBytes.inc(bytes);
  };
  const blobs = new Blobs({ config, metadata, store, barrier, stored, manifests, downloads, monitor, countUpstream });
  const attachments = new Attachments({ config, metadata, upstreams, log });
  const fills = new Fills({ metadata, store, barrier, stored, manifests, blobs, attachments, capacity, tasks, log });
  const tags = new Tags({ metadata, manifests, fills, gcRoots });
  const imageCopies = new ImageCopies({ metadata, store, barrier, downloads, gcRoots });
  const copier =
    peerOptions &&
    new Copier({
      options: peerOptions,
      peers,
      metadata,
      identity,
      monitor,
      barrier,
      gcRoots,
      images: imageCopies,
      tasks,
      log,
    });

  const tokenKeys = scopedTokenKeys(options.secrets);
  const identities = new Identities(config, tokenKeys, options.cloudCredential);
  const access = new Access({ config, metadata, upstreams, identities, tasks });

  // In a cluster, the webhook or the runtime always names the registry.
  const hubNames = options.managed ? undefined : new HubNames(config, metadata, upstreams.resolver);
  const nameOf = (route: Route): RepositoryName | Promise<RepositoryName> => hubNames?.nameOf(route) ?? route.name;
  const redirects = new Redirects({ store, blobs, peers });
  const copies = new BlobCopies({ metadata, stored, downloads });
  const countOutagePull = (): void => {
    traffic.servedInOutage();
    metrics.outagePulls.inc();
  };
  const pulls = new Pulls({
    onStoredPull: watchOutagePulls({ metadata, upstreams, lastCopies, count: countOutagePull }),
    access,
    upstreams,
    identities,
    metadata,
    manifests,
    tags,
    blobs,
    redirects,
    copies,
    peers,
    fills,
    gcRoots,
    nameOf,
  });
  const images = imageCalls({
    access,
    identities,
    upstreams,
    metadata,
    stored,
    manifests,
    fills,
    gcRoots,
    monitor,
  });
  const salvage = new Salvage({
    access,
    identities,
    upstreams,
    metadata,
    store,
    barrier,
    stored,
    blobs,
    capacity,
    monitor,
  });

  const status = (): CacheStatus =>
    statusOf({
      store,
      identity,
      metadata,
      capacity,
      monitor,
      barrier,
      collector,
      installs,
      gcRoots,
      traffic,
      upstreams,
      downloads,
      rebuilder,
      copier,
      scopedTokenKeys: tokenKeys,
    });
  return {
    pulls,
    pushes: new Pushes({ metadata, store, barrier, stored, downloads, gcRoots }),
    openStored: (pull) => openStored({ metadata, stored }, pull),
    calls: controlCalls({
      imageCalls: { ...images, check: lastCopies.check },
      salvage: salvage.call,
      metadata,
      gcRoots,
      installs,
      collector,
      peerBarrier,
      peers,
      follower,
      copier,
      exclusive,
      verifier,
      monitor,
      status,
    }),
    page: statusPage({ metadata, gcRoots, status }),
    peers,
    copier,
    metadata,
    traffic,
    tasks,
    barrier,
    async start() {
      await spool.load();
      await startMaintenance({
        config,
        metadata,
        identity,
        barrier,
        monitor,
        audit,
        rebuilder,
        capacity,
        collector,
        gcRoots,
        installs,
        peers,
        follower,
        tasks,
        log,
      });
      await copier?.start();
      metrics.follow(status);
    },
  };
}

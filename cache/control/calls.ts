import type { CacheStatus, CallName, RequestOf, ResponseOf } from '../../lib/control/api.ts';
import { parseReference, tagOrDigestOf } from '../../lib/oci/reference.ts';
import { HttpError } from '../../lib/oci/server/http-error.ts';
import type { Collector } from '../gc/collector.ts';
import type { Installs } from '../gc/installs.ts';
import { noteUse } from '../gc/last-use.ts';
import type { GcRoots } from '../gc/roots.ts';
import { claimUnowned } from '../gc/unowned.ts';
import type { StoreVerifier } from '../integrity/verify.ts';
import { attachmentsOf, contentOf, isPublic } from '../record.ts';
import { setEntry } from '../records/cells.ts';
import type { MetadataIndex } from '../records/metadata-index.ts';
import { EVERYTHING, openImage, storedDigestOf } from '../records/visibility.ts';
import type { Copier } from '../replicas/copier.ts';
import type { ExclusiveAccess } from '../replicas/exclusive-access.ts';
import type { Follower } from '../replicas/follower.ts';
import type { PeerBarrier } from '../replicas/peer-barrier.ts';
import type { Peers } from '../replicas/peers.ts';
import type { StoreMonitor } from '../store/monitor.ts';
import { StoreError } from '../store/store.ts';
import { ImageFeed } from './image-feed.ts';
import type { ImageCalls } from './images.ts';

export type Calls = {
  readonly [Name in CallName]: (request: RequestOf<Name>) => ResponseOf<Name> | Promise<ResponseOf<Name>>;
};

interface Dependencies {
  readonly imageCalls: ImageCalls;
  readonly salvage: Calls['salvage'];
  readonly metadata: MetadataIndex;
  readonly gcRoots: GcRoots;
  readonly installs: Installs;
  readonly collector: Collector;
  readonly peerBarrier: PeerBarrier;
  readonly peers: Peers;
  readonly follower: Follower | undefined;
  readonly copier: Copier | undefined;
  readonly exclusive: ExclusiveAccess;
  readonly verifier: StoreVerifier;
  readonly monitor: StoreMonitor;
  readonly status: () => CacheStatus;
}

/** What each call of the control API does. */
export function controlCalls(deps: Dependencies): Calls {
  const { metadata, gcRoots, installs, collector, peerBarrier, peers, follower, exclusive, verifier, monitor } = deps;
  const { copier } = deps;
  const feed = new ImageFeed(metadata, copier);
  return {
    ...deps.imageCalls,
    salvage: deps.salvage,
    async images({ among, since }) {
      if (among) await follower?.catchUpAmong(among);
      if (!metadata.loaded)
        throw monitor.failure ?? new StoreError('StoreUnavailable', 'the records have not been read yet');
      return feed.list(since);
    },
    async remove({ image }) {
      const reference = parseReference(image);
      await metadata.refresh(reference);
      const tagOrDigest = tagOrDigestOf(reference);
      const root = metadata.of(reference).roots.get(tagOrDigest);
      if (root && !root.unowned && (await installs.isAlone()))
        metadata.change(reference, setEntry(metadata.of(reference), 'roots', tagOrDigest, undefined));
      return {};
    },
    async publish({ image, ifPublic = false }) {
      const reference = parseReference(image);
      await metadata.read(reference);
      const record = metadata.of(reference);
      const digest = storedDigestOf(record, tagOrDigestOf(reference), EVERYTHING);
      if (digest && (!ifPublic || isPublic(record))) {
        const parts = contentOf(record, [digest], attachmentsOf(record));
        metadata.change(reference, openImage(record, [...parts.keys()], !ifPublic));
        await metadata.saveDue(performance.now());
      }
      return {};
    },
    async claim() {
      await installs.takeOver();
      return { images: await claimUnowned(metadata) };
    },
    needs(retentionSet) {
      noteUse(metadata, gcRoots.needed?.difference(new Set(retentionSet.keep)) ?? []);
      gcRoots.setRetentionSet(retentionSet);
      return {};
    },
    collect: ({ trigger }) => collector.collect(trigger),
    verify: ({ start, repair = false }) => ({
      verification: start ? verifier.start(repair) : verifier.progress,
      node: copier?.greeting.node,
    }),
    async pause({ by, forMs }) {
      await (forMs > 0 ? peerBarrier.pause(by, forMs) : peerBarrier.resume(by));
      return { holds: gcRoots.leases };
    },
    greet({ from, since }) {
      peers.announcedBy(from);
      return {
        collecting: exclusive.held,
        zone: peers.zone,
        revision: metadata.written.revision,
        written: metadata.written.since(since),
        ...copier?.greeting,
      };
    },
    records(request) {
      if (!copier) throw new HttpError(404, 'UNSUPPORTED', 'this cache has no replicas');
      return copier.records(request);
    },
    offer(request) {
      copier?.offer(request);
      return {};
    },
    status: deps.status,
  };
}

import { mutex } from '../../lib/async/concurrency.ts';
import { unlessAborted } from '../../lib/async/deadline.ts';
import type { Collection } from '../../lib/control/api.ts';
import { parseDuration } from '../../lib/go/duration.ts';
import { formatRepository } from '../../lib/oci/reference.ts';
import type { LiveConfig } from '../../lib/service/config/live.ts';
import { type Logger, messageOf } from '../../lib/service/log.ts';
import type { Tasks } from '../../lib/service/tasks.ts';
import type { MetadataIndex } from '../metadata/metadata-index.ts';
import type { RepositoryRecord } from '../records/record.ts';
import type { PeerBarrier } from '../replicas/peer-barrier.ts';
import type { Peers } from '../replicas/peers.ts';
import { type Store, StoreError } from '../store/store.ts';
import type { WriteBarrier } from '../store/write-barrier.ts';
import { decideRetention, type RetentionPlan } from './retention.ts';
import type { GcRoots } from './roots.ts';

interface Dependencies {
  readonly config: LiveConfig;
  readonly metadata: MetadataIndex;
  readonly store: Store;
  readonly barrier: WriteBarrier;
  readonly gcRoots: GcRoots;
  readonly peerBarrier: PeerBarrier;
  readonly peers: Peers;
  readonly tasks: Tasks;
  readonly log: Logger;
  readonly onCollection: (collection: Collection) => void;
}

/**
 * Frees what nothing claims. Reads go on throughout. Records shrink before any byte is deleted and the pause lives in
 * memory alone, so a collection that is killed leaves no lock and loses nothing: only garbage for the next.
 */
export class Collector {
  running = false;
  last: Collection | undefined;
  readonly #deps: Dependencies;
  readonly #oneAtATime = mutex();

  constructor(deps: Dependencies) {
    this.#deps = deps;
  }

  /** Evicts down to `targetBytes`, which is asked once writes have stopped. A failure is in the result. */
  async collect(
    trigger: Collection['trigger'],
    targetBytes = (): number => Number.POSITIVE_INFINITY,
  ): Promise<Collection> {
    const { tasks, log, barrier, onCollection } = this.#deps;
    // Taken at once, so that nothing is stored between the finding of a corrupt blob and the sweep that removes it.
    const { drained, resume } = barrier.pause();
    try {
      return await this.#oneAtATime(async () => {
        const [startedAt, started] = [new Date().toISOString(), performance.now()];
        let outcome: Pick<Collection, 'bytesFreed' | 'error'> = { bytesFreed: 0 };
        this.running = true;
        await tasks.run(async (signal) => {
          outcome = await this.#run(drained, targetBytes, signal).then(
            (bytesFreed) => ({ bytesFreed }),
            (error: unknown) => ({ bytesFreed: 0, error: messageOf(error) }),
          );
        });
        this.running = false;
        this.last = { trigger, startedAt, durationMs: Math.round(performance.now() - started), ...outcome };
        log[outcome.error ? 'warn' : 'info'](this.last, outcome.error ? 'collection failed' : 'collected');
        onCollection(this.last);
        return this.last;
      });
    } finally {
      resume();
    }
  }

  async #run(drained: Promise<unknown>, targetBytes: () => number, stopping: AbortSignal): Promise<number> {
    const { config, metadata, store, barrier, gcRoots, peerBarrier, peers, log } = this.#deps;
    // Two replicas that begin together pause each other, and both find that out before they delete anything.
    const alone = (): void => {
      if (peerBarrier.any) throw new Error('another replica is collecting');
    };
    await unlessAborted(peerBarrier.tested(), stopping);
    alone();
    const deadline = AbortSignal.any([
      stopping,
      AbortSignal.timeout(parseDuration(config.current.garbageCollection.deadline)),
    ]);
    await unlessAborted(drained, deadline);
    return peers.whilePaused(deadline, async (signal, holds) => {
      alone();
      await metadata.sync();
      const before = metadata.usedBytes;
      const policy = gcRoots.policy(targetBytes(), holds);
      const plan = decideRetention(metadata.all(), policy);
      for (const image of plan.evicted) log.info({ image }, 'evicted');
      for (const record of metadata.all()) this.#prune(record, plan);
      for (const record of metadata.all()) await this.#save(record, policy.held.has(formatRepository(record)));
      const freed = (await store.sweep(metadata.all(), signal)) ?? before - metadata.usedBytes;
      if (freed > 0) barrier.recovered('StoreFull');
      return freed;
    });
  }

  #prune(record: RepositoryRecord, { live }: RetentionPlan): void {
    const { digests = new Set(), tagsAndDigests = new Set() } = live.get(formatRepository(record)) ?? {};
    const deadTagsAndDigests = [...record.roots.keys()].filter((tagOrDigest) => !tagsAndDigests.has(tagOrDigest));
    const deadDigests = [...record.manifests.keys(), ...record.blobs.keys()].filter((digest) => !digests.has(digest));
    if (deadTagsAndDigests.length + deadDigests.length === 0) return;
    this.#deps.metadata.change(record, `prune ${performance.now()}`, ({ roots, manifests, blobs }) => {
      for (const tagOrDigest of deadTagsAndDigests) roots.delete(tagOrDigest);
      for (const digest of deadDigests) {
        manifests.delete(digest);
        blobs.delete(digest);
      }
    });
  }

  async #save(record: RepositoryRecord, held: boolean): Promise<void> {
    const { metadata } = this.#deps;
    const empty = record.roots.size + record.manifests.size + record.blobs.size === 0;
    if (empty && !held && !metadata.isActive(record)) return metadata.drop(record);
    // A full disk must not stop the sweep that relieves it. The record in memory is right, and is saved afterwards.
    await metadata.saveNow(record).catch((error: unknown) => {
      if (!(error instanceof StoreError && error.reason === 'StoreFull')) throw error;
    });
  }
}

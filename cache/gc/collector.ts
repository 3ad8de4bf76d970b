import { backoff } from '../../lib/base/backoff.ts';
import { mapBounded, mutex } from '../../lib/base/concurrency.ts';
import { messageOf } from '../../lib/base/message.ts';
import type { Collection, Leases } from '../../lib/control/api.ts';
import type { Digest } from '../../lib/oci/digest.ts';
import { formatRepository, parseReference, type RepositoryName } from '../../lib/oci/reference.ts';
import type { Logger } from '../../lib/process/log.ts';
import type { Tasks } from '../../lib/process/tasks.ts';
import { hasContent, type RepositoryRecord } from '../record.ts';
import { type Edit, setEntry } from '../records/cells.ts';
import { dropContent } from '../records/images.ts';
import type { MetadataIndex } from '../records/metadata-index.ts';
import type { StoreIdentity } from '../store/identity.ts';
import { type Store, unlessFull } from '../store/store.ts';
import type { Exclusive, WriteBarrier } from '../store/write-barrier.ts';
import type { Installs } from './installs.ts';
import type { LastCopies } from './last-copies.ts';
import { assertKeepsNeeded, decideRetention, type Policy, type RetentionPlan } from './retention.ts';
import type { GcRoots } from './roots.ts';

interface Dependencies {
  readonly metadata: MetadataIndex;
  readonly store: Store;
  readonly identity: StoreIdentity;
  readonly barrier: WriteBarrier;
  readonly gcRoots: GcRoots;
  readonly installs: Installs;
  readonly lastCopies: LastCopies;
  readonly exclusive: Exclusive;
  readonly tasks: Tasks;
  readonly log: Logger;
  /** Makes these records, or all of them, list all that their repositories hold, or fails. */
  readonly repairRecords: (signal: AbortSignal, only?: readonly RepositoryName[]) => Promise<void>;
  readonly onCollection: (collection: Collection) => void;
}

const RETRY_MS = { first: 10_000, longest: 30 * 60_000 };
/** How long upstream is asked about the images that would go. A download may be waiting for an eviction. */
const VET_WITHIN_MS = { pressure: 2000, demand: 30_000, schedule: 5 * 60_000 };
const RECORDS_AT_ONCE = 8;

/**
 * Collects garbage in two steps. It first notes in the records what it drops, and then has the store delete only that.
 * Reads go on throughout. A collection that is killed leaves no lock and loses nothing, and the next one finishes it.
 */
export class Collector {
  running = false;
  last: Collection | undefined;
  readonly #deps: Dependencies;
  readonly #oneAtATime = mutex();
  /** Set after a failure. `at` is on the `performance.now()` clock. */
  #retry: { readonly trigger: Collection['trigger']; readonly failures: number; readonly at: number } | undefined;

  constructor(deps: Dependencies) {
    this.#deps = deps;
  }

  /** Whether the last collection has failed so lately that another should only be made on request. */
  get isBackingOff(): boolean {
    return performance.now() < (this.#retry?.at ?? 0);
  }

  /** Repeats a collection that has failed, once its wait is over. */
  async retryIfDue(): Promise<void> {
    if (this.#retry && !this.isBackingOff && !this.running) await this.collect(this.#retry.trigger);
  }

  /** Evicts down to `targetBytes`, which is asked once writes have stopped. A failure is in the result. */
  collect(trigger: Collection['trigger'], targetBytes = (): number => Number.POSITIVE_INFINITY): Promise<Collection> {
    const { tasks, log, onCollection } = this.#deps;
    return this.#oneAtATime(async () => {
      const [startedAt, started] = [new Date().toISOString(), performance.now()];
      let outcome: Pick<Collection, 'bytesFreed' | 'error'> = { bytesFreed: 0 };
      this.running = true;
      await tasks.run(async (stopping) => {
        outcome = await this.#vetAndRun(trigger, targetBytes, stopping).then(
          (bytesFreed) => ({ bytesFreed }),
          (error: unknown) => ({ bytesFreed: 0, error: messageOf(error) }),
        );
      });
      this.running = false;
      const failures = (this.#retry?.failures ?? 0) + 1;
      const at = performance.now() + backoff(failures, RETRY_MS.first, RETRY_MS.longest);
      this.#retry = outcome.error ? { trigger, failures, at } : undefined;
      this.last = { trigger, startedAt, durationMs: Math.round(performance.now() - started), ...outcome };
      log[outcome.error ? 'warn' : 'info'](this.last, outcome.error ? 'collection failed' : 'collected');
      onCollection(this.last);
      return this.last;
    });
  }

  /** Upstream is asked first, so that no write waits for it. */
  async #vetAndRun(trigger: Collection['trigger'], targetBytes: () => number, stopping: AbortSignal): Promise<number> {
    const { metadata, gcRoots, installs, lastCopies, exclusive } = this.#deps;
    if (!(await installs.isAlone())) return 0;
    if (!metadata.loaded) await metadata.sync();
    // The time stands still, so that no image expires after upstream was asked about the others.
    const now = Date.now();
    const policyFor = (unanswered: ReadonlySet<string>, leases?: Leases): Policy => ({
      ...gcRoots.policy(targetBytes(), leases),
      now,
      unanswered,
    });
    const doomed = (unanswered: ReadonlySet<string>): string[] => {
      const { evicted, expired } = decideRetention(metadata.all(), policyFor(unanswered));
      return [...evicted, ...expired];
    };
    const deadline = AbortSignal.any([stopping, AbortSignal.timeout(VET_WITHIN_MS[trigger])]);
    const unanswered = await lastCopies.vet(doomed, deadline);
    return exclusive.run(stopping, (signal, leases) => this.#run(() => policyFor(unanswered, leases), signal));
  }

  async #run(policyNow: () => Policy, signal: AbortSignal): Promise<number> {
    const { metadata, store, identity, barrier, log } = this.#deps;
    await metadata.sync();
    const { epoch } = identity;
    const assertSameStore = async (): Promise<void> => {
      await identity.check();
      if (identity.epoch !== epoch) throw new Error('the store has been replaced or has gone away meanwhile');
      signal.throwIfAborted();
    };
    const { policy, plan, repaired } = await this.#plan(policyNow, assertSameStore, signal);
    const eachRepaired = async (work: (record: RepositoryRecord) => Promise<void>): Promise<void> => {
      const records = metadata.all().filter((record) => repaired.has(formatRepository(record)));
      await mapBounded(records, RECORDS_AT_ONCE, work, signal);
    };

    assertKeepsNeeded(metadata.all(), plan, policy.needed);
    for (const image of plan.evicted) log.info({ image }, 'evicted');
    for (const record of metadata.all()) metadata.change(record, pruning(record, plan), { storeSpecific: true });
    // A full disk must not stop the sweep that relieves it. The record in memory is right, and is saved afterwards.
    const save = (record: RepositoryRecord): Promise<void> => unlessFull(metadata.saveNow(record, { compact: true }));
    await eachRepaired(save);

    await assertSameStore();
    const records = metadata.all();
    const swept = new Map(records.map((record) => [formatRepository(record), [...record.garbage.keys()]]));
    const bytesFreed = await store.sweep(records, signal);
    await eachRepaired((record) => {
      this.#forgetGarbage(record, swept.get(formatRepository(record)) ?? []);
      const wanted = hasContent(record) || policy.leased.has(formatRepository(record)) || metadata.isActive(record);
      return wanted ? save(record) : metadata.drop(record);
    });
    if (bytesFreed > 0) barrier.recovered('StoreFull');
    return bytesFreed;
  }

  /**
   * Repairs the records that the plan would write or delete, and plans again, until it relies on none that is unchecked.
   * The others cost no call to a store that knows which repositories use a blob.
   */
  async #plan(
    policyNow: () => Policy,
    assertSameStore: () => Promise<void>,
    signal: AbortSignal,
  ): Promise<{ policy: Policy; plan: RetentionPlan; repaired: ReadonlySet<string> }> {
    const { metadata, store, repairRecords } = this.#deps;
    const repaired = new Set<string>();
    for (let due = store.linksContent ? [...metadata.dirty] : undefined; ; ) {
      await repairRecords(signal, due?.map(parseReference));
      for (const name of due ?? metadata.all().map(formatRepository)) repaired.add(name);
      await assertSameStore();
      metadata.forgetVoid();
      const policy = policyNow();
      const plan = decideRetention(metadata.all(), policy);
      const changes = (record: RepositoryRecord): boolean =>
        record.garbage.size + pruning(record, plan).length > 0 ||
        metadata.isDamaged(record) ||
        !(hasContent(record) || metadata.isActive(record));
      due = [...new Set(metadata.all().filter(changes).map(formatRepository)).difference(repaired)];
      if (due.length === 0) return { policy, plan, repaired };
    }
  }

  #forgetGarbage(record: RepositoryRecord, swept: readonly Digest[]): void {
    const edits = swept.map((key): Edit => ({ table: 'garbage', key }));
    this.#deps.metadata.change(record, edits, { storeSpecific: true });
  }
}

/** The edits that leave of a record what the plan keeps, and note the rest as garbage. */
function pruning(record: RepositoryRecord, { live }: RetentionPlan): Edit[] {
  const { digests = new Set(), tagsAndDigests = new Set() } = live.get(formatRepository(record)) ?? {};
  const deadRoots = [...record.roots.keys()].filter((tagOrDigest) => !tagsAndDigests.has(tagOrDigest));
  const dead = [...record.manifests.keys(), ...record.blobs.keys()].filter((digest) => !digests.has(digest));
  return [
    ...deadRoots.flatMap((tagOrDigest) => setEntry(record, 'roots', tagOrDigest, undefined)),
    ...dead.flatMap((digest) => dropContent(record, digest, { asGarbage: true })),
  ];
}

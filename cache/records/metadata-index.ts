import { hash } from 'node:crypto';
import { mapBounded } from '../../lib/base/concurrency.ts';
import type { Digest } from '../../lib/oci/digest.ts';
import { formatRepository, type RepositoryName } from '../../lib/oci/reference.ts';
import { emptyRecord, lists, type RepositoryRecord } from '../record.ts';
import type { StoreIdentity } from '../store/identity.ts';
import { SNAPSHOT, type Store, StoreError } from '../store/store.ts';
import type { WriteBarrier } from '../store/write-barrier.ts';
import { BoundedRead } from './bounded-read.ts';
import type { Cell, Edit } from './cells.ts';
import { ChangeLog } from './change-log.ts';
import { ContentIndex } from './content-index.ts';
import type { Snapshot } from './format.ts';
import { FORMAT_KEY, FormatRecord } from './format-record.ts';
import { isDamaged, ownerOf, type RecordParts, readParts } from './record-parts.ts';
import { type SaveOptions, Slot, type SlotDependencies } from './slot.ts';
import type { ChangeOptions } from './working-copy.ts';

interface Dependencies extends Pick<SlotDependencies, 'shared'> {
  readonly store: Store;
  readonly identity: StoreIdentity;
  readonly barrier: WriteBarrier;
  /** Replicas must have the same seed, so that they give a new record the same salt. A stored record keeps its salt. */
  readonly saltSeed: () => string;
}

interface Tracked {
  readonly slot: Slot;
  readonly read: BoundedRead;
  usedAt?: number;
}

/** How stale a record may be when other replicas write to the store too. */
const SHARED_FRESH_MS = 5000;
const PULLS_SAVED_WITHIN_MS = 5 * 60_000;
const ACTIVE_MS = 3_600_000;
const RECORDS_AT_ONCE = 8;

/** The records, in memory. A change takes effect at once and is saved later, so pulls never wait for a write. */
export class MetadataIndex {
  /** Whether all records have been read. Until then, an image that is not listed may be stored all the same. */
  loaded = false;
  /** Why the last attempt to read all records has failed. */
  failure: StoreError | undefined;
  /** The repositories whose records have changed here, not counting the times of pulls. */
  readonly changes = new ChangeLog();
  /** The repositories whose records this replica has written. */
  readonly written = new ChangeLog();
  /** The repositories whose records may lack something that is stored. Whoever checks one removes it. */
  readonly dirty = new Set<string>();
  /** By key, the parts of records that are too damaged to tell which repository they are for. */
  readonly nameless = new Map<string, readonly string[]>();
  readonly #deps: Dependencies;
  readonly #slotDeps: SlotDependencies;
  readonly #tracked = new Map<string, Tracked>();
  readonly #content = new ContentIndex<Slot>();
  /** When each record with unsaved changes must be saved, on the `performance.now()` clock. */
  readonly #saveBy = new Map<Slot, number>();

  constructor(deps: Dependencies) {
    const { store, identity, shared } = deps;
    this.#deps = deps;
    this.#slotDeps = {
      store,
      identity,
      shared,
      format: new FormatRecord(store, identity),
      onRead: (slot, dirty) => {
        this.changes.add(formatRepository(slot.record));
        if (dirty) this.dirty.add(formatRepository(slot.record));
        if (!slot.copy.isSaved && !slot.damaged) this.#saveBy.set(slot, 0);
      },
      onWrite: ({ record }) => this.written.add(formatRepository(record)),
    };
  }

  /** The record as it is now, or an empty one. Read it again after each `await`, as it may be replaced. */
  of(name: RepositoryName): RepositoryRecord {
    return this.#find(name)?.slot.record ?? emptyRecord(name, this.#saltFor(name));
  }

  all(): RepositoryRecord[] {
    return Array.from(this.#tracked.values(), ({ slot }) => slot.record);
  }

  /** The records that list a digest. */
  holdersOf(digest: Digest): IteratorObject<RepositoryRecord> {
    const records = this.#content
      .holdersOf(digest)
      .values()
      .map(({ record }) => record);
    return records.filter((record) => lists(record, digest));
  }

  /** Whether any record names the digest, if only as garbage. */
  accountsFor(digest: Digest): boolean {
    return this.#content.holdersOf(digest).length > 0;
  }

  /** The bytes of all that the records name, including garbage that no sweep has deleted yet. */
  get usedBytes(): number {
    return this.#content.totalBytes;
  }

  /** Whether the record has been read from the store that is in place now. */
  isRead(name: RepositoryName): boolean {
    return this.#find(name)?.slot.isRead ?? false;
  }

  /** Whether memory has all that the store has of a repository, which may be nothing. */
  isKnown(name: RepositoryName): boolean {
    return this.isRead(name) || (this.loaded && !this.#deps.shared && this.#find(name)?.slot.syncedAt === undefined);
  }

  /** Whether the stored record was found damaged or missing, and has not been written anew. */
  isDamaged(name: RepositoryName): boolean {
    return this.#find(name)?.slot.damaged ?? false;
  }

  /** Whether a root has changed, and its tag in the store has yet to follow. */
  hasStaleTag(name: RepositoryName, tagOrDigest: string): boolean {
    return this.#find(name)?.slot.copy.staleTags.has(tagOrDigest) ?? false;
  }

  /** Whether a client was let into the repository so lately that its first image may still be on its way. */
  isActive(name: RepositoryName): boolean {
    return performance.now() - (this.#find(name)?.usedAt ?? Number.NEGATIVE_INFINITY) < ACTIVE_MS;
  }

  /** Brings a record up to date if the store answers promptly. It never fails, since a pull can go on without. */
  async refresh(name: RepositoryName): Promise<void> {
    const tracked = this.loaded && !this.#deps.shared ? this.#find(name) : this.#track(name);
    if (!tracked) return;
    tracked.usedAt = performance.now();
    if (tracked.read.isRunning || this.#isStale(tracked.slot)) await tracked.read.run();
  }

  /** Waits for a read that `refresh` has given up on since `time`. The result says whether such a read has ended. */
  async catchUp(name: RepositoryName, time: number): Promise<boolean> {
    return (await this.#find(name)?.read.catchUp(time)) ?? false;
  }

  /** Reads one record, however long that takes. With `reread`, parts that seem unchanged are checked for damage. */
  async read(name: RepositoryName, reread = false): Promise<void> {
    await this.#track(name).slot.read(reread);
    this.nameless.delete(this.#deps.store.recordKey(name));
  }

  /** Throws if a later release has written the store. */
  checkFormat(): Promise<void> {
    return this.#slotDeps.format.read().catch(this.#fail);
  }

  /** Reads every record that may have changed. One that is known here is read by name, since a listing can leave it out. */
  async sync(reread = false): Promise<void> {
    await this.#readAll(reread).catch(this.#fail);
    this.failure = undefined;
  }

  readonly #fail = (error: unknown): never => {
    if (error instanceof StoreError) this.failure = error;
    throw error;
  };

  async #readAll(reread: boolean): Promise<void> {
    const { store, identity } = this.#deps;
    await identity.check();
    await this.checkFormat();
    const listed = await store.listRecords();
    const known = new Map(this.#tracked.values().map(({ slot }) => [store.recordKey(slot.record), slot]));
    const keys = [...new Set([...listed.keys(), ...known.keys()])].filter((key) => key !== FORMAT_KEY);
    const read = async (key: string): Promise<void> => {
      const [slot, stat] = [known.get(key), listed.get(key)];
      if (!slot) await this.#load(key);
      else if (reread || !stat || !slot.isCurrent(stat)) await slot.read(reread);
    };
    await mapBounded(keys, RECORDS_AT_ONCE, read);
    this.loaded = true;
  }

  /** Frees the memory of names that were asked for, and of which nothing is stored. */
  forgetVoid(): void {
    for (const [key, { slot }] of this.#tracked) if (slot.isVoid) this.#tracked.delete(key);
  }

  /** Each edit takes effect before the next is taken from `edits`, so a generator sees the result of its earlier ones. */
  change(name: RepositoryName, edits: Iterable<Edit>, options?: ChangeOptions): void {
    const tracked = this.#track(name);
    if (!tracked.slot.copy.change(edits, options)) return;
    if (tracked.slot.syncedAt === undefined) tracked.usedAt ??= performance.now();
    this.#saveBy.set(tracked.slot, 0);
    this.changes.add(formatRepository(name));
  }

  /** The record with the times of its writes, for another store to merge. */
  snapshotOf(name: RepositoryName): Snapshot {
    return this.#find(name)?.slot.snapshot ?? { record: this.of(name), stamps: new Map() };
  }

  /** Reads another store's record. The result is undefined if no part says which repository it is for. */
  interpret(parts: RecordParts): Snapshot | undefined {
    const owner = ownerOf(parts);
    return owner && new Slot(this.#slotDeps, owner, owner.salt, () => undefined).interpret(parts);
  }

  /** Applies cells of another store. They keep their times, so that they cannot undo what that store writes next. */
  merge(name: RepositoryName, cells: readonly Cell[]): void {
    if (cells.length === 0) return;
    const { slot } = this.#track(name);
    for (const cell of cells) slot.copy.write(cell);
    this.#saveBy.set(slot, 0);
    this.changes.add(formatRepository(name));
  }

  replaceSalt(name: RepositoryName, salt: string): void {
    this.#track(name).slot.replaceSalt(salt);
  }

  /** Has the store's tags for these roots written again with the next save. */
  retag(name: RepositoryName, tagsAndDigests: readonly string[]): void {
    if (tagsAndDigests.length === 0) return;
    const { slot } = this.#track(name);
    for (const tagOrDigest of tagsAndDigests) slot.copy.staleTags.add(tagOrDigest);
    this.#saveBy.set(slot, 0);
  }

  /** Notes a pull. That alone is no reason to write at once, so it is saved with the next change or after a while. */
  touch(name: RepositoryName, tagOrDigest: string): void {
    const slot = this.#find(name)?.slot;
    const [root, now] = [slot?.record.roots.get(tagOrDigest), Date.now()];
    if (!slot || !root || root.pulledAt >= now) return;
    slot.copy.change([{ table: 'roots', key: tagOrDigest, field: 'pulledAt', value: now }]);
    if (!this.#saveBy.has(slot)) this.#saveBy.set(slot, performance.now() + PULLS_SAVED_WITHIN_MS);
  }

  /** Saves the records that are due by `time`, on the `performance.now()` clock. It waits while writes are paused. */
  saveDue(time: number): Promise<void> {
    return this.#saveEach(time, ({ record }) => this.#deps.barrier.run(() => this.saveNow(record)));
  }

  /** Saves every change. The caller has paused writes. */
  saveAll(): Promise<void> {
    return this.#saveEach(Number.POSITIVE_INFINITY, ({ record }) => this.saveNow(record));
  }

  /** Saves one record. The caller is inside the write barrier, or has paused writes. */
  async saveNow(name: RepositoryName, options?: SaveOptions): Promise<void> {
    const slot = this.#find(name)?.slot;
    await slot?.save(options);
    if (slot?.copy.isSaved) this.#saveBy.delete(slot);
  }

  /** Deletes a record that lists nothing. No other replica may be writing. */
  async drop(name: RepositoryName): Promise<void> {
    const tracked = this.#find(name);
    if (!tracked) return;
    this.#tracked.delete(formatRepository(name));
    this.#saveBy.delete(tracked.slot);
    await tracked.slot.delete();
  }

  /** Deletes the damaged records for which no content was found. No other replica may be writing. */
  async dropNameless(): Promise<void> {
    for (const [key, parts] of this.nameless) {
      for (const part of parts) await this.#deps.store.deleteRecord(key, part);
      this.nameless.delete(key);
    }
  }

  async #saveEach(time: number, save: (slot: Slot) => Promise<void>): Promise<void> {
    const due = [...this.#saveBy].filter(([, saveBy]) => saveBy <= time);
    await mapBounded(due, RECORDS_AT_ONCE, ([slot]) => save(slot));
  }

  async #load(key: string): Promise<void> {
    const { epoch } = this.#deps.identity;
    const parts = await readParts(this.#deps.store, key);
    const name = ownerOf(parts);
    if (name) await this.#track(name).slot.adopt(parts, epoch);
    else if (isDamaged(parts)) this.nameless.set(key, [SNAPSHOT, ...parts.entries.keys()]);
  }

  #isStale({ isRead, syncedAt = 0 }: Slot): boolean {
    return !isRead || (this.#deps.shared && performance.now() - syncedAt >= SHARED_FRESH_MS);
  }

  #find(name: RepositoryName): Tracked | undefined {
    return this.#tracked.get(formatRepository(name));
  }

  #track(name: RepositoryName): Tracked {
    const known = this.#find(name);
    if (known) return known;
    const slot: Slot = new Slot(this.#slotDeps, name, this.#saltFor(name), (...entry) =>
      this.#content.update(slot, ...entry),
    );
    const tracked = { slot, read: new BoundedRead(slot) };
    this.#tracked.set(formatRepository(name), tracked);
    return tracked;
  }

  /** The salt is the same each time, so that a credential that is hashed before the record exists still fits it. */
  #saltFor(name: RepositoryName): string {
    return hash('sha256', this.#deps.saltSeed() + formatRepository(name)).slice(0, 32);
  }
}

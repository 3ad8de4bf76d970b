import { hash, randomBytes } from 'node:crypto';
import { type Mutex, mutex } from '../../lib/async/concurrency.ts';
import { within } from '../../lib/async/deadline.ts';
import type { Digest } from '../../lib/oci/digest.ts';
import { formatRepository, type RepositoryName } from '../../lib/oci/reference.ts';
import { type Change, emptyRecord, type RepositoryRecord } from '../records/record.ts';
import type { Store } from '../store/store.ts';
import type { WriteBarrier } from '../store/write-barrier.ts';

interface Slot {
  record: RepositoryRecord;
  /** When it was last read from the store. */
  readAt: number | undefined;
  /** By key, so that a change which replaces an earlier one does not pile up while the store is down. */
  readonly unsaved: Map<string, Change>;
  readonly exclusive: Mutex;
  reading?: Promise<void>;
  /** The last read that a pull went on without, and when. */
  late?: { readonly read: Promise<void>; readonly at: number };
  usedAt?: number;
  saveBy?: number;
}

/** How stale a record may be when other replicas write to the store too. */
const SHARED_FRESH_MS = 5000;
const READ_TIMEOUT_MS = 1000;
const LAST_HOPE_MS = 6000;
const PULLS_SAVED_WITHIN_MS = 5 * 60_000;
const ACTIVE_MS = 3_600_000;

/**
 * The records, in memory. A change takes effect at once and is saved later, so pulls never wait for a write. With
 * other replicas, a record is read anew before it is saved, and the unsaved changes are applied on top.
 */
export class MetadataIndex {
  /** Whether all records have been read. Until then, that something is not listed means nothing. */
  loaded = false;
  readonly #slots = new Map<string, Slot>();
  readonly #store: Store;
  readonly #barrier: WriteBarrier;
  readonly #shared: boolean;
  readonly #seed: string;
  #usedBytes: number | undefined;

  /** `shared` is for a store with other replicas. All must have one secret seed, so that they give a record one salt. */
  constructor(store: Store, barrier: WriteBarrier, shared?: { readonly seed: string | undefined }) {
    this.#store = store;
    this.#barrier = barrier;
    this.#shared = shared !== undefined;
    this.#seed = shared?.seed ?? randomBytes(16).toString('hex');
  }

  /** The record as it is now, or an empty one. Read it again after each `await`, as it may be replaced. */
  of(name: RepositoryName): RepositoryRecord {
    return this.#slots.get(formatRepository(name))?.record ?? this.#blank(name);
  }

  all(): RepositoryRecord[] {
    return [...this.#slots.values()].map(({ record }) => record);
  }

  /** Bytes of all that the records list, dead or alive. What repositories share counts once. */
  get usedBytes(): number {
    if (this.#usedBytes !== undefined) return this.#usedBytes;
    const sizes = new Map<Digest, number>();
    for (const { manifests, blobs } of this.all()) {
      for (const [digest, { size }] of manifests) sizes.set(digest, size);
      for (const [digest, size] of blobs) sizes.set(digest, size);
    }
    this.#usedBytes = sizes.values().reduce((sum, size) => sum + size, 0);
    return this.#usedBytes;
  }

  /** Brings a record up to date if the store answers promptly. It never fails: a pull can go on without. */
  async refresh(name: RepositoryName): Promise<void> {
    const slot = this.loaded && !this.#shared ? this.#slots.get(formatRepository(name)) : this.#slot(name);
    if (slot) slot.usedAt = performance.now();
    if (!slot || (!slot.reading && !this.#isStale(slot, SHARED_FRESH_MS))) return;
    // Only the pull that starts a read waits for it, or a frozen store would hold up each one.
    const waits = !slot.reading || slot.readAt === undefined;
    slot.reading ??= slot
      .exclusive(() => this.#read(slot))
      .catch(() => undefined)
      .finally(() => {
        slot.reading = undefined;
      });
    if (waits) await within(READ_TIMEOUT_MS, slot.reading, undefined);
    // The read clears it when it ends, which the compiler cannot see.
    const read = slot.reading as Slot['reading'];
    if (read !== undefined) slot.late = { read, at: performance.now() };
  }

  /** Waits for a read that `refresh` has given up on since `time`. Says whether there was one, and it has ended. */
  async catchUp(name: RepositoryName, time: number): Promise<boolean> {
    const late = this.#slots.get(formatRepository(name))?.late;
    if (!late || late.at < time) return false;
    return within(
      LAST_HOPE_MS,
      late.read.then(() => true),
      false,
    );
  }

  /** Makes the records in memory those of the store. Alone on it, that takes a read only the first time. */
  async sync(): Promise<void> {
    if (this.loaded && !this.#shared) return;
    const startedAt = performance.now();
    const stored = new Map((await this.#store.readRecords()).map((record) => [this.#slot(record), record]));
    for (const [key, slot] of this.#slots) {
      await slot.exclusive(() => {
        // One that was read or saved meanwhile is newer than this listing.
        if ((slot.readAt ?? 0) > startedAt) return;
        this.#adopt(slot, stored.get(slot));
        if (!stored.has(slot) && slot.unsaved.size === 0) this.#slots.delete(key);
      });
    }
    this.loaded = true;
  }

  change(name: RepositoryName, key: string, change: Change): void {
    const slot = this.#slot(name);
    slot.usedAt ??= slot.readAt === undefined ? performance.now() : undefined;
    change(slot.record);
    slot.unsaved.delete(key);
    slot.unsaved.set(key, change);
    slot.saveBy = 0;
    this.#usedBytes = undefined;
  }

  /** Notes a pull. That alone is no reason to write at once, so it is saved with the next change or after a while. */
  touch(name: RepositoryName, tagOrDigest: string): void {
    const slot = this.#slots.get(formatRepository(name));
    if (!slot?.record.roots.has(tagOrDigest)) return;
    const now = Date.now();
    const change: Change = ({ roots }) => {
      const root = roots.get(tagOrDigest);
      if (root) root.pulledAt = now;
    };
    change(slot.record);
    slot.unsaved.set(`pulled ${tagOrDigest}`, change);
    slot.saveBy ??= performance.now() + PULLS_SAVED_WITHIN_MS;
  }

  /** Has all records written again as they are in memory: for a store that has lost them. */
  restoreAll(): void {
    for (const known of this.all()) {
      this.change(known, 'restore', (record) => {
        if (record.roots.size === 0 && record.blobs.size === 0) Object.assign(record, known);
      });
    }
  }

  /** Saves the records that are due by `time`, on the `performance.now()` clock. It waits while writes are paused. */
  async saveDue(time: number): Promise<void> {
    for (const { record, saveBy } of this.#slots.values()) {
      if (saveBy !== undefined && saveBy <= time) await this.#barrier.run(() => this.saveNow(record));
    }
  }

  /** For a caller that is inside the gate or holds the pause. */
  saveNow(name: RepositoryName): Promise<void> {
    const slot = this.#slot(name);
    return slot.exclusive(async () => {
      if (slot.unsaved.size === 0) return;
      if (this.#isStale(slot, 0)) await this.#read(slot);
      const saving = [...slot.unsaved];
      await this.#store.writeRecord(slot.record);
      for (const [key, change] of saving) if (slot.unsaved.get(key) === change) slot.unsaved.delete(key);
      if (slot.unsaved.size === 0) slot.saveBy = undefined;
      slot.readAt = performance.now();
    });
  }

  /** Whether someone was let into the repository so lately that their first image may still be on its way. */
  isActive(name: RepositoryName): boolean {
    return (
      performance.now() - (this.#slots.get(formatRepository(name))?.usedAt ?? Number.NEGATIVE_INFINITY) < ACTIVE_MS
    );
  }

  /** Forgets a repository altogether. The caller holds the pause. */
  async drop(name: RepositoryName): Promise<void> {
    this.#slots.delete(formatRepository(name));
    await this.#store.deleteRecord(name);
  }

  #isStale({ readAt }: Slot, freshMs: number): boolean {
    if (!this.#shared) return readAt === undefined && !this.loaded;
    return readAt === undefined || performance.now() - readAt >= freshMs;
  }

  async #read(slot: Slot): Promise<void> {
    const stored = await this.#store.readRecord(slot.record);
    // A record can seem absent just as another replica replaces it, and a blank saved over it would lose its images.
    const doubtful = !stored && this.#shared && (slot.record.roots.size > 0 || slot.unsaved.size > 0);
    this.#adopt(slot, doubtful ? await this.#store.readRecord(slot.record) : stored);
  }

  #adopt(slot: Slot, stored: RepositoryRecord | undefined): void {
    slot.record = stored ?? this.#blank(slot.record);
    for (const change of slot.unsaved.values()) change(slot.record);
    slot.readAt = performance.now();
    this.#usedBytes = undefined;
  }

  #slot(name: RepositoryName): Slot {
    const key = formatRepository(name);
    const slot = this.#slots.get(key) ?? {
      record: this.#blank(name),
      readAt: undefined,
      unsaved: new Map(),
      exclusive: mutex(),
    };
    this.#slots.set(key, slot);
    return slot;
  }

  /** Its salt is random, yet the same each time, so that a credential hashed before the record exists still fits it. */
  #blank(name: RepositoryName): RepositoryRecord {
    return emptyRecord(name, hash('sha256', this.#seed + formatRepository(name)).slice(0, 32));
  }
}

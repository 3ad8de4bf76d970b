import { mutex } from '../../lib/base/concurrency.ts';
import type { Descriptor } from '../../lib/oci/manifest.ts';
import type { RepositoryName } from '../../lib/oci/reference.ts';
import { emptyRecord, hasContent, type RepositoryRecord } from '../record.ts';
import type { StoreIdentity } from '../store/identity.ts';
import type { RecordStat, Store } from '../store/store.ts';
import { type Cell, missingFrom } from './cells.ts';
import type { Snapshot } from './format.ts';
import type { FormatRecord } from './format-record.ts';
import { Journal } from './journal.ts';
import { implied, narrowDeclared, renewsNothing } from './older-records.ts';
import { isDamaged, ownerOf, type RecordParts, readParts } from './record-parts.ts';
import { closeAll, revoke } from './visibility.ts';
import { type EntryListener, WorkingCopy } from './working-copy.ts';

export interface SlotDependencies {
  readonly store: Store;
  readonly identity: StoreIdentity;
  readonly format: FormatRecord;
  /** Whether other replicas write to the store too. */
  readonly shared: boolean;
  /** Called when a read has changed the record. `dirty` means that it may now lack something that is stored. */
  readonly onRead: (slot: Slot, dirty: boolean) => void;
  readonly onWrite: (slot: Slot) => void;
}

export interface SaveOptions {
  /** No other replica writes, so the snapshot may be replaced. The journal is then merged into it. */
  readonly compact?: boolean;
}

/** One repository's record, and the reads and writes that keep it in step with the store. They run one at a time. */
export class Slot {
  readonly copy: WorkingCopy;
  /** When the record was last read or written, on the `performance.now()` clock. */
  syncedAt: number | undefined;
  /** The stored record was found damaged, missing or replaced, and has not been written anew since. */
  damaged = false;
  readonly #deps: SlotDependencies;
  readonly #key: string;
  readonly #journal: Journal;
  readonly #oneAtATime = mutex();
  /** The store's epoch when the record was last read. */
  #epoch: number | undefined;
  /** A write has failed, and may have taken effect all the same. */
  #unsure = false;
  /** The stored snapshot has another salt than the record. */
  #resalted = false;

  constructor(deps: SlotDependencies, name: RepositoryName, salt: string, onEntry: EntryListener) {
    this.#deps = deps;
    this.#key = deps.store.recordKey(name);
    this.#journal = new Journal(deps.store, this.#key);
    this.copy = new WorkingCopy(name, salt, onEntry);
  }

  get record(): RepositoryRecord {
    return this.copy.record;
  }

  /** Whether the record has been read from the store that is in place now. */
  get isRead(): boolean {
    return this.#epoch === this.#deps.identity.epoch;
  }

  get hasJournal(): boolean {
    return this.#journal.hasEntries;
  }

  /** Whether there is nothing of it in memory or in the store, and no read or write is under way. */
  get isVoid(): boolean {
    const busy = this.#oneAtATime.activeCount + this.#oneAtATime.pendingCount > 0;
    return !this.#isStored && !busy && this.copy.isSaved && !hasContent(this.record);
  }

  get #isStored(): boolean {
    return this.#journal.hasEntries || this.#journal.known.version !== undefined;
  }

  get snapshot(): Snapshot {
    return { record: this.record, stamps: this.#journal.stampsWith(this.copy.unsaved) };
  }

  /** Reads parts that come from another store. The slot must be used for nothing else. */
  interpret(parts: RecordParts): Snapshot {
    this.#replace(parts, false, true);
    return this.snapshot;
  }

  /** Ends the grants, which are hashed with the old salt. A record that replicas have stored together keeps its salt. */
  replaceSalt(salt: string): void {
    if (this.#deps.shared && this.#isStored) return;
    this.copy.change([...this.record.grants.keys()].flatMap(revoke));
    this.copy.record = { ...this.record, salt };
    this.#resalted = this.#isStored;
  }

  /** Whether a listing shows that the stored record is the one that was last read or written. */
  isCurrent({ version, journal }: RecordStat): boolean {
    const { known } = this.#journal;
    const hasSameEntries = new Set(journal).symmetricDifference(new Set(known.entries)).size === 0;
    return this.isRead && version === known.version && hasSameEntries;
  }

  /** With `reread`, parts that seem unchanged are read again, to find damage. */
  read(reread = false): Promise<void> {
    return this.#oneAtATime(() => this.#read(reread));
  }

  /** Takes in parts that were read in `epoch`, before the slot existed. */
  adopt(parts: RecordParts, epoch: number): Promise<void> {
    return this.#oneAtATime(() => (this.#epoch === undefined ? this.#takeIn(parts, epoch) : this.#read(false)));
  }

  save({ compact = false }: SaveOptions = {}): Promise<void> {
    const { identity, shared } = this.#deps;
    const exclusive = compact || !shared;
    const mustCompact = (): boolean => (compact && this.hasJournal) || (exclusive && (this.damaged || this.#resalted));
    return this.#oneAtATime(async () => {
      if (this.copy.isSaved && !mustCompact()) return;
      await identity.check();
      if (shared || this.#unsure || !this.isRead) await this.#read(false);
      const asSnapshot = compact || mustCompact() || (exclusive && this.#journal.isSmall);
      if (!asSnapshot) await this.#deps.format.require();
      // A tag goes before its root and comes after it. So a tag without a root always means that the record is behind.
      await this.#writeTags(this.#takeTags((tag) => !this.record.roots.has(tag)));
      const tags = this.#takeTags(() => true);
      const cells = this.copy.unsaved;
      try {
        if (cells.length > 0 || mustCompact()) await this.#write(cells, asSnapshot);
        this.copy.saved(cells);
      } catch (error) {
        for (const tag of tags.keys()) this.copy.staleTags.add(tag);
        throw error;
      }
      await this.#writeTags(tags);
    });
  }

  /** Deletes the stored record. No other replica may be writing. */
  delete(): Promise<void> {
    return this.#oneAtATime(async () => {
      await this.#writeTags(this.#takeTags(() => true));
      await this.#journal.delete();
      this.#deps.onWrite(this);
    });
  }

  async #write(cells: readonly Cell[], asSnapshot: boolean): Promise<void> {
    this.#unsure = true;
    await this.#journal[asSnapshot ? 'compact' : 'append'](this.record, cells);
    this.#unsure = false;
    if (asSnapshot) [this.damaged, this.#resalted] = [false, false];
    this.syncedAt = performance.now();
    this.#deps.onWrite(this);
  }

  #takeTags(chosen: (tag: string) => boolean): Map<string, Descriptor | undefined> {
    const { roots, manifests } = this.record;
    const tags = new Map<string, Descriptor | undefined>();
    for (const tag of [...this.copy.staleTags].filter(chosen)) {
      this.copy.staleTags.delete(tag);
      const digest = roots.get(tag)?.digest;
      const entry = digest && manifests.get(digest);
      tags.set(tag, digest && entry && { mediaType: entry.mediaType, digest, size: entry.size });
    }
    return tags;
  }

  async #writeTags(tags: ReadonlyMap<string, Descriptor | undefined>): Promise<void> {
    try {
      if (tags.size > 0) await this.#deps.store.setTags(this.record, tags);
    } catch (error) {
      for (const tag of tags.keys()) this.copy.staleTags.add(tag);
      throw error;
    }
  }

  async #read(reread: boolean): Promise<void> {
    const { store, identity } = this.#deps;
    const { epoch } = identity;
    const parts = await readParts(store, this.#key, this.isRead ? this.#journal.known : undefined, reread);
    // Parts that are missing because the whole store has gone are no damage.
    if (this.isRead && !parts.appended) await identity.check();
    if (identity.epoch === epoch) this.#takeIn(parts, epoch);
    else await this.#read(reread);
  }

  #takeIn(parts: RecordParts, epoch: number): void {
    const sameStore = this.#epoch === epoch;
    const otherStore = !sameStore && this.#epoch !== undefined;
    this.syncedAt = performance.now();
    this.#epoch = epoch;
    // Memory is better than a damaged record, and better than any other when nobody else writes.
    const bringsSalt = !this.#isStored && (ownerOf(parts) ?? this.record).salt !== this.record.salt;
    if (sameStore && !(bringsSalt && this.#deps.shared) && (parts.appended || isDamaged(parts) || !this.#deps.shared))
      return this.#extend(parts);

    const replaced = sameStore && (parts.version !== this.#journal.known.version || !ownerOf(parts));
    if (otherStore) {
      this.copy.discard((_, { storeSpecific = false }) => storeSpecific);
      this.copy.staleTags.clear();
    }
    this.#replace(parts, otherStore, !sameStore);
    this.#deps.onRead(this, this.damaged || replaced);
  }

  /** Keeps the record in memory, and adds the journal entries that are new. */
  #extend(parts: RecordParts): void {
    const known = new Set(this.#journal.known.entries);
    const added = [...parts.entries].filter(([name]) => !known.has(name));
    const damaged = isDamaged(parts) || !parts.appended;
    if (!damaged && added.length === 0) return;
    this.#applyJournal(parts);
    this.#applyUnsaved(added.some(([, { content }]) => !content));
    this.damaged ||= damaged;
    this.#deps.onRead(this, this.damaged);
  }

  #replace(parts: RecordParts, otherStore: boolean, firstRead: boolean): void {
    const { copy } = this;
    const owner = ownerOf(parts);
    const previous = otherStore && !owner ? structuredClone(this.record) : undefined;
    const stored = parts.snapshot?.content?.record ?? emptyRecord(this.record, (owner ?? this.record).salt);
    this.#journal.reset(parts);
    copy.reset(stored);
    this.#applyJournal(parts, stored.visibility);
    // What was noted of a grant in ignorance of the record must not replace what the record says of it.
    if (firstRead)
      copy.discard(({ table, key, value }) => table === 'grantDetails' && !!value && this.record.grantDetails.has(key));
    this.damaged = isDamaged(parts);
    this.#applyUnsaved(this.damaged && !previous);
    // The record is carried over to a store that has none. The check of sizes then finds what content that store lacks.
    if (previous) copy.change(missingFrom(this.record, previous), { storeSpecific: true });
  }

  /** `ofSnapshot` is the visibility of a snapshot that has just been read. */
  #applyJournal(parts: RecordParts, ofSnapshot?: RepositoryRecord['visibility']): void {
    const cells = this.#journal.add(parts).filter((cell) => !renewsNothing(this.record, cell));
    const { value, at } = this.#journal.visibility;
    if (ofSnapshot === 'private' || (ofSnapshot && value !== 'declared'))
      this.copy.applyStored(implied(this.record, ofSnapshot));
    this.copy.applyStored(cells, this.#journal.cells);
    this.copy.applyStored(implied(this.record, value));
    if (value === 'declared' && this.record.visibility === value) this.copy.change(narrowDeclared(this.record, at));
  }

  /** An unreadable part may have ended a grant or made the repository private, so it closes the record. */
  #applyUnsaved(hasUnreadablePart: boolean): void {
    this.copy.reapply();
    if (hasUnreadablePart) this.copy.change(closeAll(this.record));
  }
}

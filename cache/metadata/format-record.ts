import { checkFormat, encodeFormat } from '../records/format.ts';
import type { StoreIdentity } from '../store/identity.ts';
import { SNAPSHOT, type Store } from '../store/store.ts';

/** The key of the format record. The key of a repository's record is a hash, so the two cannot clash. */
export const FORMAT_KEY = 'format';

/**
 * The record that says that the store has journal entries. The first release cannot read those, and its garbage
 * collection would delete the images that only they list. It stops at this record instead.
 */
export class FormatRecord {
  readonly #store: Store;
  readonly #identity: StoreIdentity;
  #present: { readonly epoch: number; readonly written: Promise<unknown> } | undefined;

  constructor(store: Store, identity: StoreIdentity) {
    this.#store = store;
    this.#identity = identity;
  }

  /** Throws if a later release has written the store. */
  async read(): Promise<void> {
    const { epoch } = this.#identity;
    const bytes = await this.#store.readRecord(FORMAT_KEY, SNAPSHOT);
    this.#present = bytes && checkFormat(bytes) ? { epoch, written: Promise.resolve() } : undefined;
  }

  /** Makes sure that the record is there. It must come before a journal entry is written. */
  async require(): Promise<void> {
    const { epoch } = this.#identity;
    if (this.#present?.epoch !== epoch)
      this.#present = { epoch, written: this.#store.writeRecord(FORMAT_KEY, SNAPSHOT, encodeFormat()) };
    await this.#present.written.catch((error: unknown) => {
      this.#present = undefined;
      throw error;
    });
  }

  /** Opens the store to the first release again. No journal entry may be left. */
  async remove(): Promise<void> {
    if (!this.#present) return;
    this.#present = undefined;
    await this.#store.deleteRecord(FORMAT_KEY, SNAPSHOT);
  }
}

import type { RequestOptions } from '../../lib/oci/repository.ts';
import type { Marker, Store } from './store.ts';

/** Follows the ID in the store's marker, which shows when a store has been wiped, unmounted, replaced or put back. */
export class StoreIdentity {
  /** Rises whenever the ID changes. What was read from the store in an earlier epoch must be read again. */
  epoch = 0;
  /** The marker as it was last read. A store without one is new, or has gone away. */
  marker: Marker | undefined;
  readonly #store: Store;
  #writing: Promise<void> | undefined;

  constructor(store: Store) {
    this.#store = store;
  }

  /** Reads the marker. */
  async check(options?: RequestOptions): Promise<void> {
    const marker = await this.#store.readMarker(options);
    if (marker?.id !== this.marker?.id) this.epoch++;
    this.marker = marker;
  }

  /** Writes the marker. A store that has one keeps its ID, and calls that overlap share one write. */
  write(): Promise<void> {
    this.#writing ??= this.#store
      .writeMarker()
      .then(() => this.check())
      .finally(() => {
        this.#writing = undefined;
      });
    return this.#writing;
  }
}

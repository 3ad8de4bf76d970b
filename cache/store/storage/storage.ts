export interface StoredObject {
  /** Its path below `docker/registry/v2/`. An empty directory, which only a volume can have, ends with a slash. */
  readonly key: string;
  readonly size: number;
  /** It was written so lately that another program may still be working on it. */
  readonly recent: boolean;
}

/** The volume or bucket behind Distribution, whose own API can neither free a blob nor list a store cheaply. */
export interface Storage {
  /** Every object below a directory, in pages. `prefix` is empty or ends with a slash. */
  list(prefix: string, signal?: AbortSignal): AsyncIterable<readonly StoredObject[]>;
  /** A missing object is no fault. Nothing is left running when it fails. */
  remove(keys: readonly string[], signal?: AbortSignal): Promise<void>;
  close(): void;
}

export const LAYOUT_ROOT = 'docker/registry/v2/';

import pLimit from 'p-limit';
import { type Mutex, mutex } from '../../base/concurrency.ts';
import type { Digest } from '../digest.ts';
import { formatRepository, type RepositoryName } from '../reference.ts';
import type { NamedRepository } from './named-repository.ts';

/**
 * How many small and large blobs are transferred at once. Small ones mostly wait for round trips, while a few large
 * ones saturate a link. Six large ones is also skopeo's default.
 */
const SMALL_AT_ONCE = 16;
const LARGE_AT_ONCE = 6;
const LARGE_BYTES = 4 * 1024 * 1024;

/**
 * State that the copies of one run share, so that none repeats another's work. It must not outlive the run, because
 * other clients change the targets.
 */
export class CopyState {
  readonly #small = pLimit(SMALL_AT_ONCE);
  readonly #large = pLimit(LARGE_AT_ONCE);
  readonly #locks = new Map<string, Mutex>();
  /** By registry and digest: the repositories known to hold the content. */
  readonly #holders = new Map<string, Set<string>>();
  readonly #tags = new Map<string, Promise<string[]>>();

  /** Runs a transfer of `size` bytes once a slot is free, which bounds the memory of a run. */
  withTransferSlot<T>(size: number, transfer: () => Promise<T>): Promise<T> {
    return (size > LARGE_BYTES ? this.#large : this.#small)(transfer);
  }

  /** Runs `work` once all earlier work with that key has ended. */
  exclusive(key: string, work: () => Promise<void>): Promise<void> {
    const lock = this.#locks.get(key) ?? mutex();
    this.#locks.set(key, lock);
    return lock(work);
  }

  /**
   * Calls `put` to store content in a repository, unless this run already did. Calls for one digest in one registry run
   * one at a time, and `put` is told of a repository that has the content, so that it can mount it.
   */
  putOnce(name: RepositoryName, digest: Digest, put: (holder: string | undefined) => Promise<void>): Promise<void> {
    const key = `${name.registry}@${digest}`;
    return this.exclusive(key, async () => {
      const holders = this.#holders.get(key) ?? new Set<string>();
      if (holders.has(name.repository)) return;
      await put(holders.values().next().value);
      this.#holders.set(key, holders.add(name.repository));
    });
  }

  /** A repository's tags, if the run has listed them. */
  async knownTags(name: RepositoryName): Promise<string[] | undefined> {
    return this.#tags.get(formatRepository(name))?.catch(() => undefined);
  }

  /** A repository's tags, listed once. */
  tags({ name, images }: NamedRepository, signal?: AbortSignal): Promise<string[]> {
    const key = formatRepository(name);
    const tags = this.#tags.get(key) ?? images.tags({ signal });
    this.#tags.set(key, tags);
    tags.catch(() => this.#tags.delete(key));
    return tags;
  }
}

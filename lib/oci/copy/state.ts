import pLimit from 'p-limit';
import type { Digest } from '../digest.ts';
import { formatRepository, type RepositoryName } from '../reference.ts';
import type { NamedRepository } from './named-repository.ts';

/** Small blobs wait on round trips, so many go at once. Large ones fill buffers, and a few saturate a link. */
const SMALL_AT_ONCE = 16;
const LARGE_AT_ONCE = 4;
const LARGE_BYTES = 4 * 1024 * 1024;

/**
 * What the copies of one run have learned, so that none repeats another's work. Keep it for one run only: targets
 * change behind its back.
 */
export class CopyState {
  readonly #small = pLimit(SMALL_AT_ONCE);
  readonly #large = pLimit(LARGE_AT_ONCE);
  readonly #lines = new Map<string, Promise<unknown>>();
  /** By registry and digest: the repositories known to hold the content. */
  readonly #holders = new Map<string, Set<string>>();
  readonly #tags = new Map<string, Promise<string[]>>();

  /** Runs a transfer of that many bytes when there is room for it. This is what bounds a run's memory. */
  admit<T>(size: number, transfer: () => Promise<T>): Promise<T> {
    return (size > LARGE_BYTES ? this.#large : this.#small)(transfer);
  }

  /** Runs `work` once all earlier work with that key has ended. */
  inTurn(key: string, work: () => Promise<void>): Promise<void> {
    const turn = (this.#lines.get(key) ?? Promise.resolve()).then(work);
    this.#lines.set(
      key,
      turn.catch(() => undefined),
    );
    return turn;
  }

  /**
   * Has `put` place some content in a repository, unless this run already did. Placements of one digest in one
   * registry take turns, and each is told of a repository that has it, so that only the first need upload.
   */
  place(name: RepositoryName, digest: Digest, put: (holder: string | undefined) => Promise<void>): Promise<void> {
    const key = `${name.registry}@${digest}`;
    return this.inTurn(key, async () => {
      const holders = this.#holders.get(key) ?? new Set<string>();
      if (holders.has(name.repository)) return;
      await put(holders.values().next().value);
      this.#holders.set(key, holders.add(name.repository));
    });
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

import pLimit from 'p-limit';
import type { Digest } from '../digest.ts';
import { formatRepository, type RepositoryName } from '../reference.ts';
import type { Place } from './place.ts';

/** Bounds the sockets and buffers of a run, and so its memory. */
const BLOBS_AT_ONCE = 16;

/**
 * What the copies of one run have learned, so that none repeats another's work. Keep it for one run only: targets
 * change behind its back.
 */
export class Ledger {
  readonly transfers = pLimit(BLOBS_AT_ONCE);
  /** By registry and digest: the repositories known to hold the content, and the last placement in line. */
  readonly #contents = new Map<string, { holders: Set<string>; last: Promise<unknown> }>();
  readonly #tags = new Map<string, Promise<string[]>>();

  /**
   * Has `put` place some content in a repository, unless this run already did. Placements of one digest in one
   * registry take turns, and each is told of a repository that has it, so that only the first need upload.
   */
  place(name: RepositoryName, digest: Digest, put: (holder: string | undefined) => Promise<void>): Promise<void> {
    const key = `${name.registry}@${digest}`;
    const content = this.#contents.get(key) ?? { holders: new Set<string>(), last: Promise.resolve() };
    this.#contents.set(key, content);
    const turn = content.last.then(async () => {
      if (content.holders.has(name.repository)) return;
      await put(content.holders.values().next().value);
      content.holders.add(name.repository);
    });
    content.last = turn.catch(() => undefined);
    return turn;
  }

  /** A repository's tags, listed once. */
  tags({ name, images }: Place, signal?: AbortSignal): Promise<string[]> {
    const key = formatRepository(name);
    const tags = this.#tags.get(key) ?? images.tags({ signal });
    this.#tags.set(key, tags);
    return tags;
  }
}

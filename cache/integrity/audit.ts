import pLimit from 'p-limit';
import type { Digest } from '../../lib/oci/digest.ts';
import type { StoredContent } from '../content/stored.ts';
import type { MetadataIndex } from '../metadata/metadata-index.ts';
import type { RepositoryRecord } from '../records/record.ts';
import type { Store } from '../store/store.ts';

interface Dependencies {
  readonly metadata: MetadataIndex;
  readonly store: Store;
  readonly stored: StoredContent;
}

interface Item {
  readonly record: RepositoryRecord;
  readonly kind: 'blob' | 'manifest';
  readonly digest: Digest;
  readonly size: number;
}

/** Read per round, which bounds the load on a disk and the bill for object storage. */
const SCRUB_BYTES = 1024 ** 3;

/** Compares the store with the records, and strikes from those what is lost or corrupt. */
export class Audit {
  readonly #deps: Dependencies;
  #scrubbedUpTo = '';

  constructor(deps: Dependencies) {
    this.#deps = deps;
  }

  /** Looks at the size of everything. */
  async verifySizes(signal: AbortSignal): Promise<void> {
    const { metadata, store, stored } = this.#deps;
    await pLimit(4).map(this.#items(), async ({ record, kind, digest, size }) => {
      signal.throwIfAborted();
      const isListed = (): boolean =>
        metadata.of(record).blobs.has(digest) || metadata.of(record).manifests.has(digest);
      if ((await store.sizeOf(record, kind, digest)) === size || !isListed()) return;
      // It may have been collected and stored anew while the first answer was on its way.
      const found = await store.sizeOf(record, kind, digest);
      if (found === size || !isListed()) return;
      if (found === undefined) stored.lost(record, digest);
      else await stored.corrupt(digest);
    });
  }

  /** Hashes the next part of the store, in the order of digests. */
  async scrub(signal: AbortSignal): Promise<void> {
    const { stored } = this.#deps;
    const items = [...new Map(this.#items().map((item) => [item.digest, item])).values()].sort((a, b) =>
      a.digest < b.digest ? -1 : 1,
    );
    const split = items.findLastIndex(({ digest }) => digest <= this.#scrubbedUpTo) + 1;
    let budget = SCRUB_BYTES;
    for (const { record, kind, digest, size } of [...items.slice(split), ...items.slice(0, split)]) {
      if (budget <= 0 || signal.aborted) return;
      // Damage is struck and logged by the read itself.
      await (kind === 'blob'
        ? stored.check(record, digest, { signal })
        : stored.manifest(record, digest, { signal })
      ).catch(() => undefined);
      budget -= size;
      this.#scrubbedUpTo = digest;
    }
  }

  #items(): Item[] {
    return this.#deps.metadata
      .all()
      .flatMap((record): Item[] => [
        ...[...record.manifests].map(([digest, { size }]) => ({ record, kind: 'manifest' as const, digest, size })),
        ...[...record.blobs].map(([digest, size]) => ({ record, kind: 'blob' as const, digest, size })),
      ]);
  }
}

import { backoff } from '../../lib/base/backoff.ts';
import type { RecordList } from '../../lib/control/api.ts';
import { isDigest } from '../../lib/oci/digest.ts';
import { formatReference, formatRepository, type RepositoryName, withTagOrDigest } from '../../lib/oci/reference.ts';
import type { RemoteRepository } from '../../lib/oci/remote.ts';
import type { Logger } from '../../lib/process/log.ts';
import type { Tasks } from '../../lib/process/tasks.ts';
import type { GcRoots } from '../gc/roots.ts';
import { contentOf, hasContent, isComplete, type RepositoryRecord } from '../record.ts';
import type { ChangeLog } from '../records/change-log.ts';
import type { Snapshot } from '../records/format.ts';
import type { MetadataIndex } from '../records/metadata-index.ts';
import { StoreError } from '../store/store.ts';
import type { ImageCopies } from './image-copies.ts';
import { holds, type ImageCopy, imageIn, isNamedLater, partsOf } from './record-copy.ts';

interface Dependencies {
  readonly metadata: MetadataIndex;
  readonly gcRoots: GcRoots;
  readonly images: ImageCopies;
  readonly tasks: Tasks;
  readonly log: Logger;
  /** Is told of each repository whose record has changed in the other store. */
  readonly changes: ChangeLog;
  readonly open: (name: RepositoryName) => RemoteRepository;
}

/** An image that is yet to be copied. */
interface Wanted {
  readonly name: RepositoryName;
  readonly tagOrDigest: string;
  /** The other store's last revision before the image was wanted. */
  readonly after: string | undefined;
  failures: number;
  /** When to try it, on the `performance.now()` clock. It is infinite while it is being copied. */
  dueAt: number;
}

const IMAGES_AT_ONCE = 4;
const RETRY_MS = { first: 500, longest: 30_000 };

/** Another replica's store as this replica knows it, and the copying of what this one lacks. */
export class OtherStore {
  /** The value for `since` in the next request. */
  revision: string | undefined;
  readonly #deps: Dependencies;
  readonly #records = new Map<string, Snapshot>();
  /** By image, oldest first. */
  readonly #wanted = new Map<string, Wanted>();
  /** What the other replica must keep. It stands in until an operator has told this one, which it does once it is ready. */
  #theirNeeds: ReadonlySet<string> | undefined;
  #reviewed: { readonly revision: string; readonly needed: ReadonlySet<string> | undefined } | undefined;
  #copying = 0;

  constructor(deps: Dependencies) {
    this.#deps = deps;
  }

  /** The other store's latest revision of which nothing is left to copy. It is undefined until there is one. */
  get copied(): string | undefined {
    const [oldest] = this.#wanted.values();
    return oldest ? oldest.after : this.revision;
  }

  get backlog(): number {
    return this.#wanted.size;
  }

  /** How many images of the backlog have been tried in vain. */
  get failed(): number {
    return this.#wanted.values().reduce((sum, { failures }) => sum + Math.sign(failures), 0);
  }

  get repositories(): Iterable<string> {
    return this.#records.keys();
  }

  /** Whether the other store has the whole image that a name stands for here. */
  has(mine: RepositoryRecord, tagOrDigest: string): boolean {
    const theirs = this.#records.get(formatRepository(mine))?.record;
    const digest = mine.roots.get(tagOrDigest)?.digest;
    const isNamed = isDigest(tagOrDigest) || theirs?.roots.get(tagOrDigest)?.digest === digest;
    return !!theirs && !!digest && isNamed && isComplete(theirs, digest);
  }

  /** Takes in the other store's answer. Access changes at once, and content follows in the background. */
  update({ records, revision, complete, keep }: RecordList): void {
    const { metadata, gcRoots, changes } = this.#deps;
    const before = new Map(this.#records);
    if (complete) for (const repository of this.#records.keys()) changes.add(repository);
    if (complete) this.#records.clear();
    if (keep) this.#theirNeeds = new Set(keep);
    const changed = records.flatMap((record) => metadata.interpret(partsOf(record)) ?? []);
    for (const theirs of changed) {
      this.#records.set(formatRepository(theirs.record), theirs);
      changes.add(formatRepository(theirs.record));
    }

    // This store may have lost something, or need what it has evicted.
    const sameNeeds = this.#reviewed?.needed === gcRoots.needed;
    const own = (sameNeeds ? metadata.changes.since(this.#reviewed?.revision) : undefined) ?? this.#records.keys();
    this.#reviewed = { revision: metadata.changes.revision, needed: gcRoots.needed };
    const repositories = new Set([...changed.map(({ record }) => formatRepository(record)), ...own]);
    const found = [...repositories].flatMap((repository) => this.#review(repository, before.get(repository)?.record));
    for (const { name, tagOrDigest } of found.sort((a, b) => b.rank - a.rank)) {
      const image = imageName(name, tagOrDigest);
      if (!this.#wanted.has(image))
        this.#wanted.set(image, { name, tagOrDigest, after: this.revision, failures: 0, dueAt: 0 });
    }
    this.revision = revision;
    this.#startCopies();
  }

  /** Gives up on a store that has gone. */
  close(): void {
    this.#wanted.clear();
    this.#records.clear();
  }

  get #needed(): ReadonlySet<string> | undefined {
    return this.#deps.gcRoots.needed ?? this.#theirNeeds;
  }

  /**
   * Finds the images to copy. One that need not be kept is copied only when it is new over there. Otherwise two stores
   * would hand each other back what they evict.
   */
  #review(
    repository: string,
    before: RepositoryRecord | undefined,
  ): { name: RepositoryName; tagOrDigest: string; rank: number }[] {
    const { metadata, images } = this.#deps;
    const theirs = this.#records.get(repository);
    if (!theirs) return [];
    const { record } = theirs;
    if (hasContent(metadata.of(record))) images.mergeRecord(theirs);
    const mine = metadata.snapshotOf(record);
    const candidates = [...record.roots.keys(), ...this.#pinned(record)];
    return candidates.flatMap((tagOrDigest) => {
      const root = record.roots.get(tagOrDigest);
      const isNeeded = this.#needed?.has(imageName(record, tagOrDigest));
      const wants = isNeeded || mine.record.roots.has(tagOrDigest) || isNews(mine, theirs, before, tagOrDigest);
      const rank = isNeeded ? Number.MAX_SAFE_INTEGER : (root?.pulledAt ?? 0);
      return wants && lacking(mine, theirs, tagOrDigest) ? { name: record, tagOrDigest, rank } : [];
    });
  }

  /** The digests that running pods have. Until that is known, they may have any that nothing names. */
  #pinned(record: RepositoryRecord): Iterable<string> {
    const { roots, manifests } = record;
    const needed = this.#needed;
    if (needed) return manifests.keys().filter((digest) => needed.has(imageName(record, digest)));
    const named = contentOf(
      record,
      Array.from(roots.values(), ({ digest }) => digest),
    );
    return manifests.keys().filter((digest) => !named.has(digest));
  }

  #startCopies(): void {
    for (const [image, wanted] of this.#wanted) {
      if (this.#copying >= IMAGES_AT_ONCE) return;
      if (wanted.dueAt > performance.now()) continue;
      wanted.dueAt = Number.POSITIVE_INFINITY;
      this.#copying++;
      void this.#deps.tasks.run(async (signal) => {
        await this.#copy(wanted, signal).then(
          () => this.#wanted.delete(image),
          (error: unknown) => signal.aborted || this.#failed(image, wanted, error),
        );
        this.#copying--;
        if (!signal.aborted) this.#startCopies();
      });
    }
  }

  /** The image may change over there while it is being copied, so this goes on until nothing of it is lacking. */
  async #copy({ name, tagOrDigest }: Wanted, signal: AbortSignal): Promise<void> {
    const { metadata, images, open } = this.#deps;
    const latest = (): Snapshot | undefined => this.#records.get(formatRepository(name));
    for (let theirs = latest(), copied: Snapshot | undefined; theirs && theirs !== copied; theirs = latest()) {
      const image = lacking(metadata.snapshotOf(name), theirs, tagOrDigest);
      if (!image) return;
      const known = theirs;
      await images.copy(image, open(name), () => latest() ?? known, signal);
      copied = known;
    }
  }

  #failed(image: string, wanted: Wanted, err: unknown): void {
    const hasNoRoom = err instanceof StoreError && (err.reason === 'StoreFull' || err.reason === 'TooLarge');
    if (wanted.failures++ === 0) this.#deps.log.warn({ image, err }, 'cannot copy the image from another replica');
    wanted.dueAt = performance.now() + backoff(wanted.failures, RETRY_MS.first, RETRY_MS.longest);
    if (hasNoRoom && this.#needed?.has(image) === false) this.#wanted.delete(image);
  }
}

function imageName(name: RepositoryName, tagOrDigest: string): string {
  return formatReference(withTagOrDigest(name, tagOrDigest));
}

/** The other store's image under a name, unless this store has all of it or has given the name a later image. */
function lacking(mine: Snapshot, theirs: Snapshot, tagOrDigest: string): ImageCopy | undefined {
  const image = imageIn(theirs.record, tagOrDigest);
  const own = mine.record.roots.get(tagOrDigest)?.digest;
  if (!image) return undefined;
  if (own && own !== image.digest) return isNamedLater(mine, theirs, tagOrDigest) ? image : undefined;
  return holds(mine.record, image) && (own || image.roots.length === 0) ? undefined : image;
}

/** Whether the other store has got the image since its record was `before`, and since this store dropped it. */
function isNews(mine: Snapshot, theirs: Snapshot, before: RepositoryRecord | undefined, tagOrDigest: string): boolean {
  const root = theirs.record.roots.get(tagOrDigest);
  if (!root) return !before;
  const hadIt = before?.roots.get(tagOrDigest)?.digest === root.digest && isComplete(before, root.digest);
  return !hadIt && isNamedLater(mine, theirs, tagOrDigest);
}

/** Reads the snapshot and the journal entries of one record, while other replicas may be merging them. */
import { mapBounded } from '../../lib/base/concurrency.ts';
import type { RepositoryName } from '../../lib/oci/reference.ts';
import { SNAPSHOT, type Store } from '../store/store.ts';
import { decodeEntry, decodeSnapshot, type JournalEntry, type Snapshot } from './format.ts';

/** A part that exists. It has no content if it is damaged. */
export interface Part<Content> {
  readonly size: number;
  readonly content: Content | undefined;
}

/** The parts that the reader has already. */
export interface KnownParts {
  readonly version: string | undefined;
  readonly entries: readonly string[];
}

export interface RecordParts {
  readonly version: string | undefined;
  readonly snapshot: Part<Snapshot> | undefined;
  readonly entries: ReadonlyMap<string, Part<JournalEntry>>;
  /** The known parts are all still there. Unless they were to be read again, only new entries are included. */
  readonly appended: boolean;
}

const ATTEMPTS = 3;

export function isDamaged({ snapshot, entries }: RecordParts): boolean {
  return [snapshot, ...entries.values()].some((part) => part && !part.content);
}

/** The repository and salt that the parts name. The snapshot has the last word. */
export function ownerOf({ snapshot, entries }: RecordParts): (RepositoryName & { salt: string }) | undefined {
  const readable = [...entries.keys()].sort().map((name) => entries.get(name)?.content);
  return snapshot?.content?.record ?? readable.find((entry) => entry !== undefined);
}

/** With `reread`, known parts are read too, which shows whether they have been damaged. */
export async function readParts(store: Store, key: string, known?: KnownParts, reread = false): Promise<RecordParts> {
  for (let attempt = 1; ; attempt++) {
    const { raced, ...parts } = await readOnce(store, key, known, reread);
    if (!raced || attempt === ATTEMPTS) return parts;
  }
}

async function readOnce(
  store: Store,
  key: string,
  known: KnownParts | undefined,
  reread: boolean,
): Promise<RecordParts & { raced: boolean }> {
  const { version, journal } = await store.statRecord(key);
  const [listed, seen] = [new Set(journal), new Set(known?.entries)];
  // A listing is no proof of absence, so a known entry that it leaves out is looked for by name.
  const unlisted = [...seen.difference(listed)];
  const found = await readEntries(store, key, unlisted);
  const appended = known !== undefined && version === known.version && found.length === unlisted.length;
  const readsAll = !appended || reread;
  const wanted = readsAll ? journal : [...listed.difference(seen)];
  const entries = await readEntries(store, key, wanted);
  const wantsSnapshot = readsAll && (version ?? known?.version) !== undefined;
  const snapshot = wantsSnapshot ? await readSnapshot(store, key) : undefined;
  // An entry goes when it is merged into another, and a snapshot can seem absent while it is being replaced.
  const raced = entries.length < wanted.length || (wantsSnapshot && !(snapshot && version));
  return { version, snapshot, entries: new Map([...found, ...entries]), appended, raced };
}

/** A part that names another repository than its key is for counts as damaged. */
async function readSnapshot(store: Store, key: string): Promise<Part<Snapshot> | undefined> {
  const bytes = await store.readRecord(key, SNAPSHOT);
  const content = bytes && decodeSnapshot(bytes);
  return (
    bytes && { size: bytes.length, content: content && store.recordKey(content.record) === key ? content : undefined }
  );
}

async function readEntries(
  store: Store,
  key: string,
  names: readonly string[],
): Promise<[string, Part<JournalEntry>][]> {
  if (names.length === 0) return [];
  const entries = await mapBounded(names, 4, async (name): Promise<[string, Part<JournalEntry>][]> => {
    const bytes = await store.readRecord(key, name);
    const content = bytes && decodeEntry(bytes);
    return bytes
      ? [[name, { size: bytes.length, content: content && store.recordKey(content) === key ? content : undefined }]]
      : [];
  });
  return entries.flat();
}

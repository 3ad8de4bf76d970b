/** A store with faults that a test switches on, and ways to damage what a store holds. */
import { setTimeout } from 'node:timers/promises';
import { SNAPSHOT, type Store, StoreError } from '../../cache/store/store.ts';
import type { RepositoryName } from '../../lib/oci/reference.ts';

const WRITES = ['putBlob', 'linkBlob', 'putManifest', 'setTags', 'writeRecord', 'deleteRecord', 'sweep'];

export interface StoreFaults {
  /** After this many writes, every write fails, as if the process had been killed there. */
  killAfter?: number;
  /** After this many writes, one takes effect and is reported as failed. */
  failAfter?: number;
  /** How long each write of a record takes. */
  slowMs?: number;
  /** Which listing leaves out every other entry. */
  omit?: 'listRecords' | 'listRepositories' | 'listContent' | 'statRecord' | 'listDigests';
}

const everyOther = <T>(entries: Iterable<T>) => [...entries].filter((_, index) => index % 2 === 1);

function omitting(listing: StoreFaults['omit'], result: any) {
  if (listing === 'statRecord') return { ...result, journal: everyOther(result.journal) };
  if (listing === 'listRecords') return new Map(everyOther<any>(result));
  if (listing !== 'listContent') return everyOther(result);
  return { ...result, tags: new Map(everyOther(result.tags)), manifests: new Set(everyOther(result.manifests ?? [])) };
}

/** `faults` is read at each call, and its counters are counted down. Closing the result leaves `store` open. */
export function faulty(store: Store, faults: StoreFaults): Store {
  const write = async (method: string, args: any[]) => {
    if (faults.killAfter !== undefined && faults.killAfter-- <= 0) {
      // A sweep is many deletions, and is cut somewhere among them.
      if (method === 'sweep' && faults.killAfter === -1)
        await store.sweep(args[0], AbortSignal.timeout(2)).catch(() => undefined);
      throw new StoreError('StoreUnavailable', 'killed');
    }
    if (faults.slowMs && method === 'writeRecord') await setTimeout(faults.slowMs);
    const result = await store[method](...args);
    if (faults.failAfter !== undefined && faults.failAfter-- === 0) throw new StoreError('StoreUnavailable', 'failed');
    return result;
  };
  return new Proxy({} as Store, {
    get(_, key: string) {
      if (key === 'close') return async () => {};
      if (typeof store[key] !== 'function') return store[key];
      return (...args) => {
        if (WRITES.includes(key)) return write(key, args);
        const result = store[key](...args);
        return key === faults.omit ? result.then((listed) => omitting(key as StoreFaults['omit'], listed)) : result;
      };
    },
  });
}

/** The stored parts of a repository's record, by name. */
export async function readRecordParts(store: Store, name: RepositoryName) {
  const key = store.recordKey(name);
  const { journal, version } = await store.statRecord(key);
  const parts = new Map<string, Buffer>();
  for (const part of [...(version ? [SNAPSHOT] : []), ...journal]) {
    const bytes = await store.readRecord(key, part);
    if (bytes?.length) parts.set(part, bytes);
  }
  return parts;
}

/** Replaces a repository's record by these parts. With none, it deletes the record. */
export async function replaceRecord(store: Store, name: RepositoryName, parts = new Map<string, Buffer>()) {
  const key = store.recordKey(name);
  for (const part of (await readRecordParts(store, name)).keys()) await store.deleteRecord(key, part);
  for (const [part, bytes] of parts) await store.writeRecord(key, part, bytes);
}

/** Cuts the last byte from each part of a repository's record. */
export async function cutRecord(store: Store, name: RepositoryName) {
  for (const [part, bytes] of await readRecordParts(store, name)) {
    await store.deleteRecord(store.recordKey(name), part);
    await store.writeRecord(store.recordKey(name), part, bytes.subarray(0, -1));
  }
}

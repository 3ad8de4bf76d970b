import { LRUCache } from 'lru-cache';
import { CorruptContentError, type Digest, digestOf, verified } from '../../lib/oci/digest.ts';
import { type Manifest, parseManifest } from '../../lib/oci/manifest.ts';
import { formatRepository, type RepositoryName } from '../../lib/oci/reference.ts';
import type { BlobStream, ByteRange, RequestOptions } from '../../lib/oci/repository.ts';
import { type Chunks, WHOLE } from '../../lib/oci/resume.ts';
import type { Logger } from '../../lib/process/log.ts';
import { type Edit, setEntry } from '../records/cells.ts';
import { dropContent } from '../records/images.ts';
import type { MetadataIndex } from '../records/metadata-index.ts';
import type { StoreIdentity } from '../store/identity.ts';
import { type Store, StoreError } from '../store/store.ts';

export interface CheckedBlob extends BlobStream {
  readonly size: number;
  /** The blob was hashed a short while ago, and has not been written to since. */
  readonly intact: boolean;
}

interface Dependencies {
  readonly metadata: MetadataIndex;
  readonly store: Store;
  readonly identity: StoreIdentity;
  readonly log: Logger;
  /** Is told of each loss. `needsSweep` means that the store still has the corrupt bytes, until a sweep. */
  readonly onDamage: (needsSweep: boolean) => void;
}

/** How long a hashed blob is trusted: long where the store would show a change to it, and short where it would not. */
const TRUSTED_MS = { stamped: 3_600_000, unstamped: 10_000 };
/** A blob up to this size is hashed before its first byte leaves, so upstream can still replace it within the request. */
const CHECKED_FIRST_BYTES = 64 * 1024;

/** Reads what the records list, and takes off them whatever turns out lost or corrupt. */
export class StoredContent {
  readonly #deps: Dependencies;
  readonly #checked = new LRUCache<Digest, string>({ max: 20_000, ttl: TRUSTED_MS.stamped });

  constructor(deps: Dependencies) {
    this.#deps = deps;
  }

  /** A whole blob that is not known to be intact is hashed on its way out. */
  async blob(
    name: RepositoryName,
    digest: Digest,
    { range, signal }: RequestOptions & { range?: ByteRange } = {},
  ): Promise<CheckedBlob> {
    const size = this.#deps.metadata.of(name).blobs.get(digest);
    if (size === undefined) throw unlisted(digest);
    const found = await this.#deps.store.readBlob(name, digest, range ?? WHOLE, { signal });
    if (!found) throw await this.lost(name, digest);
    if ((found.size ?? size) !== size) throw await this.wrongSize(name, 'blob', digest);
    const intact = this.#checked.get(digest) === (found.stamp ?? '');
    return {
      size,
      intact,
      chunks: intact || range ? found.chunks : this.#checking(found.chunks, digest, size, found.stamp),
    };
  }

  async manifest(name: RepositoryName, digest: Digest, call?: RequestOptions): Promise<Manifest> {
    const entry = this.#deps.metadata.of(name).manifests.get(digest);
    if (!entry) throw unlisted(digest);
    const bytes = await this.#deps.store.readManifest(name, digest, call);
    if (!bytes) throw await this.lost(name, digest);
    if (digestOf(bytes, digest) !== digest) throw await this.corrupt(digest);
    return parseManifest(bytes, entry.mediaType, digest);
  }

  /** Hashes a blob now, whatever is known of it. */
  async check(name: RepositoryName, digest: Digest, call: RequestOptions): Promise<void> {
    this.#checked.delete(digest);
    for await (const _ of (await this.blob(name, digest, call)).chunks) call.signal?.throwIfAborted();
  }

  /** Hashes a manifest or blob, and changes nothing. */
  async examine(
    name: RepositoryName,
    kind: 'blob' | 'manifest',
    digest: Digest,
    signal?: AbortSignal,
  ): Promise<'intact' | 'missing' | 'corrupt'> {
    const { store } = this.#deps;
    if (kind === 'manifest') {
      const bytes = await store.readManifest(name, digest, { signal });
      if (!bytes) return 'missing';
      return digestOf(bytes, digest) === digest ? 'intact' : 'corrupt';
    }
    const found = await store.readBlob(name, digest, WHOLE, { signal });
    if (!found) return 'missing';
    try {
      for await (const _ of verified(complete(found.chunks, found.size ?? 0), digest)) signal?.throwIfAborted();
      return 'intact';
    } catch (error) {
      if (error instanceof CorruptContentError) return 'corrupt';
      throw error;
    }
  }

  /** Takes missing content off a record, unless the whole store has gone away. It gives the error for the reader. */
  async lost(name: RepositoryName, digest: Digest): Promise<StoreError> {
    const { identity, metadata, log, onDamage } = this.#deps;
    await identity.check();
    if (!metadata.isRead(name))
      return new StoreError('StoreUnavailable', 'the store has been replaced or has gone away');
    log.warn({ repository: formatRepository(name), digest }, 'the store has lost content');
    this.#invalidate(name, digest, false);
    onDamage(false);
    return new StoreError('StoreUnavailable', `the store has lost ${digest}`);
  }

  /** The record may be wrong about a size, so the content is hashed before anything is deleted. */
  async wrongSize(name: RepositoryName, kind: 'blob' | 'manifest', digest: Digest): Promise<StoreError> {
    const state = await this.examine(name, kind, digest);
    const size = await this.#deps.store.sizeOf(name, kind, digest);
    if (state !== 'intact') return state === 'missing' ? this.lost(name, digest) : this.corrupt(digest);
    const record = this.#deps.metadata.of(name);
    const entry = record.manifests.get(digest);
    const edits: Edit[] = [];
    if (size !== undefined && entry) edits.push(...setEntry(record, 'manifests', digest, { ...entry, size }));
    if (size !== undefined && record.blobs.has(digest)) edits.push(...setEntry(record, 'blobs', digest, size));
    this.#deps.metadata.change(name, edits, { storeSpecific: true });
    return new StoreError('StoreUnavailable', `the record had a wrong size for ${digest}`);
  }

  /** Deletes corrupt content, or has the next sweep do so, and takes it off every record. */
  async corrupt(digest: Digest): Promise<StoreError> {
    const { metadata, store, log, onDamage } = this.#deps;
    log.error({ digest }, 'the store holds corrupt content');
    const discarded = await store.discard(digest).then(
      () => true,
      () => false,
    );
    for (const record of metadata.holdersOf(digest).toArray()) this.#invalidate(record, digest, !discarded);
    onDamage(!discarded);
    return new StoreError('StoreUnavailable', `the store's copy of ${digest} is corrupt`);
  }

  #invalidate(name: RepositoryName, digest: Digest, needsSweep: boolean): void {
    this.#checked.delete(digest);
    const edits = dropContent(this.#deps.metadata.of(name), digest, { asGarbage: needsSweep });
    this.#deps.metadata.change(name, edits, { storeSpecific: true });
  }

  async *#checking(
    chunks: Chunks,
    digest: Digest,
    size: number,
    stamp: string | undefined,
  ): AsyncGenerator<Uint8Array> {
    try {
      const checked = verified(complete(chunks, size), digest, size);
      yield* size <= CHECKED_FIRST_BYTES ? await Array.fromAsync(checked) : checked;
      this.#checked.set(digest, stamp ?? '', { ttl: stamp ? TRUSTED_MS.stamped : TRUSTED_MS.unstamped });
    } catch (error) {
      if (error instanceof CorruptContentError) await this.corrupt(digest);
      throw error;
    }
  }
}

/** A read that ends early is the store's fault for now, and no proof of corruption. */
async function* complete(chunks: Chunks, size: number): AsyncGenerator<Uint8Array> {
  let seen = 0;
  for await (const chunk of chunks) {
    seen += chunk.length;
    yield chunk;
  }
  if (seen < size) throw new StoreError('StoreUnavailable', `the store gave ${seen} of ${size} bytes`);
}

function unlisted(digest: Digest): StoreError {
  return new StoreError('StoreUnavailable', `${digest} is no longer in the store`);
}

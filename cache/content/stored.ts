import { LRUCache } from 'lru-cache';
import { returnBuffer } from '../../lib/oci/buffers.ts';
import { CorruptContentError, type Digest, digestOf, verified } from '../../lib/oci/digest.ts';
import { type Manifest, parseManifest } from '../../lib/oci/manifest.ts';
import { formatRepository, type RepositoryName } from '../../lib/oci/reference.ts';
import type { BlobStream, ByteRange, RequestOptions } from '../../lib/oci/repository.ts';
import { type Chunks, WHOLE } from '../../lib/oci/resume.ts';
import type { Logger } from '../../lib/service/log.ts';
import type { MetadataIndex } from '../metadata/metadata-index.ts';
import { inStore, type Store, StoreError } from '../store/store.ts';

export interface CheckedBlob extends BlobStream {
  readonly size: number;
  /** It was hashed a short while ago, and has not been written to since. */
  readonly intact: boolean;
}

interface Dependencies {
  readonly metadata: MetadataIndex;
  readonly store: Store;
  readonly log: Logger;
  /** Told of each loss. `stuck` means that the store still has the corrupt bytes, until a sweep. */
  readonly onDamage: (stuck: boolean) => void;
}

/** How long a check spares reads the hashing: long where the store would show a change, and short where not. */
const TRUSTED_MS = { stamped: 3_600_000, unstamped: 10_000 };

/** Reads what the records list, and strikes from them whatever turns out lost or corrupt. */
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
    if (!found) throw this.lost(name, digest);
    if ((found.size ?? size) !== size) throw await this.corrupt(digest);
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
    if (!bytes) throw this.lost(name, digest);
    if (digestOf(bytes, digest) !== digest) throw await this.corrupt(digest);
    return parseManifest(bytes, entry.mediaType, digest);
  }

  /** Hashes a blob now, whatever is known of it. */
  async check(name: RepositoryName, digest: Digest, call: RequestOptions): Promise<void> {
    this.#checked.delete(digest);
    for await (const chunk of (await this.blob(name, digest, call)).chunks) {
      returnBuffer(chunk);
      call.signal?.throwIfAborted();
    }
  }

  lost(name: RepositoryName, digest: Digest): StoreError {
    this.#deps.log.warn({ repository: formatRepository(name), digest }, 'the store has lost content');
    this.#invalidate(name, digest, false);
    this.#deps.onDamage(false);
    return new StoreError('StoreUnavailable', `the store has lost ${digest}`);
  }

  async corrupt(digest: Digest): Promise<StoreError> {
    const { metadata, store, log, onDamage } = this.#deps;
    log.error({ digest }, 'the store holds corrupt content');
    const discarded = await inStore(() => store.discard(digest)).catch(() => false);
    for (const record of metadata.all()) {
      if (record.blobs.has(digest) || record.manifests.has(digest)) this.#invalidate(record, digest, !discarded);
    }
    onDamage(!discarded);
    return new StoreError('StoreUnavailable', `the store's copy of ${digest} is corrupt`);
  }

  /** A sweep frees a blob only once no manifest names it, so those that do go with one that is stuck. */
  #invalidate(name: RepositoryName, digest: Digest, stuck: boolean): void {
    this.#checked.delete(digest);
    this.#deps.metadata.change(name, `strike ${digest}`, ({ blobs, manifests }) => {
      blobs.delete(digest);
      manifests.delete(digest);
      for (const [parent, entry] of stuck ? manifests : []) if (entry.blobs.includes(digest)) manifests.delete(parent);
    });
  }

  async *#checking(
    chunks: Chunks,
    digest: Digest,
    size: number,
    stamp: string | undefined,
  ): AsyncGenerator<Uint8Array> {
    try {
      yield* verified(complete(chunks, size), digest, size);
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

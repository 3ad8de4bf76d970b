import type { Failure } from '../../lib/control/api.ts';
import type { Digest } from '../../lib/oci/digest.ts';
import type { Descriptor, Manifest } from '../../lib/oci/manifest.ts';
import type { RepositoryName } from '../../lib/oci/reference.ts';
import type { ByteRange, RequestOptions } from '../../lib/oci/repository.ts';
import type { Chunks } from '../../lib/oci/resume.ts';
import type { RepositoryRecord } from '../records/record.ts';

export type Blob = Pick<Descriptor, 'digest' | 'size'>;

/** Stored bytes, unchecked. */
export interface StoredBlob {
  readonly size: number | undefined;
  readonly chunks: Chunks;
  /** Changes whenever the bytes are written to, where a store can tell. */
  readonly stamp?: string;
}

/**
 * Where content is kept. A store decides nothing: who may read what, and what is alive, is in the records. Writes are
 * atomic and safe to repeat. What is missing reads as undefined, and every other fault is a `StoreError`.
 */
export interface Store {
  readonly kind: 'embedded' | 'distribution';
  /** The directory with the content, when this process can see it. */
  readonly directory: string | undefined;

  readBlob(
    name: RepositoryName,
    digest: Digest,
    range: ByteRange,
    call?: RequestOptions,
  ): Promise<StoredBlob | undefined>;
  /** Cheaper than a read. */
  sizeOf(name: RepositoryName, kind: 'blob' | 'manifest', digest: Digest): Promise<number | undefined>;
  /** `file` has been checked against the digest. It stays where it is. */
  putBlob(name: RepositoryName, blob: Blob, file: string): Promise<void>;
  /** Gives a repository a blob that another one has. */
  linkBlob(name: RepositoryName, blob: Blob, from: RepositoryName): Promise<void>;
  /** Deletes corrupt content, so that it can be stored anew. False when only a sweep can. */
  discard(digest: Digest): Promise<boolean>;

  /** Unchecked, as blobs are. */
  readManifest(name: RepositoryName, digest: Digest, call?: RequestOptions): Promise<Buffer | undefined>;
  /** Its blobs must be stored first. An index's children need not be. */
  putManifest(name: RepositoryName, manifest: Manifest, tag?: string): Promise<void>;

  readRecord(name: RepositoryName): Promise<RepositoryRecord | undefined>;
  readRecords(): Promise<RepositoryRecord[]>;
  writeRecord(record: RepositoryRecord): Promise<void>;
  deleteRecord(name: RepositoryName): Promise<void>;

  /** Frees all that these records do not list, and gives the bytes freed if it can tell. No write may run beside it. */
  sweep(records: readonly RepositoryRecord[], signal: AbortSignal): Promise<number | undefined>;
  /** Whether the mark that `mark` leaves is there. A store without it is new, or has been wiped. */
  hasMarker(call?: RequestOptions): Promise<boolean>;
  writeMarker(): Promise<void>;
  close(): Promise<void>;
}

export class StoreError extends Error {
  override readonly name = 'StoreError';
  readonly reason: Extract<Failure['reason'], `Store${string}` | 'TooLarge'>;

  constructor(reason: StoreError['reason'], message: string, options?: ErrorOptions) {
    super(message, options);
    this.reason = reason;
  }

  /** Reads the cause from a system error, or from Distribution's report of one. */
  static from(cause: unknown): StoreError {
    if (cause instanceof StoreError) return cause;
    const text = cause instanceof Error ? cause.message : String(cause);
    if (/ENOSPC|EDQUOT|no space left|quota exceeded|"Err":(28|122)\b/i.test(text)) {
      return new StoreError('StoreFull', `the store is full: ${text}`, { cause });
    }
    if (/EROFS|EACCES|EPERM|read-only|permission denied|: 405\b|"Err":(30|13)\b/i.test(text)) {
      return new StoreError('StoreReadOnly', `the store cannot be written to: ${text}`, { cause });
    }
    return new StoreError('StoreUnavailable', `the store does not work: ${text}`, { cause });
  }
}

/** Runs a store's operation, so that any fault comes out as a `StoreError`. */
export async function inStore<T>(operation: () => Promise<T>): Promise<T> {
  try {
    return await operation();
  } catch (error) {
    throw StoreError.from(error);
  }
}

import { constants } from 'node:os';
import { getSystemErrorMap } from 'node:util';
import { messageOf } from '../../lib/base/message.ts';
import type { Failure } from '../../lib/control/api.ts';
import type { Digest } from '../../lib/oci/digest.ts';
import { RegistryError } from '../../lib/oci/errors.ts';
import type { Descriptor, Manifest } from '../../lib/oci/manifest.ts';
import type { RepositoryName } from '../../lib/oci/reference.ts';
import type { ByteRange, RequestOptions } from '../../lib/oci/repository.ts';
import type { Chunks } from '../../lib/oci/resume.ts';
import type { RepositoryRecord } from '../record.ts';

export type Blob = Pick<Descriptor, 'digest' | 'size'>;

/** Stored bytes, which have not been checked against their digest. */
export interface StoredBlob {
  readonly size: number | undefined;
  readonly chunks: Chunks;
  /** Changes whenever the bytes are written to, where a store can tell. */
  readonly stamp?: string;
}

/** What a store itself says that a repository holds. A record can be rebuilt from it. */
export interface RepositoryContent {
  /** The manifest of each tag. A store that can also name an image by its digest includes those names. */
  readonly tags: ReadonlyMap<string, Digest>;
  /** Every manifest that was put into the repository. It is undefined in a layout of store version 1, which did not note them. */
  readonly manifests: ReadonlySet<Digest> | undefined;
  /** Whether the repository has a manifest that another program put there, which `manifests` does not list. */
  readonly holds?: (digest: Digest) => Promise<boolean>;
  /** Whether the store can keep this name of an image among its tags. */
  readonly canTag: (tagOrDigest: string) => boolean;
}

export interface Marker {
  readonly id: string;
  /** It is unknown for a store of version 1. */
  readonly createdAt?: string;
}

export interface RecordStat {
  /** The names of the journal entries. */
  readonly journal: string[];
  /** A value that changes with the snapshot, if there is one. */
  readonly version: string | undefined;
}

/** The part of a record that is its snapshot. Any other part is a journal entry. */
export const SNAPSHOT = 'current';
/** The media type of Larder's own blobs in a registry. A manifest with such a configuration is no image. */
export const LARDER_DATA_TYPE = 'application/vnd.larder.data.v1';

/**
 * Where content and records are kept. A store decides nothing. Writes are atomic and safe to repeat. What is missing
 * reads as undefined, and every other fault is a `StoreError`. Any listing may leave entries out.
 */
export interface Store {
  readonly kind: 'embedded' | 'distribution';
  /** The directory with the content, when this process can see it. */
  readonly directory: string | undefined;
  /** Whether the store itself knows which repositories use a blob. If not, a sweep is safe only with every record right. */
  readonly linksContent: boolean;

  readBlob(
    name: RepositoryName,
    digest: Digest,
    range: ByteRange,
    options?: RequestOptions,
  ): Promise<StoredBlob | undefined>;
  /** A short-lived URL at which anybody can read the blob, where the store is a bucket that hands those out. */
  signedUrl?(name: RepositoryName, digest: Digest): Promise<URL | undefined>;
  sizeOf(name: RepositoryName, kind: 'blob' | 'manifest', digest: Digest): Promise<number | undefined>;
  /** `file` has been checked against the digest. It stays where it is. */
  putBlob(name: RepositoryName, blob: Blob, file: string): Promise<void>;
  /** Gives a repository a blob that another one has. */
  linkBlob(name: RepositoryName, blob: Blob, from: RepositoryName): Promise<void>;
  /** Deletes corrupt content, so that it can be stored anew. */
  discard(digest: Digest): Promise<void>;

  /** The bytes have not been checked against the digest. */
  readManifest(name: RepositoryName, digest: Digest, options?: RequestOptions): Promise<Buffer | undefined>;
  /** The manifest's blobs must be stored first. An index's children need not be. */
  putManifest(name: RepositoryName, manifest: Manifest): Promise<void>;
  /** Points each tag or digest at a stored manifest, or removes it. */
  setTags(name: RepositoryName, tags: ReadonlyMap<string, Descriptor | undefined>): Promise<void>;

  listRepositories(): Promise<RepositoryName[]>;
  listContent(name: RepositoryName): Promise<RepositoryContent>;
  /** Every stored digest, in a store whose content can belong to no repository. */
  listDigests?(): Promise<Digest[]>;

  /** The key under which a repository's record is kept. */
  recordKey(name: RepositoryName): string;
  /** The key of each record, with what `statRecord` would say if the listing shows that. */
  listRecords(): Promise<Map<string, RecordStat | undefined>>;
  statRecord(key: string): Promise<RecordStat>;
  /** A part that exists and is too damaged to read comes back as no bytes. */
  readRecord(key: string, part: string): Promise<Buffer | undefined>;
  /** Gives the version that `statRecord` will report, if the part is the snapshot. */
  writeRecord(key: string, part: string, bytes: Buffer): Promise<string | undefined>;
  deleteRecord(key: string, part: string): Promise<void>;

  /**
   * Deletes the garbage of these records, except for what one of them lists, and uploads that were never finished.
   * It gives the bytes freed. No write may run beside it.
   */
  sweep(records: readonly RepositoryRecord[], signal: AbortSignal): Promise<number>;
  /** A store without a marker is new, has been wiped, or is of version 1. */
  readMarker(options?: RequestOptions): Promise<Marker | undefined>;
  /** Writes the marker, with a new ID unless the store has one. */
  writeMarker(): Promise<void>;
  close(): Promise<void>;
}

const REASONS: Readonly<Record<string, StoreError['reason']>> = {
  ENOSPC: 'StoreFull',
  EDQUOT: 'StoreFull',
  EROFS: 'StoreReadOnly',
  EACCES: 'StoreReadOnly',
  EPERM: 'StoreReadOnly',
};
const SUMMARIES: Partial<Record<StoreError['reason'], string>> = {
  StoreFull: 'the store is full',
  StoreReadOnly: 'the store cannot be written to',
};

export class StoreError extends Error {
  override readonly name = 'StoreError';
  readonly reason: Extract<Failure['reason'], `Store${string}` | 'TooLarge'>;

  constructor(reason: StoreError['reason'], message: string, options?: ErrorOptions) {
    super(message, options);
    this.reason = reason;
  }

  static from(cause: unknown): StoreError {
    if (cause instanceof StoreError) return cause;
    const reason = REASONS[errorCodeOf(cause) ?? ''] ?? 'StoreUnavailable';
    return new StoreError(reason, `${SUMMARIES[reason] ?? 'the store does not work'}: ${messageOf(cause)}`, { cause });
  }
}

/** The code of a system error, or of the one that Distribution reports. */
function errorCodeOf(error: unknown): string | undefined {
  if (!(error instanceof RegistryError)) return (error as NodeJS.ErrnoException | undefined)?.code;
  // In read-only mode Distribution has no handlers for writes.
  if (error.status === 405) return 'EROFS';
  // Distribution has no error codes for its storage. It passes on Go's error, as a number or in the system's words.
  const errno = Number(/"Err":(\d+)/.exec(error.message)?.[1]);
  const words = error.message.toLowerCase();
  if (words.includes('quota exceeded') || errno === constants.errno.EDQUOT) return 'EDQUOT';
  const matches = ([number, [code, text]]: [number, [string, string]]): boolean =>
    code in REASONS && (number === -errno || words.includes(text));
  return getSystemErrorMap().entries().find(matches)?.[1][0];
}

/** Ignores a full store, for a write that can be made later. */
export async function unlessFull(write: Promise<void>): Promise<void> {
  await write.catch((error: unknown) => {
    if (!(error instanceof StoreError && error.reason === 'StoreFull')) throw error;
  });
}

/** Runs a store's operation, so that any fault comes out as a `StoreError`. */
export async function inStore<T>(operation: () => Promise<T>): Promise<T> {
  try {
    return await operation();
  } catch (error) {
    throw StoreError.from(error);
  }
}

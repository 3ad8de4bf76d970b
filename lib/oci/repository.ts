import type { Digest } from './digest.ts';
import type { Descriptor, Manifest } from './manifest.ts';

/** Bytes `start` to `end`, both included. Without an end, the rest. */
export interface ByteRange {
  readonly start: number;
  readonly end?: number;
}

export interface BlobStream {
  /** Of the whole blob, whatever range was asked for. Undefined when a registry does not say. */
  readonly size: number | undefined;
  /** Must be read to its end or abandoned with `break`, or the call's signal aborted. */
  readonly chunks: AsyncIterable<Uint8Array>;
}

export interface RequestOptions {
  readonly signal?: AbortSignal;
}

/**
 * A repository to read from, in a registry or elsewhere. What is missing fails with
 * a `RegistryError` whose reason is NotFound.
 */
export interface ImageSource {
  /** Says what a selector points at, without spending pull quota. */
  resolve(tagOrDigest: string, call?: RequestOptions): Promise<Descriptor>;
  /** A manifest asked for by digest has been checked against it. */
  manifest(tagOrDigest: string, call?: RequestOptions): Promise<Manifest>;
  blobSize(digest: Digest, call?: RequestOptions): Promise<number | undefined>;
  /** A whole blob is checked against its digest before its last chunk is given. A range cannot be. */
  blob(digest: Digest, call?: RequestOptions & { readonly range?: ByteRange }): Promise<BlobStream>;
  tags(call?: RequestOptions): Promise<string[]>;
  /** The manifests whose subject is `digest`. */
  referrers(digest: Digest, call?: RequestOptions): Promise<Descriptor[]>;
}

/** Opens a blob's content from its start. It is called again when an upload has to start over. */
export type BlobOpener = () => AsyncIterable<Uint8Array> | Promise<AsyncIterable<Uint8Array>>;

/** A repository that can be written to as well. */
export interface ImageTarget extends ImageSource {
  /** `mountFrom` names a repository of the same registry that may hold the blob; then nothing is sent. */
  putBlob(
    blob: Pick<Descriptor, 'digest' | 'size'>,
    open: BlobOpener,
    call?: RequestOptions & { readonly mountFrom?: string },
  ): Promise<'mounted' | 'uploaded'>;
  putManifest(tagOrDigest: string, manifest: Manifest, call?: RequestOptions): Promise<void>;
}

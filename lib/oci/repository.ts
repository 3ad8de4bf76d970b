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

export interface Call {
  readonly signal?: AbortSignal;
}

/**
 * A repository to read from, in a registry or elsewhere. A selector is a tag or a digest. What is missing fails with
 * a `RegistryError` whose reason is NotFound.
 */
export interface ImageSource {
  /** Says what a selector points at, without spending pull quota. */
  resolve(selector: string, call?: Call): Promise<Descriptor>;
  /** A manifest asked for by digest has been checked against it. */
  manifest(selector: string, call?: Call): Promise<Manifest>;
  blobSize(digest: Digest, call?: Call): Promise<number | undefined>;
  /** A whole blob is checked against its digest before its last chunk is given. A range cannot be. */
  blob(digest: Digest, call?: Call & { readonly range?: ByteRange }): Promise<BlobStream>;
  tags(call?: Call): Promise<string[]>;
  /** The manifests whose subject is `digest`. */
  referrers(digest: Digest, call?: Call): Promise<Descriptor[]>;
}

/** Opens a blob's content from its start. It is called again when an upload has to start over. */
export type BlobOpener = () => AsyncIterable<Uint8Array> | Promise<AsyncIterable<Uint8Array>>;

/** A repository that can be written to as well. */
export interface ImageTarget extends ImageSource {
  /** `mountFrom` names a repository of the same registry that may hold the blob; then nothing is sent. */
  putBlob(
    blob: Pick<Descriptor, 'digest' | 'size'>,
    open: BlobOpener,
    call?: Call & { readonly mountFrom?: string },
  ): Promise<'mounted' | 'uploaded'>;
  putManifest(selector: string, manifest: Manifest, call?: Call): Promise<void>;
}

import type { FileHandle } from 'node:fs/promises';
import type { Digest } from '../../lib/oci/digest.ts';
import type { RepositoryName } from '../../lib/oci/reference.ts';
import type { ByteRange } from '../../lib/oci/repository.ts';
import type { Chunks } from '../../lib/oci/resume.ts';
import { readSpan } from '../store/files.ts';
import { inStore, StoreError } from '../store/store.ts';

/** A blob on its way into a spool file, which any number of readers follow at their own pace. */
export class Download {
  readonly name: RepositoryName;
  readonly digest: Digest;
  size: number | undefined;
  received = 0;
  #handle: FileHandle | undefined;
  #end: { readonly error?: unknown } | undefined;
  #progress = Promise.withResolvers<void>();
  /** Counts the writer and the readers. The file closes when the last of them has left. */
  #users = 1;
  readonly #unused = Promise.withResolvers<void>();

  constructor(name: RepositoryName, digest: Digest) {
    this.name = name;
    this.digest = digest;
  }

  get failed(): boolean {
    return this.#end !== undefined && 'error' in this.#end;
  }

  /** `chunks` must hold their end back until they are verified, so that readers never get all of a wrong blob. */
  async fill(handle: FileHandle, chunks: Chunks): Promise<void> {
    this.#handle = handle;
    for await (const chunk of chunks) {
      await inStore(() => handle.writeFile(chunk));
      this.received += chunk.length;
      this.#wake();
    }
    this.size = this.received;
    this.#end = {};
    this.#wake();
  }

  fail(error: unknown): void {
    this.#end ??= { error };
    this.#wake();
  }

  /** Called by the writer when it is done with the file. Settles once the readers are too. */
  async retire(): Promise<void> {
    this.#leave();
    await this.#unused.promise;
    await this.#handle?.close();
  }

  /** Gives bytes as they arrive. */
  async *read({ start, end }: ByteRange): AsyncGenerator<Uint8Array> {
    if (this.#users === 0) throw this.#end?.error ?? new StoreError('StoreUnavailable', 'the download is over');
    this.#users++;
    try {
      const stop = end === undefined ? Number.POSITIVE_INFINITY : end + 1;
      for (let position = start; position < stop; ) {
        const reached = Math.min(stop, this.received);
        if (this.#handle && position < reached) {
          yield* readSpan(this.#handle, position, reached - position);
          position = reached;
        } else if (this.failed) {
          throw this.#end?.error;
        } else if (this.#end) {
          return;
        } else {
          await this.#progress.promise;
        }
      }
    } finally {
      this.#leave();
    }
  }

  #wake(): void {
    this.#progress.resolve();
    this.#progress = Promise.withResolvers();
  }

  #leave(): void {
    if (--this.#users === 0) this.#unused.resolve();
  }
}

import pLimit, { type LimitFunction } from 'p-limit';
import { takeSlot } from '../../async/concurrency.ts';
import { RegistryError } from '../errors.ts';
import type { BlobStream, ImageTarget } from '../repository.ts';
import { retrying } from './retry.ts';

const RETRIES = 5;
const FIRST_WAIT_MS = 125;

/**
 * Limits how many calls to one registry run at once, and repeats those that fail for a reason that may pass. Reading
 * and writing need a gate each, even on one registry: an upload holds its slot while it waits for a download's.
 */
export class RegistryLimiter {
  readonly #limit: LimitFunction;
  readonly #retries: number;
  /** Retries ran out and nothing has been answered since, so further calls get one try each. */
  #down = false;

  constructor(concurrency: number, retries = RETRIES) {
    this.#limit = pLimit(concurrency);
    this.#retries = retries;
  }

  guard(images: ImageTarget): ImageTarget {
    return {
      resolve: (tagOrDigest, call) => this.run(() => images.resolve(tagOrDigest, call), call?.signal),
      manifest: (tagOrDigest, call) => this.run(() => images.manifest(tagOrDigest, call), call?.signal),
      blobSize: (digest, call) => this.run(() => images.blobSize(digest, call), call?.signal),
      blob: (digest, call) =>
        this.#retry(() => this.#download(() => images.blob(digest, call), call?.signal), call?.signal),
      tags: (call) => this.run(() => images.tags(call), call?.signal),
      referrers: (digest, call) => this.run(() => images.referrers(digest, call), call?.signal),
      putBlob: (blob, open, call) => this.run(() => images.putBlob(blob, open, call), call?.signal),
      putManifest: (tagOrDigest, manifest, call) =>
        this.run(() => images.putManifest(tagOrDigest, manifest, call), call?.signal),
    };
  }

  run<T>(call: () => Promise<T>, signal: AbortSignal | undefined): Promise<T> {
    return this.#retry(() => this.#limit(call), signal);
  }

  /** A download keeps its slot until its last byte. */
  async #download(open: () => Promise<BlobStream>, signal: AbortSignal | undefined): Promise<BlobStream> {
    const giveBack = await takeSlot(this.#limit);
    function release(): void {
      signal?.removeEventListener('abort', release);
      giveBack();
    }
    async function* holding(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
      try {
        yield* chunks;
      } finally {
        release();
      }
    }
    try {
      signal?.throwIfAborted();
      signal?.addEventListener('abort', release);
      const { size, chunks } = await open();
      return { size, chunks: holding(chunks) };
    } catch (error) {
      release();
      throw error;
    }
  }

  async #retry<T>(call: () => Promise<T>, signal: AbortSignal | undefined): Promise<T> {
    try {
      const hopeless = (): boolean => this.#down;
      const answer = await retrying(call, { retries: this.#retries, hopeless, firstWaitMs: FIRST_WAIT_MS, signal });
      this.#down = false;
      return answer;
    } catch (error) {
      if (error instanceof RegistryError && !signal?.aborted) this.#down = error.transient;
      throw error;
    }
  }
}

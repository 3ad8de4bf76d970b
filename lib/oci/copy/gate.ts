import pLimit, { type LimitFunction } from 'p-limit';
import { RegistryError } from '../errors.ts';
import type { BlobStream, ImageTarget } from '../repository.ts';
import { retrying } from './retry.ts';

const RETRIES = 5;
const FIRST_WAIT_MS = 125;

/** Takes a place under a limit. Calling the result gives it back, and may be done more than once. */
export function takeSlot(limit: LimitFunction): Promise<() => void> {
  return new Promise((taken) => void limit(() => new Promise<void>((release) => taken(release))));
}

/**
 * Limits how many calls to one registry run at once, and repeats those that fail for a reason that may pass. Reading
 * and writing need a gate each, even on one registry: an upload holds its slot while it waits for a download's.
 */
export class Gate {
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
      resolve: (selector, call) => this.run(() => images.resolve(selector, call), call?.signal),
      manifest: (selector, call) => this.run(() => images.manifest(selector, call), call?.signal),
      blobSize: (digest, call) => this.run(() => images.blobSize(digest, call), call?.signal),
      blob: (digest, call) =>
        this.#retry(() => this.#download(() => images.blob(digest, call), call?.signal), call?.signal),
      tags: (call) => this.run(() => images.tags(call), call?.signal),
      referrers: (digest, call) => this.run(() => images.referrers(digest, call), call?.signal),
      putBlob: (blob, open, call) => this.run(() => images.putBlob(blob, open, call), call?.signal),
      putManifest: (selector, manifest, call) =>
        this.run(() => images.putManifest(selector, manifest, call), call?.signal),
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

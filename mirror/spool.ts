import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { override } from '../lib/oci/copy/named-repository.ts';
import type { Digest } from '../lib/oci/digest.ts';
import { LayoutDirectory } from '../lib/oci/layout/directory.ts';
import { blobPath } from '../lib/oci/layout/reader.ts';
import type { Descriptor } from '../lib/oci/manifest.ts';
import type { ImageSource } from '../lib/oci/repository.ts';

/** The spool as the copies of one image use it. Disposing of it deletes what only they read. */
export interface SpoolHandle extends AsyncDisposable {
  share(images: ImageSource): ImageSource;
}

/** Keeps blobs on disk while copies to several targets need them, so that their source is read once. */
export class Spool implements AsyncDisposable {
  readonly #signal: AbortSignal;
  readonly #blobs = new Map<
    Digest,
    { readonly saved: Promise<LayoutDirectory | undefined>; readonly users: Set<object> }
  >();
  #directory: Promise<string> | undefined;

  constructor(signal: AbortSignal) {
    this.#signal = signal;
  }

  lend(): SpoolHandle {
    const resolved = new Map<string, Promise<Descriptor>>();
    const touched = new Set<Digest>();
    return {
      share: (images) =>
        override(images, {
          resolve(tagOrDigest, call) {
            // Copies that start together share the answer. Whoever asks later wants a fresh one.
            const answer =
              resolved.get(tagOrDigest) ??
              images.resolve(tagOrDigest, call).finally(() => resolved.delete(tagOrDigest));
            resolved.set(tagOrDigest, answer);
            return answer;
          },
          blob: async (digest, call) => {
            const blob = this.#blobs.get(digest) ?? { saved: this.#save(images, digest), users: new Set() };
            this.#blobs.set(digest, blob);
            blob.users.add(touched.add(digest));
            return ((await blob.saved) ?? images).blob(digest, call);
          },
        }),
      [Symbol.asyncDispose]: async () => {
        for (const digest of touched) await this.#release(digest, touched);
      },
    };
  }

  async [Symbol.asyncDispose](): Promise<void> {
    const directory = await this.#directory?.catch(() => undefined);
    if (directory) await rm(directory, { recursive: true, force: true });
  }

  /** Undefined when it cannot be saved, as on a full disk. Each copy then reads the source, and meets any fault there. */
  async #save(images: ImageSource, digest: Digest): Promise<LayoutDirectory | undefined> {
    const done = new AbortController();
    try {
      const layout = new LayoutDirectory(await (this.#directory ??= mkdtemp(join(tmpdir(), 'larder-spool-'))));
      const signal = AbortSignal.any([done.signal, this.#signal]);
      const { size, chunks } = await images.blob(digest, { signal });
      await layout.putBlob({ digest, size }, () => chunks, { signal });
      return layout;
    } catch {
      return undefined;
    } finally {
      done.abort();
    }
  }

  async #release(digest: Digest, user: object): Promise<void> {
    const blob = this.#blobs.get(digest);
    const [saved, directory] = [await blob?.saved, await this.#directory?.catch(() => undefined)];
    if (!blob?.users.delete(user) || blob.users.size > 0) return;
    this.#blobs.delete(digest);
    if (saved && directory) await rm(join(directory, blobPath(digest)), { force: true });
  }
}

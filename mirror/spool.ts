import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { override } from '../lib/oci/copy/place.ts';
import type { Digest } from '../lib/oci/digest.ts';
import { LayoutFolder } from '../lib/oci/layout/folder.ts';
import { blobPath } from '../lib/oci/layout/reader.ts';
import type { Descriptor } from '../lib/oci/manifest.ts';
import type { ImageSource } from '../lib/oci/repository.ts';

/** The spool as the copies of one image use it. Disposing of it deletes what only they read. */
export interface Loan extends AsyncDisposable {
  share(images: ImageSource): ImageSource;
}

/** Keeps blobs on disk while copies to several targets need them, so that their source is read once. */
export class Spool implements AsyncDisposable {
  readonly #signal: AbortSignal;
  readonly #blobs = new Map<
    Digest,
    { readonly saved: Promise<LayoutFolder | undefined>; readonly users: Set<object> }
  >();
  #folder: Promise<string> | undefined;

  constructor(signal: AbortSignal) {
    this.#signal = signal;
  }

  lend(): Loan {
    const resolved = new Map<string, Promise<Descriptor>>();
    const touched = new Set<Digest>();
    return {
      share: (images) =>
        override(images, {
          resolve(selector, call) {
            // Copies that start together share the answer. Whoever asks later wants a fresh one.
            const answer =
              resolved.get(selector) ?? images.resolve(selector, call).finally(() => resolved.delete(selector));
            resolved.set(selector, answer);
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
    const folder = await this.#folder?.catch(() => undefined);
    if (folder) await rm(folder, { recursive: true, force: true });
  }

  /** Undefined when it cannot be saved, as on a full disk. Each copy then reads the source, and meets any fault there. */
  async #save(images: ImageSource, digest: Digest): Promise<LayoutFolder | undefined> {
    const done = new AbortController();
    try {
      const layout = new LayoutFolder(await (this.#folder ??= mkdtemp(join(tmpdir(), 'larder-spool-'))));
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
    const [saved, folder] = [await blob?.saved, await this.#folder?.catch(() => undefined)];
    if (!blob?.users.delete(user) || blob.users.size > 0) return;
    this.#blobs.delete(digest);
    if (saved && folder) await rm(join(folder, blobPath(digest)), { force: true });
  }
}

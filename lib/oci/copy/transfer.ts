import { allEnded } from '../../base/concurrency.ts';
import { sized, verified } from '../digest.ts';
import { failedWith } from '../errors.ts';
import { type Descriptor, InvalidManifestError, isBlobChild, MAX_INDEX_DEPTH, type Manifest } from '../manifest.ts';
import { type ImageSource, type ImageTarget, sizeOfBlob } from '../repository.ts';
import type { NamedRepository } from './named-repository.ts';
import type { CopyState } from './state.ts';

/**
 * Receives changes in the bytes to transfer (`due`) and transferred (`sent`). A restarted upload makes them negative.
 */
export type ProgressListener = (change: { readonly due: number; readonly sent: number }) => void;

export interface TransferOptions {
  readonly signal?: AbortSignal;
  /** Also checks the content of manifests that the target already has, and copies what is missing. */
  readonly recursive?: boolean;
  /** Copies the foreign layers that the source has. */
  readonly heldForeign?: boolean;
  /** Copies all foreign layers, and downloads those that the source lacks from one of their URLs. */
  readonly fetchForeign?: (url: string, signal?: AbortSignal) => Promise<AsyncIterable<Uint8Array>>;
  /**
   * Chooses children not to copy, though their index lists them. Few targets besides Larder's cache accept such an
   * index.
   */
  readonly omit?: (child: Descriptor) => boolean;
  readonly onProgress?: ProgressListener;
  readonly warn?: (message: string) => void;
}

/** Moves content from one repository to another, byte for byte. A manifest is written after its content. */
export class Transfer {
  uploadedBytes = 0;
  readonly #source: NamedRepository;
  readonly #target: NamedRepository<ImageTarget>;
  readonly #copyState: CopyState;
  readonly #options: TransferOptions;

  constructor(
    source: NamedRepository,
    target: NamedRepository<ImageTarget>,
    copyState: CopyState,
    options: TransferOptions,
  ) {
    this.#source = source;
    this.#target = target;
    this.#copyState = copyState;
    this.#options = options;
  }

  /** Copies a manifest and everything that it references, and stores it under `tagOrDigest`. */
  async image(manifest: Manifest, tagOrDigest: string): Promise<void> {
    await this.contents(manifest);
    await this.#target.images.putManifest(tagOrDigest, manifest, this.#options);
  }

  /** Copies what a manifest points to, but not the manifest. */
  async contents(manifest: Manifest, depth = 0): Promise<void> {
    if (depth > MAX_INDEX_DEPTH) throw new InvalidManifestError(`indexes are nested more than ${MAX_INDEX_DEPTH} deep`);
    await allEnded([
      ...manifest.children.filter((child) => !this.#options.omit?.(child)).map((child) => this.child(child, depth + 1)),
      ...manifest.blobs.map((blob) => this.#blob(blob)),
    ]);
  }

  /** Copies a child of an index under its digest, unless the target has it. */
  async child(child: Descriptor, depth = 0): Promise<void> {
    if (isBlobChild(child)) return this.#blob(child);
    const { signal, recursive } = this.#options;
    const { name, images } = this.#target;
    // Manifests are keyed apart from blobs, because some artifacts also hold a manifest as a layer.
    return this.#copyState.putOnce({ ...name, registry: `${name.registry} manifests` }, child.digest, async () => {
      const present = await ifVisible(images.resolve(child.digest, { signal, mayBeMissing: true }));
      if (present && !recursive) return;
      const manifest = await this.#source.images.manifest(child.digest, { signal });
      await this.contents(manifest, depth);
      if (!present) await images.putManifest(child.digest, manifest, { signal, child: true });
    });
  }

  async #blob(blob: Descriptor): Promise<void> {
    const { signal, fetchForeign, heldForeign } = this.#options;
    if (blob.urls && !fetchForeign) {
      if (!heldForeign) return;
      if (!(await holds(this.#source.images, blob, signal))) return this.#options.warn?.(foreignLayerLeft(blob));
    }
    const { name, images } = this.#target;
    const sourceRepository = this.#source.name.registry === name.registry ? this.#source.name.repository : undefined;
    await this.#copyState.putOnce(name, blob.digest, async (holder) => {
      const present = await images.blobSize(blob.digest, { signal }).then(
        () => true,
        (error: unknown) => {
          // A refused HEAD has no body to explain it, so the upload is tried. If that is refused too, its response says
          // why.
          if (failedWith(error, 'NotFound', 'LoginRefused', 'Rejected')) return false;
          throw error;
        },
      );
      if (present) return;
      await this.#upload(blob, holder ?? sourceRepository);
    });
  }

  async #upload(blob: Descriptor, mountFrom: string | undefined): Promise<void> {
    const { signal, onProgress } = this.#options;
    let sent = 0;
    async function* counted(chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
      for await (const chunk of chunks) {
        sent += chunk.length;
        onProgress?.({ due: 0, sent: chunk.length });
        yield chunk;
      }
    }
    // An upload that fails may never touch its body, so each download is ended from here.
    let download: AbortController | undefined;
    const open = async (): Promise<AsyncIterable<Uint8Array>> => {
      download?.abort();
      download = new AbortController();
      onProgress?.({ due: 0, sent: -sent });
      sent = 0;
      const ended = AbortSignal.any([download.signal, ...(signal ? [signal] : [])]);
      return counted(sized(await this.#read(blob, ended), blob));
    };
    onProgress?.({ due: blob.size, sent: 0 });
    try {
      const how = await this.#copyState.withTransferSlot(blob.size, () =>
        this.#target.images.putBlob(blob, open, { signal, mountFrom }),
      );
      if (how === 'uploaded') this.uploadedBytes += blob.size;
      else onProgress?.({ due: -blob.size, sent: 0 });
    } finally {
      download?.abort();
    }
  }

  #read({ digest, size, urls = [] }: Descriptor, signal: AbortSignal): Promise<AsyncIterable<Uint8Array>> {
    const { fetchForeign } = this.#options;
    let reading = this.#source.images.blob(digest, { signal }).then(({ chunks }) => chunks);
    if (!fetchForeign) return reading;
    for (const url of urls)
      reading = reading.catch(async () => verified(await fetchForeign(url, signal), digest, size));
    return reading;
  }
}

/**
 * Returns undefined if the content is missing or access is denied. Some registries deny reads of a repository until a
 * push has created it.
 */
export async function ifVisible<T>(request: Promise<T>): Promise<T | undefined> {
  try {
    return await request;
  } catch (error) {
    if (failedWith(error, 'NotFound', 'LoginRefused')) return undefined;
    throw error;
  }
}

export function foreignLayerLeft({ digest, urls = [] }: Descriptor): string {
  const host = URL.parse(urls[0] ?? '')?.host ?? 'its URL';
  return `the source lacks the foreign layer ${digest}, so a pull must reach ${host} for it`;
}

/** Whether a repository has a foreign layer itself, as most mirrors of Windows images do. */
export async function holds(images: ImageSource, { digest }: Descriptor, signal?: AbortSignal): Promise<boolean> {
  return (await ifVisible(sizeOfBlob(images, digest, { signal }).then(() => true))) ?? false;
}

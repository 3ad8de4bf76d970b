import { Readable, type Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { createGzip } from 'node:zlib';
import { type Pack, pack } from 'tar-stream';
import { isImageConfig } from '../copy/config.ts';
import { asReferrer } from '../copy/referrers.ts';
import type { ProgressListener } from '../copy/transfer.ts';
import type { Digest } from '../digest.ts';
import { IMAGE_NAME, REF_NAME } from '../layout/names.ts';
import { blobPath, LAYOUT_MARKER } from '../layout/reader.ts';
import { type Descriptor, describe, isBlobChild, type Manifest, MediaType } from '../manifest.ts';
import { formatReference, type Reference } from '../reference.ts';
import type { ImageSource } from '../repository.ts';
import type { Attachment } from './attachments.ts';
import type { DockerEntry } from './docker-save.ts';

export interface ExportedImage {
  /** The name to save the image under. */
  readonly reference: Reference;
  readonly manifest: Manifest;
  readonly images: ImageSource;
  readonly annotations?: Descriptor['annotations'];
  readonly attachments?: readonly Attachment[];
  /** Chooses children to leave out of the archive. The index still lists them. */
  readonly omit?: (child: Descriptor) => boolean;
  readonly onProgress?: ProgressListener;
}

export interface WriteOptions {
  readonly gzip?: boolean;
  readonly signal?: AbortSignal;
}

/** Streams one OCI layout tar, with each blob once. The same images always give the same bytes. */
export async function writeArchive(
  images: readonly ExportedImage[],
  output: Writable,
  { gzip, signal }: WriteOptions = {},
): Promise<void> {
  const tar = pack();
  const filling = new ArchiveWriter(tar, signal).write(images).then(
    () => tar.finalize(),
    (error: Error) => tar.destroy(error),
  );
  try {
    await (gzip
      ? pipeline(tar, createGzip({ chunkSize: 256 * 1024 }), output, { signal })
      : pipeline(tar, output, { signal }));
  } finally {
    await filling;
  }
}

class ArchiveWriter {
  readonly #tar: Pack;
  readonly #signal: AbortSignal | undefined;
  readonly #written = new Set<Digest>();
  /**
   * The manifests whose contents were written. `#written` cannot tell, because an artifact may hold a manifest as a
   * layer.
   */
  readonly #walked = new Set<Digest>();

  constructor(tar: Pack, signal: AbortSignal | undefined) {
    this.#tar = tar;
    this.#signal = signal;
  }

  async write(images: readonly ExportedImage[]): Promise<void> {
    const index = {
      schemaVersion: 2,
      mediaType: MediaType.ociIndex,
      manifests: [...indexEntries(images), ...attachmentEntries(images)],
    };
    const forDocker = images.flatMap(dockerEntry);
    await this.#bytes('oci-layout', Buffer.from(LAYOUT_MARKER));
    await this.#bytes('index.json', Buffer.from(JSON.stringify(index)));
    if (forDocker.length > 0) await this.#bytes('manifest.json', Buffer.from(JSON.stringify(forDocker)));
    for (const image of images) {
      for (const { manifest } of [image, ...(image.attachments ?? [])]) await this.#tree(image, manifest);
    }
  }

  async #tree(image: ExportedImage, manifest: Manifest): Promise<void> {
    const options = { signal: this.#signal };
    this.#walked.add(manifest.digest);
    if (this.#isNew(manifest)) await this.#bytes(blobPath(manifest.digest), manifest.bytes);
    const blobs = [...manifest.blobs, ...manifest.children.filter(isBlobChild)].filter(
      (blob) => !blob.urls && this.#isNew(blob),
    );
    image.onProgress?.({ due: blobs.reduce((sum, { size }) => sum + size, 0), sent: 0 });
    for (const { digest, size } of blobs) {
      const { chunks } = await image.images.blob(digest, options);
      await this.#file(blobPath(digest), size, reported(chunks, image.onProgress));
    }
    for (const child of manifest.children) {
      if (isBlobChild(child) || image.omit?.(child) || this.#walked.has(child.digest)) continue;
      await this.#tree(image, await image.images.manifest(child.digest, options));
    }
  }

  #isNew({ digest }: Descriptor): boolean {
    return !this.#written.has(digest) && this.#written.add(digest).has(digest);
  }

  #bytes(name: string, bytes: Buffer): Promise<void> {
    return this.#file(name, bytes.length, Readable.from([bytes]));
  }

  #file(name: string, size: number, chunks: AsyncIterable<Uint8Array>): Promise<void> {
    return pipeline(chunks, this.#tar.entry({ name, size, mode: 0o644, mtime: new Date(0) }));
  }
}

async function* reported(chunks: AsyncIterable<Uint8Array>, onProgress?: ProgressListener): AsyncGenerator<Uint8Array> {
  for await (const chunk of chunks) {
    onProgress?.({ due: 0, sent: chunk.length });
    yield chunk;
  }
}

/**
 * Builds the entries of index.json. skopeo finds an image by `ref.name`, so that is the tag only when no other image
 * shares it.
 */
function indexEntries(images: readonly ExportedImage[]): Descriptor[] {
  const byTag = Map.groupBy(images, ({ reference }) => reference.tag);
  return images.map(({ reference, manifest, annotations }) => {
    const fullName = formatReference(reference);
    const short = byTag.get(reference.tag)?.length === 1 ? reference.tag : undefined;
    return {
      ...describe(manifest),
      annotations: { ...annotations, [IMAGE_NAME]: fullName, [REF_NAME]: short ?? fullName },
    };
  });
}

/**
 * Lists the attachments. A referrer gets no name, as with ORAS. A digest tag is named by its tag, or by its full name
 * when two images have different manifests under that tag.
 */
function attachmentEntries(images: readonly ExportedImage[]): Descriptor[] {
  const all = images.flatMap(({ reference, attachments = [] }) => attachments.map((each) => ({ ...each, reference })));
  const byTag = Map.groupBy(all, ({ tag }) => tag);
  const entries = all.map(({ manifest, tag, reference }): Descriptor => {
    if (!tag) return { ...describe(manifest), artifactType: asReferrer(manifest).artifactType };
    const shared = byTag.get(tag)?.some((other) => other.manifest.digest !== manifest.digest);
    const name = shared ? formatReference({ ...reference, tag, digest: undefined }) : tag;
    return { ...describe(manifest), annotations: { [REF_NAME]: name } };
  });
  return [...new Map(entries.map((entry) => [JSON.stringify(entry), entry])).values()];
}

/**
 * Builds an image's entry in Docker's manifest.json, if it can have one. `docker load` takes neither an index nor a
 * name without a tag.
 */
function dockerEntry({
  reference,
  manifest: { config, blobs },
}: ExportedImage): (DockerEntry & { LayerSources: object })[] {
  if (!config || !isImageConfig(config)) return [];
  const layers = blobs.slice(1);
  return [
    {
      Config: blobPath(config.digest),
      RepoTags: [formatReference({ ...reference, tag: reference.tag ?? 'latest', digest: undefined })],
      Layers: layers.map(({ digest }) => blobPath(digest)),
      LayerSources: Object.fromEntries(layers.map((layer) => [layer.digest, layer])),
    },
  ];
}

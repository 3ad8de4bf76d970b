import { setMaxListeners } from 'node:events';
import { createWriteStream } from 'node:fs';
import { writeFile } from 'node:fs/promises';
import type { Writable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { createGzip, createZstdCompress } from 'node:zlib';
import { isImageConfig } from '../copy/config.ts';
import { asReferrer } from '../copy/referrers.ts';
import { CopyState } from '../copy/state.ts';
import type { ProgressListener } from '../copy/transfer.ts';
import { IMAGE_NAME, REF_NAME } from '../layout/names.ts';
import { blobPath, LAYOUT_MARKER } from '../layout/reader.ts';
import { type Descriptor, describe, type Manifest, MediaType } from '../manifest.ts';
import { formatReference, type Reference } from '../reference.ts';
import { type Content, chunksOf, inOrder } from './contents.ts';
import type { DockerEntry } from './docker-save.ts';
import { MAX_ENTRIES, TAR_END, tarHeader, tarPadding } from './tar.ts';

export interface ExportedImage {
  /** The name to save the image under. */
  readonly reference: Reference;
  readonly manifest: Manifest;
  readonly annotations?: Descriptor['annotations'];
  /** Referrers, and with a `tag`, manifests that are tagged after the digest of their subject. */
  readonly attachments: readonly { readonly manifest: Manifest; readonly tag?: string }[];
  /** The manifests and blobs of the image and its attachments. */
  readonly files: readonly Content[];
}

const COMPRESSORS = { gzip: createGzip, zstd: createZstdCompress };

export interface WriteOptions {
  readonly compression?: keyof typeof COMPRESSORS;
  readonly onProgress?: ProgressListener;
  readonly signal?: AbortSignal;
}

const BUFFERED_BYTES = 2 * 1024 * 1024;

/** Streams one OCI layout tar, with each blob once. The same images always give the same bytes. */
export async function writeArchive(
  images: readonly ExportedImage[],
  output: Writable,
  { compression, signal, onProgress }: WriteOptions = {},
): Promise<void> {
  using reading = new Reading(signal);
  async function* tar(): AsyncGenerator<Uint8Array> {
    const { listing, files } = await plan(images, onProgress);
    yield listing;
    for await (const [{ digest, size }, chunks] of inOrder(files, reading.signal))
      yield* framed(await tarHeader(blobPath(digest), size), size, reported(chunks, onProgress));
    yield TAR_END;
  }
  await (compression
    ? pipeline(tar, COMPRESSORS[compression]({ chunkSize: 256 * 1024 }), output, { signal })
    : pipeline(tar, output, { signal }));
}

/**
 * Writes the same bytes to a regular file. Without compression each blob's place is known beforehand, so they download
 * side by side, however large they are.
 */
export async function writeArchiveFile(
  images: readonly ExportedImage[],
  file: string,
  options: WriteOptions = {},
): Promise<void> {
  if (options.compression) return writeArchive(images, createWriteStream(file), options);
  const { listing, files } = await plan(images, options.onProgress);
  await writeFile(file, listing);
  const writeAt = (start: number, chunks: AsyncIterable<Uint8Array> | Uint8Array[]): Promise<void> =>
    pipeline(chunks, createWriteStream(file, { flags: 'r+', start, highWaterMark: BUFFERED_BYTES }));
  const placed = [];
  let end = listing.length;
  for (const content of files) {
    const header = await tarHeader(blobPath(content.digest), content.size);
    placed.push({ content, header, start: end });
    end += header.length + content.size + tarPadding(content.size).length;
  }
  using reading = new Reading(options.signal);
  const slots = new CopyState();
  // The largest go first, so that none is left to download by itself at the end.
  const writes = placed
    .sort((a, b) => b.content.size - a.content.size)
    .map(({ content, header, start }) =>
      slots.withTransferSlot(content.size, async () => {
        if (reading.signal.aborted) return;
        const chunks = reported(chunksOf(content, reading.signal), options.onProgress);
        await writeAt(start, framed(header, content.size, chunks)).catch((error: unknown) => reading.abort(error));
      }),
    );
  await Promise.all(writes);
  reading.signal.throwIfAborted();
  await writeAt(end, [TAR_END]);
}

/** Ends the downloads of an archive when it is given up. The first failure is the signal's reason. */
class Reading implements Disposable {
  readonly signal: AbortSignal;
  readonly #ended = new AbortController();

  constructor(outer: AbortSignal | undefined) {
    this.signal = AbortSignal.any([this.#ended.signal, ...(outer ? [outer] : [])]);
    setMaxListeners(0, this.signal);
  }

  abort(reason?: unknown): void {
    this.#ended.abort(reason);
  }

  [Symbol.dispose](): void {
    this.abort();
  }
}

/** Gives the start of the tar, which lists the images, and the files that follow it. */
async function plan(
  images: readonly ExportedImage[],
  onProgress?: ProgressListener,
): Promise<{ listing: Buffer; files: Content[] }> {
  const files = [...new Map(images.flatMap((image) => image.files).map((file) => [file.digest, file])).values()];
  if (files.length + 3 > MAX_ENTRIES) throw new Error(`an archive holds at most ${MAX_ENTRIES} files: write several`);
  const manifests = [...indexEntries(images), ...attachmentEntries(images)];
  const forDocker = images.flatMap(dockerEntry);
  const texts = {
    'oci-layout': LAYOUT_MARKER,
    'index.json': JSON.stringify({ schemaVersion: 2, mediaType: MediaType.ociIndex, manifests }),
    ...(forDocker.length > 0 && { 'manifest.json': JSON.stringify(forDocker) }),
  };
  const parts: Buffer[] = [];
  for (const [name, text] of Object.entries(texts)) {
    const bytes = Buffer.from(text);
    parts.push(await tarHeader(name, bytes.length), bytes, tarPadding(bytes.length));
  }
  onProgress?.({ due: files.reduce((sum, { size }) => sum + size, 0), sent: 0 });
  return { listing: Buffer.concat(parts), files };
}

async function* framed(header: Buffer, size: number, chunks: AsyncIterable<Uint8Array>): AsyncGenerator<Uint8Array> {
  yield header;
  yield* chunks;
  yield tarPadding(size);
}

async function* reported(
  chunks: AsyncIterable<Uint8Array> | Uint8Array[],
  onProgress?: ProgressListener,
): AsyncGenerator<Uint8Array> {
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
  const all = images.flatMap(({ reference, attachments }) => attachments.map((each) => ({ ...each, reference })));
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

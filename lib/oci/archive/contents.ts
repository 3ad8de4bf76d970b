/** Works out which files an archive needs, and fetches them ahead of the writer. */
import pLimit from 'p-limit';
import { mapBounded } from '../../base/concurrency.ts';
import { holds } from '../copy/transfer.ts';
import { sized } from '../digest.ts';
import { unlessMissing } from '../errors.ts';
import {
  blobsOf,
  type Descriptor,
  InvalidManifestError,
  isBlobChild,
  MAX_INDEX_DEPTH,
  type Manifest,
} from '../manifest.ts';
import type { ImageSource } from '../repository.ts';

/** A manifest with its bytes, or a blob and where to read it. */
export type Content = Manifest | (Descriptor & { readonly images: ImageSource });

export interface Contents {
  /** Parents come before what they list. */
  readonly files: readonly Content[];
  /** The foreign layers that the source does not have. */
  readonly foreign: readonly Descriptor[];
}

const REQUESTS_AT_ONCE = 16;
/** The most bytes of later blobs that wait in memory while an earlier one is written. */
const READ_AHEAD_BYTES = 32 * 1024 * 1024;

/** Lists all that a manifest leads to. With `sparse`, children that the source lacks are left out. */
export async function contentsOf(
  images: ImageSource,
  root: Manifest,
  { sparse, signal }: { readonly sparse?: boolean; readonly signal?: AbortSignal },
): Promise<Contents> {
  const manifests = new Map([[root.digest, root]]);
  for (let [level, depth] = [[root], 0]; level.length > 0; depth++) {
    if (depth > MAX_INDEX_DEPTH) throw new InvalidManifestError(`indexes are nested more than ${MAX_INDEX_DEPTH} deep`);
    const children = level.flatMap((index) => index.children).filter((child) => !isBlobChild(child));
    const unread = new Set(children.map(({ digest }) => digest).filter((digest) => !manifests.has(digest)));
    const read = await mapBounded([...unread], REQUESTS_AT_ONCE, (digest) => {
      const reading = images.manifest(digest, { signal });
      return sparse ? unlessMissing(reading) : reading;
    });
    level = read.filter((manifest) => manifest !== undefined);
    for (const manifest of level) manifests.set(manifest.digest, manifest);
  }
  const external = [...manifests.values()].flatMap(blobsOf).filter(({ urls }) => urls);
  const held = await mapBounded(external, REQUESTS_AT_ONCE, (blob) => holds(images, blob, signal));
  const foreign = external.filter((_, at) => !held[at]);
  const files = [...manifests.values()].flatMap((manifest) => [
    manifest,
    ...blobsOf(manifest).flatMap((blob) => (foreign.includes(blob) ? [] : { ...blob, images })),
  ]);
  return { files, foreign };
}

/** Yields each file's bytes in order, while the blobs that follow it download. The caller aborts `signal` at the end. */
export async function* inOrder(
  files: readonly Content[],
  signal: AbortSignal,
): AsyncGenerator<[Content, AsyncIterable<Uint8Array> | Uint8Array[]]> {
  const slots = pLimit(REQUESTS_AT_ONCE);
  const ahead = new Map<Content, Promise<Uint8Array[]>>();
  let [next, heldBytes] = [0, 0];
  function readAhead(): void {
    for (let file: Content | undefined; (file = files[next]); next++) {
      if (!('images' in file) || file.size > READ_AHEAD_BYTES) continue;
      if (heldBytes + file.size > READ_AHEAD_BYTES || ahead.size >= 4 * REQUESTS_AT_ONCE) return;
      const blob = file;
      const reading = slots(() => Array.fromAsync(chunksOf(blob, signal)));
      // A failure surfaces when the file's turn comes.
      reading.catch(() => undefined);
      ahead.set(file, reading);
      heldBytes += file.size;
    }
  }
  for (const file of files) {
    readAhead();
    yield [file, (await ahead.get(file)) ?? chunksOf(file, signal)];
    if (ahead.delete(file)) heldBytes -= file.size;
  }
}

export async function* chunksOf(content: Content, signal: AbortSignal): AsyncGenerator<Uint8Array> {
  signal.throwIfAborted();
  if ('images' in content) yield* sized((await content.images.blob(content.digest, { signal })).chunks, content);
  else yield content.bytes;
}

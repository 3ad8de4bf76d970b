import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Image } from '../copy/copy.ts';
import { CorruptContentError, type Digest } from '../digest.ts';
import { unlessMissing } from '../errors.ts';
import { LayoutDirectory } from '../layout/directory.ts';
import { blobPath, type Files, IMAGE_NAME, LayoutReader, REF_NAME, tagOf } from '../layout/reader.ts';
import { type Descriptor, isManifestType } from '../manifest.ts';
import { isTag, type Reference, tryParseReference } from '../reference.ts';
import { DockerSave, readDockerEntries } from './docker-save.ts';
import { openTar, type TarOptions } from './tar.ts';

export interface ArchivedImage {
  /** The name that it was saved under, if the archive has more than a tag. */
  readonly reference?: Reference;
  readonly tag?: string;
  readonly annotations?: Descriptor['annotations'];
  /** One call at a time. `absent` has the children that were left out, as by a runtime that pulled one platform. */
  open(): Promise<{ readonly image: Image; readonly absent: ReadonlySet<Digest> }>;
}

export interface Archive extends AsyncDisposable {
  readonly label: string;
  readonly images: readonly ArchivedImage[];
}

const NOWHERE = { registry: 'archive:', repository: '' };

/** Opens an OCI layout tar or one from `docker save`, from a file or a stream, compressed or not. */
export async function openArchive(
  input: string | AsyncIterable<Uint8Array>,
  options: Omit<TarOptions, 'scratch'> = {},
): Promise<Archive> {
  const scratch = await mkdtemp(join(tmpdir(), 'larder-import-'));
  const dispose = (): Promise<void> => rm(scratch, { recursive: true, force: true });
  try {
    const files = await openTar(input, { ...options, scratch });
    const has = async (path: string): Promise<boolean> => (await files.size(path)) !== undefined;
    let images = (await has('index.json')) ? await layoutImages(files) : [];
    if (images.length === 0 && (await has('manifest.json')))
      images = await dockerImages(files, scratch, options.signal);
    if (images.length === 0) throw new Error(`${files.label} lists no image in an index.json or a manifest.json`);
    return { label: files.label, images, [Symbol.asyncDispose]: dispose };
  } catch (error) {
    await dispose();
    throw error;
  }
}

async function layoutImages(files: Files): Promise<ArchivedImage[]> {
  const layout = new LayoutReader(files);
  return (await layout.entries()).map((entry) => {
    const { [IMAGE_NAME]: whole, [REF_NAME]: short = '' } = entry.annotations ?? {};
    const reference = tryParseReference(whole ?? (isTag(short) ? '' : short));
    return {
      reference,
      tag: reference?.tag ?? tagOf(entry),
      annotations: entry.annotations,
      async open() {
        const gaps = new Map<Digest, string | undefined>();
        const gap = await firstGap(layout, entry, gaps);
        if (gap) throw new CorruptContentError(`${files.label} has no file ${gap}`);
        const absent = new Set([...gaps].flatMap(([digest, file]) => (file ? [digest] : [])));
        return { image: { name: NOWHERE, images: layout, tagOrDigest: entry.digest }, absent };
      },
    };
  });
}

/** A file whose absence makes the content useless. An index is of use while one of its platforms is whole. */
async function firstGap(
  layout: LayoutReader,
  content: Descriptor,
  gaps: Map<Digest, string | undefined>,
): Promise<string | undefined> {
  if ((await unlessMissing(layout.blobSize(content.digest))) === undefined)
    return content.urls ? undefined : blobPath(content.digest);
  if (!isManifestType(content.mediaType)) return undefined;
  const { blobs, children } = await layout.manifest(content.digest);
  for (const blob of blobs) {
    if (!blob.urls && (await unlessMissing(layout.blobSize(blob.digest))) === undefined) return blobPath(blob.digest);
  }
  for (const child of children) {
    if (!gaps.has(child.digest)) gaps.set(child.digest, await firstGap(layout, child, gaps));
  }
  const missing = children.filter(({ platform }) => platform?.os !== 'unknown').map(({ digest }) => gaps.get(digest));
  return missing.includes(undefined) ? undefined : missing[0];
}

async function dockerImages(files: Files, scratch: string, signal: AbortSignal | undefined): Promise<ArchivedImage[]> {
  const layout = new LayoutDirectory(join(scratch, 'layout'));
  const save = new DockerSave(files, layout, scratch);
  return (await readDockerEntries(files)).flatMap((entry) => {
    const references = entry.RepoTags?.length ? entry.RepoTags.map(tryParseReference) : [undefined];
    return references.map((reference) => ({
      reference,
      tag: reference?.tag,
      async open() {
        const { digest } = await save.rebuild(entry, signal);
        return { image: { name: NOWHERE, images: layout, tagOrDigest: digest }, absent: new Set<Digest>() };
      },
    }));
  });
}

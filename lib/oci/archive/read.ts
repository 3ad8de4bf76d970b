import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Image } from '../copy/copy.ts';
import { CorruptContentError, type Digest } from '../digest.ts';
import { unlessMissing } from '../errors.ts';
import { LayoutDirectory } from '../layout/directory.ts';
import { entryTag, IMAGE_NAME, REF_NAME } from '../layout/names.ts';
import { blobPath, type Files, LayoutReader } from '../layout/reader.ts';
import { type Descriptor, isBlobChild, isManifestType } from '../manifest.ts';
import { isTag, type Reference, tryParseReference } from '../reference.ts';
import { type DockerEntry, DockerSave, dockerEntries, readListing } from './docker-save.ts';
import { imgpkgLayout } from './imgpkg.ts';
import { skopeoLayout } from './skopeo-dir.ts';
import { openTar, type TarFiles, type TarOptions } from './tar.ts';

export interface ArchivedImage {
  /** The name that the image was saved under, if the archive has more than a tag for it. */
  readonly reference?: Reference;
  readonly tag?: string;
  /** The digest that the archive lists for the image. An old `docker save` lists none. */
  readonly digest?: Digest;
  readonly annotations?: Descriptor['annotations'];
  /**
   * Opens the image. `absent` has the children that the archive lacks, as it does when a
   * runtime pulled one platform.
   */
  open(): Promise<{ readonly image: Image; readonly absent: ReadonlySet<Digest> }>;
}

export interface Archive extends AsyncDisposable {
  readonly label: string;
  /** Referrers and digest tags with no name of their own are left out, as they are copied with their subjects. */
  readonly images: readonly ArchivedImage[];
}

const ARCHIVE_NAME = { registry: 'archive:', repository: '' };

/** Opens an OCI layout tar, or one from `docker save`, skopeo or imgpkg, from a file or a stream, compressed or not. */
export async function openArchive(
  input: string | AsyncIterable<Uint8Array>,
  options: Omit<TarOptions, 'scratch'> = {},
): Promise<Archive> {
  const scratch = await mkdtemp(join(tmpdir(), 'larder-import-'));
  const dispose = (): Promise<void> => rm(scratch, { recursive: true, force: true });
  try {
    const files = await openTar(input, { ...options, scratch });
    const images = await imagesIn(files, scratch, options.signal);
    if (images.length === 0) throw new Error(`${files.label} lists no image in an index.json or a manifest.json`);
    return { label: files.label, images, [Symbol.asyncDispose]: dispose };
  } catch (error) {
    await dispose();
    throw error;
  }
}

async function imagesIn(tar: TarFiles, scratch: string, signal: AbortSignal | undefined): Promise<ArchivedImage[]> {
  const bySkopeo = await skopeoLayout(tar);
  if (bySkopeo) return layoutImages(bySkopeo);
  const root = rootOf(tar);
  const files: Files = {
    label: tar.label,
    size: (path) => tar.size(root + path),
    read: (path, range) => tar.read(root + path, range),
  };
  const has = async (path: string): Promise<boolean> => (await files.size(path)) !== undefined;
  const images = (await has('index.json')) ? await layoutImages(files) : [];
  if (images.length > 0 || !(await has('manifest.json'))) return images;
  const listing = await readListing(files);
  const layout = imgpkgLayout(files, listing);
  return layout ? layoutImages(layout) : dockerImages(files, dockerEntries(files, listing), scratch, signal);
}

/** Finds the directory that holds the images. Zarf's is `images/`, and a tar of a directory has that one's name. */
function rootOf({ label, paths }: TarFiles): string {
  const roots = [...new Set(paths.flatMap((path) => /^(.*\/|)(?:index|manifest)\.json$/.exec(path)?.[1] ?? []))];
  if (roots.includes('')) return '';
  if (roots.length > 1)
    throw new Error(`${label} holds several sets of images, in ${roots.slice(0, 3).join(' and ')}: unpack it first`);
  return roots[0] ?? '';
}

async function layoutImages(files: Files): Promise<ArchivedImage[]> {
  const layout = new LayoutReader(files);
  return (await layout.imageEntries()).map((entry) => {
    const { [IMAGE_NAME]: fullName, [REF_NAME]: short = '' } = entry.annotations ?? {};
    const reference = tryParseReference(fullName ?? (isTag(short) ? '' : short));
    return {
      reference,
      tag: reference?.tag ?? entryTag(entry) ?? (reference && !reference.digest ? 'latest' : undefined),
      digest: entry.digest,
      annotations: entry.annotations,
      async open() {
        const missingFiles = new Map<Digest, string | undefined>();
        const missingFile = await firstMissingFile(layout, entry, missingFiles);
        if (missingFile) throw new CorruptContentError(`${files.label} has no file ${missingFile}`);
        const absent = new Set([...missingFiles].flatMap(([digest, file]) => (file ? [digest] : [])));
        return { image: { name: ARCHIVE_NAME, images: layout, tagOrDigest: entry.digest }, absent };
      },
    };
  });
}

/**
 * Returns a missing file that makes the content unusable. An index is usable while one of its platforms is complete.
 */
async function firstMissingFile(
  layout: LayoutReader,
  content: Descriptor,
  missingFiles: Map<Digest, string | undefined>,
): Promise<string | undefined> {
  if ((await unlessMissing(layout.blobSize(content.digest))) === undefined)
    return content.urls ? undefined : blobPath(content.digest);
  if (!isManifestType(content.mediaType)) return undefined;
  const { blobs, children } = await layout.manifest(content.digest);
  for (const blob of blobs) {
    if (!blob.urls && (await unlessMissing(layout.blobSize(blob.digest))) === undefined) return blobPath(blob.digest);
  }
  for (const child of children) {
    if (!missingFiles.has(child.digest))
      missingFiles.set(child.digest, await firstMissingFile(layout, child, missingFiles));
  }
  const missingBlob = children.find((child) => isBlobChild(child) && missingFiles.get(child.digest));
  if (missingBlob) return blobPath(missingBlob.digest);
  const missing = children
    .filter(({ platform }) => platform?.os !== 'unknown')
    .map(({ digest }) => missingFiles.get(digest));
  return missing.includes(undefined) ? undefined : missing[0];
}

function dockerImages(
  files: Files,
  entries: readonly DockerEntry[],
  scratch: string,
  signal: AbortSignal | undefined,
): ArchivedImage[] {
  const layout = new LayoutDirectory(join(scratch, 'layout'));
  const save = new DockerSave(files, layout, scratch);
  return entries.flatMap((entry) => {
    const references = entry.RepoTags?.length ? entry.RepoTags.map(tryParseReference) : [undefined];
    return references.map((reference) => ({
      reference,
      tag: reference?.tag,
      async open() {
        const { digest } = await save.rebuild(entry, signal);
        return { image: { name: ARCHIVE_NAME, images: layout, tagOrDigest: digest }, absent: new Set<Digest>() };
      },
    }));
  });
}

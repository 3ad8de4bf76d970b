import { buffer } from 'node:stream/consumers';
import { asReferrer } from '../copy/referrers.ts';
import { CorruptContentError, type Digest, digestTag, isDigest, splitDigest, verified } from '../digest.ts';
import { RegistryError, unlessMissing } from '../errors.ts';
import { type Descriptor, describe, MAX_MANIFEST_BYTES, type Manifest, parseManifest } from '../manifest.ts';
import { isTag, tryParseReference } from '../reference.ts';
import type { BlobStream, ByteRange, ImageSource, RequestOptions } from '../repository.ts';

export const REF_NAME = 'org.opencontainers.image.ref.name';
/** Where containerd and Docker keep an image's whole name. */
export const IMAGE_NAME = 'io.containerd.image.name';
export const LAYOUT_MARKER = '{"imageLayoutVersion":"1.0.0"}';

/** The files of a directory or an archive, by relative path. */
export interface Files {
  /** Names the whole in messages. */
  readonly label: string;
  size(path: string): Promise<number | undefined>;
  read(path: string, range?: ByteRange): AsyncIterable<Uint8Array>;
}

export function blobPath(digest: Digest): string {
  const { algorithm, hex } = splitDigest(digest);
  return `blobs/${algorithm}/${hex}`;
}

/** The tag of an entry in index.json. Some tools write a whole reference there. */
export function tagOf({ annotations }: Descriptor): string | undefined {
  const name = annotations?.[REF_NAME];
  return name === undefined || isTag(name) ? name : tryParseReference(name)?.tag;
}

async function sizeOf(files: Files, path: string): Promise<number> {
  const size = await files.size(path);
  if (size === undefined) throw new RegistryError('NotFound', `${files.label} has no file ${path}`);
  return size;
}

/** Reads a file that must fit in memory. */
export async function readSmall(files: Files, path: string, limit = MAX_MANIFEST_BYTES): Promise<Buffer> {
  const size = await sizeOf(files, path);
  if (size > limit) throw new CorruptContentError(`${path} in ${files.label} is larger than ${limit} bytes`);
  return buffer(files.read(path));
}

/** index.json may list far more images than an index in a registry, so it is read entry by entry. */
async function readEntries(files: Files): Promise<Descriptor[]> {
  const bytes = await readSmall(files, 'index.json', 16 * MAX_MANIFEST_BYTES);
  try {
    const { manifests } = JSON.parse(bytes.toString()) as { manifests?: unknown[] | null };
    return (manifests ?? []).flatMap(
      (entry) => parseManifest(Buffer.from(JSON.stringify({ manifests: [entry] }))).children,
    );
  } catch (cause) {
    const reason = cause instanceof Error ? cause.message : String(cause);
    throw new CorruptContentError(`index.json in ${files.label} is not an OCI index: ${reason}`, { cause });
  }
}

/** An OCI image layout, read as a repository. */
export class LayoutReader implements ImageSource {
  protected readonly files: Files;

  constructor(files: Files) {
    this.files = files;
  }

  entries(): Promise<Descriptor[]> {
    return readEntries(this.files);
  }

  async resolve(tagOrDigest: string): Promise<Descriptor> {
    return describe(await this.manifest(tagOrDigest));
  }

  async manifest(tagOrDigest: string): Promise<Manifest> {
    const entry = isDigest(tagOrDigest)
      ? { digest: tagOrDigest, mediaType: '' }
      : (await this.entries()).findLast((candidate) => tagOf(candidate) === tagOrDigest);
    if (!entry) throw new RegistryError('NotFound', `${this.files.label} has no tag ${tagOrDigest}`);
    const path = blobPath(entry.digest);
    const manifest = parseManifest(await readSmall(this.files, path), entry.mediaType, entry.digest);
    if (manifest.digest !== entry.digest) {
      throw new CorruptContentError(`${path} in ${this.files.label} has the content of ${manifest.digest}`);
    }
    return manifest;
  }

  blobSize(digest: Digest): Promise<number> {
    return sizeOf(this.files, blobPath(digest));
  }

  async blob(digest: Digest, { range }: RequestOptions & { readonly range?: ByteRange } = {}): Promise<BlobStream> {
    const size = await this.blobSize(digest);
    const chunks = this.files.read(blobPath(digest), range);
    return { size, chunks: range ? chunks : verified(chunks, digest, size) };
  }

  async tags(): Promise<string[]> {
    return [...new Set((await this.entries()).flatMap((entry) => tagOf(entry) ?? []))].sort();
  }

  /** regctl lists referrers under a tag named after the subject; ORAS leaves them in index.json with no tag. */
  async referrers(digest: Digest): Promise<Descriptor[]> {
    const listed = (await unlessMissing(this.manifest(digestTag(digest))))?.children ?? [];
    const found = new Map(listed.map((referrer) => [referrer.digest, referrer]));
    for (const entry of (await unlessMissing(this.entries())) ?? []) {
      const manifest = tagOf(entry) ? undefined : await unlessMissing(this.manifest(entry.digest));
      if (manifest?.subject?.digest === digest) found.set(manifest.digest, asReferrer(manifest));
    }
    return [...found.values()];
  }
}

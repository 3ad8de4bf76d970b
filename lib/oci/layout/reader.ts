import { createReadStream } from 'node:fs';
import { stat } from 'node:fs/promises';
import { join } from 'node:path';
import { mapBounded, mutex } from '../../base/concurrency.ts';
import { unlessAbsent } from '../../base/files.ts';
import { messageOf } from '../../base/message.ts';
import { textOf } from '../../base/text.ts';
import { listsReferrers } from '../attachments.ts';
import { asReferrer } from '../copy/referrers.ts';
import { CorruptContentError, type Digest, digestTag, isDigest, splitDigest, verified } from '../digest.ts';
import { RegistryError, unlessMissing } from '../errors.ts';
import {
  type Descriptor,
  describe,
  InvalidManifestError,
  isBlobChild,
  MAX_MANIFEST_BYTES,
  type Manifest,
  parseManifest,
  readDescriptors,
} from '../manifest.ts';
import type { BlobStream, ByteRange, ImageSource, RequestOptions } from '../repository.ts';
import { withUsualNames } from './dialects.ts';
import { Entries } from './entries.ts';
import { describeChoices, entryName, isDigestTag, listNames, soleEntry } from './names.ts';

export const LAYOUT_MARKER = '{"imageLayoutVersion":"1.0.0"}';
const READ_BYTES = 1024 * 1024;

/** The files of a directory or an archive, by relative path. */
export interface Files {
  /** The name of the directory or archive in messages. */
  readonly label: string;
  size(path: string): Promise<number | undefined>;
  read(path: string, range?: ByteRange): AsyncIterable<Uint8Array>;
  /** Gives a text that changes when the file does. Files that never change have no such function. */
  version?(path: string): Promise<string | undefined>;
}

export function blobPath(digest: Digest): string {
  const { algorithm, hex } = splitDigest(digest);
  return `blobs/${algorithm}/${hex}`;
}

export function hasCode(error: unknown, code: string): boolean {
  return error instanceof Error && 'code' in error && error.code === code;
}

export function directoryFiles(root: string): Files {
  return {
    label: `ocidir://${root}`,
    read: (path, range) => createReadStream(join(root, path), { ...range, highWaterMark: READ_BYTES }),
    size: async (path) => (await unlessAbsent(stat(join(root, path))))?.size,
    async version(path) {
      const stats = await unlessAbsent(stat(join(root, path), { bigint: true }));
      return stats && `${stats.ino} ${stats.mtimeNs} ${stats.size}`;
    },
  };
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
  return Buffer.concat(await Array.fromAsync(files.read(path, { start: 0, end: Math.max(0, size - 1) })));
}

interface LayoutIndex {
  /** The file as it was written, with the fields that Larder does not know. */
  readonly fields: object;
  /** Each entry of `manifests`, parsed and laid over the fields that it was written with. */
  readonly entries: Descriptor[];
}

/** Reads index.json, which may list far more images than an index in a registry may. */
async function readIndex(files: Files): Promise<LayoutIndex> {
  const bytes = await readSmall(files, 'index.json', 16 * MAX_MANIFEST_BYTES);
  try {
    const fields: unknown = JSON.parse(textOf(bytes));
    if (typeof fields !== 'object' || fields === null || Array.isArray(fields)) throw new Error('it is not an object');
    const listed = 'manifests' in fields ? fields.manifests : undefined;
    const written: readonly object[] = Array.isArray(listed) ? listed : [];
    return { fields, entries: readDescriptors(listed, 'manifests').map((entry, at) => ({ ...written[at], ...entry })) };
  } catch (cause) {
    const reason = messageOf(cause);
    throw new CorruptContentError(`index.json in ${files.label} is not an OCI index: ${reason}`, { cause });
  }
}

/** An OCI image layout, read as a repository. */
export class LayoutReader implements ImageSource {
  protected readonly files: Files;
  /** index.json as it was last read or written. */
  protected index: { readonly version: string | undefined; readonly entries: Promise<Entries> } | undefined;
  /** Set while this process replaces index.json, which then holds nothing that `index` lacks. */
  protected isWriting = false;
  /** The entries that are known to be referrers, by their subject. */
  readonly #referrers = new Map<Digest, Map<Descriptor, Descriptor>>();
  readonly #scanning = mutex();

  constructor(files: Files) {
    this.files = files;
  }

  /** Reads index.json again only if it has changed. */
  protected async entries(): Promise<Entries> {
    const known = this.index;
    const version = this.isWriting ? undefined : await this.files.version?.('index.json');
    if (this.index && (this.isWriting || this.index !== known || this.index.version === version))
      return this.index.entries;
    const entries = readIndex(this.files).then(
      async (read) => new Entries(await this.interpret(read.entries), read.fields),
    );
    this.index = { version, entries };
    entries.catch(() => (this.index = this.index?.entries === entries ? undefined : this.index));
    return entries;
  }

  protected interpret(entries: Descriptor[]): Promise<Descriptor[]> {
    return withUsualNames(entries, (entry) => this.#tryManifest(entry));
  }

  /** Returns the entries that are images of their own, and not attachments of another entry or of its children. */
  async imageEntries(): Promise<Descriptor[]> {
    const entries = [...(await this.entries())];
    const candidates = new Map<Descriptor, string>();
    for (const entry of entries) {
      const name = entryName(entry);
      const subject = name ? undefined : (await this.#tryManifest(entry))?.subject?.digest;
      if (subject) candidates.set(entry, digestTag(subject));
      else if (isDigestTag(name) && !name.startsWith(digestTag(entry.digest)))
        candidates.set(entry, name.replace(/\..*/, ''));
    }
    if (candidates.size === 0) return entries;
    const present = new Set([...(await this.reachable(entries))].map((digest) => digestTag(digest)));
    return entries.filter((entry) => !present.has(candidates.get(entry) ?? ''));
  }

  /** Returns the entry that a reference with no tag means: `latest`, or else the only image. */
  async defaultEntry(): Promise<Descriptor> {
    const latest = (await this.entries()).named('latest');
    const images = latest.length > 0 ? latest : await this.imageEntries();
    const entry = soleEntry(images);
    if (entry) return entry;
    if (images.length === 0) throw new RegistryError('NotFound', `${this.files.label} has no image`);
    throw new Error(`${this.files.label} has several images, so name one: ${describeChoices(images)}`);
  }

  /** Returns the digests of `roots` and of all the manifests that they list, at any depth. */
  protected async reachable(roots: readonly Descriptor[]): Promise<Set<Digest>> {
    const found = new Map(roots.map((root) => [root.digest, root]));
    for (const descriptor of found.values()) {
      for (const child of (await this.#tryManifest(descriptor))?.children ?? []) found.set(child.digest, child);
    }
    return new Set(found.keys());
  }

  async resolve(tagOrDigest: string): Promise<Descriptor> {
    return describe(await this.manifest(tagOrDigest));
  }

  async manifest(tagOrDigest: string): Promise<Manifest> {
    const entry = isDigest(tagOrDigest) ? { digest: tagOrDigest, mediaType: '' } : await this.#entry(tagOrDigest);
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
    const chunks = this.files.read(blobPath(digest), range ?? { start: 0, end: size });
    return { size, chunks: range ? chunks : verified(chunks, digest, size) };
  }

  async tags(): Promise<string[]> {
    return listNames([...(await this.entries())]);
  }

  /**
   * Lists the referrers of a manifest. regctl keeps them under a tag named after the subject, and ORAS in index.json
   * with no tag.
   */
  async referrers(digest: Digest): Promise<Descriptor[]> {
    const entries = await unlessMissing(this.entries());
    if (!entries) return [];
    const list =
      entries.named(digestTag(digest)).length > 0 ? await unlessMissing(this.manifest(digestTag(digest))) : undefined;
    const listed = list && (await listsReferrers(this, list, digest)) ? list.children : [];
    const found = new Map(listed.map((referrer) => [referrer.digest, referrer]));
    await this.#scanning(() => this.#scan(entries));
    for (const [entry, referrer] of this.#referrers.get(digest) ?? []) {
      if (entries.has(entry)) found.set(entry.digest, referrer);
    }
    return [...found.values()];
  }

  async #entry(name: string): Promise<Descriptor> {
    const matches = (await this.entries()).named(name);
    const entry = soleEntry(matches);
    if (entry) return entry;
    if (matches.length === 0) throw new RegistryError('NotFound', `${this.files.label} has no tag ${name}`);
    throw new Error(`${name} is ambiguous in ${this.files.label}, so name one of ${describeChoices(matches)}`);
  }

  async #scan({ unread }: Entries): Promise<void> {
    const entries = [...unread];
    const manifests = await mapBounded(entries, 8, (entry) => this.#tryManifest(entry));
    for (const [at, entry] of entries.entries()) {
      const manifest = manifests[at];
      unread.delete(entry);
      if (!manifest?.subject) continue;
      const known = this.#referrers.get(manifest.subject.digest) ?? new Map<Descriptor, Descriptor>();
      this.#referrers.set(manifest.subject.digest, known.set(entry, asReferrer(manifest)));
    }
  }

  /** Reads a manifest during a scan. One that is missing or invalid fails only the copy that asks for it. */
  async #tryManifest(descriptor: Descriptor): Promise<Manifest | undefined> {
    if (isBlobChild(descriptor)) return undefined;
    try {
      return await unlessMissing(this.manifest(descriptor.digest));
    } catch (error) {
      if (error instanceof InvalidManifestError || error instanceof CorruptContentError) return undefined;
      throw error;
    }
  }
}

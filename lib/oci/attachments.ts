/**
 * What is attached to an image: signatures, attestations and SBOMs. They point at the image, so they are not among its
 * contents. The cache, copies and archives all find them with this walk.
 */
import { allEnded, mapBounded } from '../base/concurrency.ts';
import { type Digest, digestTag } from './digest.ts';
import { unlessMissing } from './errors.ts';
import { type Descriptor, InvalidManifestError, isBlobChild, isIndex, isRunnable, type Manifest } from './manifest.ts';
import type { ImageSource } from './repository.ts';

/** A referrer, or with a `tag`, a manifest that is tagged after the digest of its subject. */
export interface Attachment {
  readonly descriptor: Descriptor;
  readonly subject: Digest;
  readonly tag?: string;
  /** The repository that has it. */
  readonly images: ImageSource;
}

export interface AttachmentSearch {
  /** Without this, referrers are not looked for. `images` is where they are kept, if not beside the image. */
  readonly referrers?: {
    readonly accept?: (referrer: Descriptor) => boolean;
    readonly images?: ImageSource;
    readonly limit?: number;
  };
  /** Gives the tags to try for a digest. Without this, no tag is tried. */
  readonly tags?: (digest: Digest, images: ImageSource) => readonly string[] | Promise<readonly string[]>;
  /** Chooses the children of an index whose attachments are not wanted. */
  readonly omit?: (child: Descriptor) => boolean;
  /** Reads an index of the image itself, where that is cheaper than from the source. */
  readonly readIndex?: (digest: Digest) => Promise<Manifest>;
  /** Receives each failed lookup, and the walk goes on. Without this, the first failure ends it. */
  readonly onError?: (error: unknown) => void;
  readonly signal?: AbortSignal;
}

const COSIGN_SUFFIXES = ['.sig', '.att', '.sbom'];
const SUBJECTS_AT_ONCE = 8;
/** A registry can invent attachments without end. */
const MAX_SUBJECTS = 10_000;

/** The tags of cosign's signature, attestation and SBOM. Asking for them by name needs no list of all tags. */
export function cosignTags(digest: Digest): string[] {
  return COSIGN_SUFFIXES.map((suffix) => digestTag(digest, suffix));
}

const groupedTags = new WeakMap<readonly string[], Map<string, string[]>>();

/** Picks the tags that are named after a digest, with any suffix or none. */
export function tagsNamedAfter(digest: Digest, tags: readonly string[]): string[] {
  const groups = groupedTags.get(tags) ?? Map.groupBy(tags, (tag) => tag.replace(/\..*/, ''));
  groupedTags.set(tags, groups);
  return groups.get(digestTag(digest)) ?? [];
}

interface Subject {
  readonly descriptor: Descriptor | Manifest;
  readonly images: ImageSource;
  readonly isAttached: boolean;
}

/**
 * Finds what is attached to an image, to its children, and to those attachments in turn. It yields them in rounds, each
 * after the round that has its subject. No manifest but an index is fetched, so it spends almost no pull quota.
 */
export async function* attachmentRounds(
  images: ImageSource,
  root: Descriptor | Manifest,
  search: AttachmentSearch,
): AsyncGenerator<Attachment[]> {
  if (!search.referrers && !search.tags) return;
  const seen = new Set<Digest>();
  let subjects: Subject[] = [{ descriptor: root, images, isAttached: false }];
  while (subjects.length > 0) {
    const round = await withChildren(subjects, seen, search);
    const found = await mapBounded(round, SUBJECTS_AT_ONCE, (each) =>
      attachedTo(each.images, each.descriptor.digest, search),
    );
    const attachments = found.flat();
    if (attachments.length > 0) yield attachments;
    subjects = attachments
      // The children of a list of referrers have just been found as referrers.
      .filter(({ tag, subject }) => !search.referrers || tag !== digestTag(subject))
      .map(({ descriptor, images }) => ({ descriptor, images, isAttached: true }));
  }
}

/** Returns the subjects that are not yet in `seen`, and their children at any depth. */
async function withChildren(subjects: Subject[], seen: Set<Digest>, search: AttachmentSearch): Promise<Subject[]> {
  const [all, queue]: [Subject[], Subject[]] = [[], [...subjects]];
  for (const subject of queue) {
    const { descriptor, isAttached } = subject;
    if (seen.has(descriptor.digest)) continue;
    if (seen.add(descriptor.digest).size > MAX_SUBJECTS)
      throw new InvalidManifestError(`the image and its attachments have more than ${MAX_SUBJECTS} manifests`);
    all.push(subject);
    for (const child of await childrenOf(subject, search)) {
      if (!isBlobChild(child) && (isAttached || !search.omit?.(child))) queue.push({ ...subject, descriptor: child });
    }
  }
  return all;
}

async function childrenOf(
  { descriptor, images, isAttached }: Subject,
  { readIndex, onError, signal }: AttachmentSearch,
): Promise<readonly Descriptor[]> {
  if ('children' in descriptor) return descriptor.children;
  if (!isIndex(descriptor)) return [];
  const { digest } = descriptor;
  const reading = readIndex && !isAttached ? readIndex(digest) : images.manifest(digest, { signal });
  return (await (onError ? reading.catch(onError) : reading))?.children ?? [];
}

/** Finds what is attached to one manifest itself. */
export async function attachedTo(
  images: ImageSource,
  subject: Digest,
  search: AttachmentSearch,
): Promise<Attachment[]> {
  const { referrers, tags, onError, signal } = search;
  async function listed(source: ImageSource): Promise<Attachment[]> {
    const found = (await source.referrers(subject, { signal })).filter(referrers?.accept ?? (() => true));
    return found.slice(0, referrers?.limit).map((descriptor) => ({ descriptor, subject, images: source }));
  }
  async function tagged(tag: string): Promise<Attachment[]> {
    const descriptor = await unlessMissing(images.resolve(tag, { signal, mayBeMissing: true }));
    return descriptor ? [{ descriptor, subject, tag, images }] : [];
  }
  const tried = (await tags?.(subject, images)) ?? [];
  const lookups = [...(referrers ? [listed(referrers.images ?? images)] : []), ...tried.map(tagged)];
  const found = await allEnded(lookups.map((lookup) => lookup.catch(onError)));
  // imgpkg tags an image after its own digest, and GitLab answers such a tag with the image.
  return found.flatMap((each) => each ?? []).filter(({ descriptor }) => descriptor.digest !== subject);
}

/** Reads an attachment. A list may name one that has been deleted since, which gives undefined. */
export function readAttachment(
  { images, descriptor, tag }: Attachment,
  signal?: AbortSignal,
): Promise<Manifest | undefined> {
  return unlessMissing(images.manifest(tag ?? descriptor.digest, { signal }));
}

/** Whether what a tag named after `subject` holds is a list of its referrers, and not an image with such a tag. */
export async function listsReferrers(
  images: Pick<ImageSource, 'manifest'>,
  held: Manifest,
  subject: Digest,
  signal?: AbortSignal,
): Promise<boolean> {
  if (held.digest === subject || !isIndex(held)) return false;
  const image = held.children.find(({ platform }) => isRunnable(platform));
  return !image || (await unlessMissing(images.manifest(image.digest, { signal })))?.subject?.digest === subject;
}

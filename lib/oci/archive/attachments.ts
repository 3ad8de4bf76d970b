import { type Attachments, digestTagsOf } from '../copy/attachments.ts';
import type { Digest } from '../digest.ts';
import { type Descriptor, isBlobChild, isIndex, type Manifest } from '../manifest.ts';
import type { ImageSource } from '../repository.ts';

/** A referrer, or with a `tag`, a manifest that is tagged after the digest of its subject. */
export interface Attachment {
  readonly manifest: Manifest;
  readonly tag?: string;
}

/** Finds the attachments that a copy with the same options would bring: the image's, its children's and their own. */
export async function findAttachments(
  images: ImageSource,
  root: Manifest,
  { referrers, digestTags }: { readonly [Kind in keyof Attachments]?: boolean },
  signal: AbortSignal,
): Promise<Attachment[]> {
  if (!referrers && !digestTags) return [];
  const tags = digestTags ? await images.tags({ signal }) : [];
  const found: Attachment[] = [];
  // Iterating over a Map also visits the entries that are added meanwhile.
  const subjects = new Map<Digest, Descriptor>([[root.digest, root]]);
  for (const [digest, subject] of subjects) {
    const index = digest === root.digest ? root : isIndex(subject) && (await images.manifest(digest, { signal }));
    const listed = referrers ? await images.referrers(digest, { signal }) : [];
    const attached = await Promise.all([
      ...listed.map(async (referrer) => ({ manifest: await images.manifest(referrer.digest, { signal }) })),
      ...digestTagsOf(digest, tags, Boolean(referrers)).map(async (tag) => ({
        manifest: await images.manifest(tag, { signal }),
        tag,
      })),
    ]);
    found.push(...attached);
    const children = index ? index.children.filter((child) => !isBlobChild(child)) : [];
    for (const next of [...children, ...attached.map(({ manifest }) => manifest)]) subjects.set(next.digest, next);
  }
  return found;
}

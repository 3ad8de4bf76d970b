/** Records seen as images, and the changes that images make to them. */
import type { StoredImage } from '../../lib/control/api.ts';
import { type Digest, isDigest } from '../../lib/oci/digest.ts';
import { type Descriptor, isBlobChild, type Manifest } from '../../lib/oci/manifest.ts';
import { formatReference, withTagOrDigest } from '../../lib/oci/reference.ts';
import {
  contentOf,
  isComplete,
  type ManifestEntry,
  type RepositoryRecord,
  storedBlobsOf,
  subjectOfTag,
  totalSize,
} from '../record.ts';
import { type Edit, setEntry } from './cells.ts';
import { boundedAnnotations, boundedType } from './referrer-fields.ts';
import { accessSummary, isPublicManifest } from './visibility.ts';

/** BuildKit names in this annotation the image that an attestation is about. */
export const ATTESTED = 'vnd.docker.reference.digest';

/** The result is undefined unless the image is complete. */
export function storedImage(record: RepositoryRecord, tagOrDigest: string): StoredImage | undefined {
  const root = record.roots.get(tagOrDigest);
  if (!root || !isComplete(record, root.digest)) return undefined;
  const { salvaged } = record.manifests.get(root.digest) ?? {};
  return {
    image: formatReference(withTagOrDigest(record, tagOrDigest)),
    digest: root.digest,
    size: totalSize(contentOf(record, [root.digest])),
    platforms: platformsOf(record, root.digest),
    private: !isPublicManifest(record, root.digest),
    access: accessSummary(record, root.digest),
    lastCopy: root.lastCopy,
    salvaged: salvaged && { nodes: salvaged.nodes, namespaces: salvaged.namespaces },
    storedAt: new Date(root.storedAt).toISOString(),
    pulledAt: new Date(root.pulledAt).toISOString(),
  };
}

export function storedImages(record: RepositoryRecord): StoredImage[] {
  const tagsAndDigests = [...record.roots.keys()].filter((tagOrDigest) => !subjectOfTag(record, tagOrDigest));
  return tagsAndDigests.flatMap((tagOrDigest) => storedImage(record, tagOrDigest) ?? []);
}

/** The result is undefined when the repository has no tag. */
export function storedTags({ roots }: RepositoryRecord): string[] | undefined {
  const tags = [...roots.keys()].filter((tagOrDigest) => !isDigest(tagOrDigest));
  return tags.length > 0 ? tags : undefined;
}

export function storedReferrers({ manifests }: RepositoryRecord, subject: Digest): Descriptor[] {
  return [...manifests]
    .filter(([, entry]) => entry.subject === subject)
    .map(([digest, { mediaType, size, artifactType, annotations }]) => ({
      mediaType,
      digest,
      size,
      artifactType,
      annotations,
    }));
}

export function platformsOf(record: RepositoryRecord, rootManifest: Digest): string[] {
  const platforms = [...contentOf(record, [rootManifest]).keys()].flatMap(
    (digest) => record.manifests.get(digest)?.platform ?? [],
  );
  // BuildKit lists its attestations under this name.
  return [...new Set(platforms)].filter((platform) => platform !== 'unknown/unknown').sort();
}

/** Lists a manifest. An index is kept for the children that are stored by then. `access` is for a new manifest. */
export function addManifest(
  record: RepositoryRecord,
  manifest: Manifest,
  platform: string | undefined,
  access: Pick<ManifestEntry, 'visibility' | 'ownerSince'>,
): Edit[] {
  const { digest, mediaType, size, subject } = manifest;
  const blobs = storedBlobsOf(manifest).map((blob) => blob.digest);
  const foreign = manifest.blobs.filter(({ urls }) => urls).map((blob) => blob.digest);
  const listed = manifest.children.filter((child) => !isBlobChild(child)).map((child) => child.digest);
  // An image runs without its attestations, so one that is missing must not leave it incomplete.
  const attestations = new Set(
    manifest.children.filter(({ annotations }) => annotations?.[ATTESTED]).map((child) => child.digest),
  );
  // A list of referrers repeats these, and must be given with upstream gone.
  const type = manifest.artifactType ?? manifest.config?.mediaType;
  const described = subject && {
    subject: subject.digest,
    artifactType: type && boundedType(type),
    annotations: manifest.annotations && boundedAnnotations(manifest.annotations),
  };
  const { manifests } = record;
  const isRequired = (child: Digest): boolean => manifests.has(child) && !attestations.has(child);
  return setEntry(record, 'manifests', digest, {
    ...(manifests.get(digest) ?? access),
    mediaType,
    size,
    blobs,
    ...(foreign.length > 0 && { foreign }),
    children: listed.filter(isRequired),
    optional: listed.filter((child) => !isRequired(child)),
    platform,
    ...described,
  });
}

/** Takes a manifest or a blob off the record. Garbage stays counted until a sweep has deleted it. */
export function dropContent(record: RepositoryRecord, digest: Digest, { asGarbage }: { asGarbage: boolean }): Edit[] {
  const size = record.blobs.get(digest) ?? record.manifests.get(digest)?.size;
  return [
    ...(asGarbage && size !== undefined ? setEntry(record, 'garbage', digest, size) : []),
    ...setEntry(record, 'blobs', digest, undefined),
    ...setEntry(record, 'manifests', digest, undefined),
  ];
}

/** Points a tag or digest at a stored manifest. A tag's old image is kept under its digest, marked as superseded. */
export function setRoot(record: RepositoryRecord, tagOrDigest: string, digest: Digest, now: number): Edit[] {
  const { roots } = record;
  const old = roots.get(tagOrDigest);
  const moved = old !== undefined && old.digest !== digest;
  const edits: Edit[] = [];
  if (moved && !isDigest(tagOrDigest) && (old.unowned || !roots.has(old.digest))) {
    const kept = roots.get(old.digest) ?? { ...old, pulledAt: now, superseded: true };
    edits.push(...setEntry(record, 'roots', old.digest, { ...kept, unowned: old.unowned }));
  }
  const { storedAt = now, unowned, lastCopy } = old && !moved ? old : {};
  const lastPublic = old && isPublicManifest(record, old.digest) ? old.digest : old?.publicDigest;
  const publicDigest = isPublicManifest(record, digest) ? undefined : lastPublic;
  const root = { digest, storedAt, pulledAt: now, publicDigest, unowned, lastCopy };
  return [...edits, ...setEntry(record, 'roots', tagOrDigest, root)];
}

import type { Salvaged } from '../lib/control/salvage.ts';
import { cosignTags } from '../lib/oci/attachments.ts';
import type { Digest } from '../lib/oci/digest.ts';
import { blobsOf, type Descriptor, type Manifest } from '../lib/oci/manifest.ts';

/** A stored manifest and the digests that it refers to. */
export interface ManifestEntry extends Pick<Descriptor, 'mediaType' | 'size' | 'artifactType' | 'annotations'> {
  /** Foreign layers are left out, because registries do not hold them. */
  readonly blobs: readonly Digest[];
  /** Foreign layers. One that a client has pulled through Larder lives as long as the manifest. */
  readonly foreign?: readonly Digest[];
  /** The children that an index was stored for. If one of them is lost, the index is incomplete. */
  readonly children: readonly Digest[];
  /** The other children of an index. Each is stored once a client asks for it, and then lives as long as the index. */
  readonly optional: readonly Digest[];
  readonly subject?: Digest;
  readonly platform?: string;
  /** Whether anyone could pull it when it was stored, or has been able to since. */
  readonly visibility?: 'public' | 'private';
  /** An administrator has opened it to everybody, whatever upstream says. */
  readonly declared?: boolean;
  /** For a private manifest, the `ownerSince` of the grant that it was stored with. */
  readonly ownerSince?: number;
  /** Set for an image that was stored on the word of the nodes that ran it. */
  readonly salvaged?: Salvaged & {
    /** The namespace of each credential that opens it, by the credential's hash with this salt. */
    readonly logins?: { readonly salt: string; readonly namespaces: Readonly<Record<string, string>> };
  };
  /** The registry's words, while one of its policies blocks this image. */
  readonly blocked?: string;
  /** Its attachments have been looked for, so if no referrer is stored, it had none. */
  readonly searched?: boolean;
}

/** A tag or a digest that was asked for, and that keeps its content alive. Times are in milliseconds. */
export interface Root {
  readonly digest: Digest;
  readonly storedAt: number;
  /** The last pull, or the last time that the cluster was seen to use the image. */
  readonly pulledAt: number;
  /** The old image of a tag that has moved. */
  readonly superseded?: boolean;
  /** It was found in the store with no record, so another program may have put it there. Larder never deletes it. */
  readonly unowned?: boolean;
  /** Upstream has said that it no longer has the image. */
  readonly lastCopy?: boolean;
  /** Where the tag pointed before it moved to a private image. Anonymous clients go on getting that image. */
  readonly publicDigest?: Digest;
}

/** What is known of a grant besides the time of its last approval. */
export interface GrantDetails {
  /** A short hash of the user name, so that one account's many passwords cannot crowd out another account's. */
  readonly account?: string;
  /** Upstream has approved the credential more than once, so it is not a single job's. */
  readonly reused?: boolean;
  /** When upstream began to refuse the credential, along with everybody else. */
  readonly refusedSince?: number;
  /**
   * Since when the credential's owner is known to have held the repository's name. The grant opens no private manifest
   * with an earlier time. Without one, it opens all.
   */
  readonly ownerSince?: number;
  /** On the anonymous entry: the registry has answered `/v2/` for an anonymous token. */
  readonly pingable?: boolean;
}

/**
 * All that Larder knows of one repository. Content is served under a name only if that name's record lists it, which
 * is why knowing a digest gives nothing. It is changed only by giving edits to `MetadataIndex`.
 */
export interface RepositoryRecord {
  readonly registry: string;
  readonly repository: string;
  /** Whether upstream let an anonymous client in when it was last asked. `declared` is only ever read. */
  readonly visibility?: 'public' | 'private' | 'declared';
  /** When upstream last approved a credential, by the credential's salted hash. */
  readonly grants: ReadonlyMap<string, number>;
  /** By the keys of `grants`. Anonymous access has the key `anonymous`, and an account whose grant has ended has one too. */
  readonly grantDetails: ReadonlyMap<string, GrantDetails>;
  readonly salt: string;
  /** The stored images, by tag or digest. */
  readonly roots: ReadonlyMap<string, Root>;
  readonly manifests: ReadonlyMap<Digest, ManifestEntry>;
  /** The size of each blob. */
  readonly blobs: ReadonlyMap<Digest, number>;
  /** The size of each manifest and blob that Larder has decided to drop and not yet deleted. A sweep deletes only these. */
  readonly garbage: ReadonlyMap<Digest, number>;
}

/** The maps of a record. */
export const TABLES = ['grants', 'grantDetails', 'roots', 'manifests', 'blobs', 'garbage'] as const;
export type Table = (typeof TABLES)[number];

export function emptyRecord(
  { registry, repository }: Pick<RepositoryRecord, 'registry' | 'repository'>,
  salt: string,
): RepositoryRecord {
  return {
    registry,
    repository,
    salt,
    grants: new Map(),
    grantDetails: new Map(),
    roots: new Map(),
    manifests: new Map(),
    blobs: new Map(),
    garbage: new Map(),
  };
}

/** Whether the record lists the digest as content that it serves. */
export function lists({ manifests, blobs }: RepositoryRecord, digest: Digest): boolean {
  return manifests.has(digest) || blobs.has(digest);
}

/** The garbage of these records that none of them lists, with its sizes. */
export function deletable(records: readonly RepositoryRecord[]): Map<Digest, number> {
  const garbage = new Map(records.flatMap((record) => [...record.garbage]));
  for (const { manifests, blobs } of garbage.size > 0 ? records : []) {
    for (const digest of [...manifests.keys(), ...blobs.keys()]) garbage.delete(digest);
  }
  return garbage;
}

export function hasContent({ roots, manifests, blobs, garbage }: RepositoryRecord): boolean {
  return roots.size + manifests.size + blobs.size + garbage.size > 0;
}

export function isPublic({ visibility }: RepositoryRecord): boolean {
  return visibility === 'public';
}

export function storedBlobsOf(manifest: Manifest): Descriptor[] {
  return blobsOf(manifest).filter(({ urls }) => !urls);
}

/** Whether a manifest can be pulled with upstream gone. */
export function isComplete(record: RepositoryRecord, digest: Digest): boolean {
  const entry = record.manifests.get(digest);
  if (!entry) return false;
  if (entry.children.length === 0 && entry.optional.length > 0)
    return entry.optional.some((child) => isComplete(record, child));
  return (
    entry.blobs.every((blob) => record.blobs.has(blob)) && entry.children.every((child) => isComplete(record, child))
  );
}

/** The stored manifests and blobs that these manifests lead to, themselves included, with their sizes. */
export function contentOf(
  record: RepositoryRecord,
  rootManifests: Iterable<Digest>,
  attachments?: ReadonlyMap<Digest, Digest[]>,
): Map<Digest, number> {
  const content = new Map<Digest, number>();
  // A set is iterated through what is added to it on the way.
  const manifests = new Set(rootManifests);
  for (const digest of manifests) {
    const entry = record.manifests.get(digest);
    if (!entry) continue;
    content.set(digest, entry.size);
    const foreign = entry.foreign?.filter((blob) => record.blobs.has(blob)) ?? [];
    for (const blob of [...entry.blobs, ...foreign]) content.set(blob, record.blobs.get(blob) ?? 0);
    for (const next of [...entry.children, ...entry.optional, ...(attachments?.get(digest) ?? [])]) manifests.add(next);
  }
  return content;
}

export function totalSize(content: ReadonlyMap<Digest, number>): number {
  return content.values().reduce((sum, size) => sum + size, 0);
}

/**
 * The stored manifest that a tag such as cosign's `sha256-<hex>.sig` belongs to. An image may have such a tag too, as
 * those of imgpkg do, so there is none if the tag holds that manifest itself, or an image under a suffix that is not cosign's.
 */
export function subjectOfTag({ manifests, roots }: RepositoryRecord, tag: string): Digest | undefined {
  const hex = /^sha256-([0-9a-f]{64})(?:\.[\w.-]+)?$/.exec(tag)?.[1];
  const held = roots.get(tag)?.digest;
  if (!hex || !held || held === `sha256:${hex}` || !manifests.has(`sha256:${hex}`)) return undefined;
  const runs = (digest: Digest): boolean => !/^(?:unknown\/|$)/.test(manifests.get(digest)?.platform ?? '');
  const isImage = !cosignTags(`sha256:${hex}`).includes(tag) && runs(held);
  return isImage ? undefined : `sha256:${hex}`;
}

/** Signatures, attestations and SBOMs, by the manifest that they belong to. They live as long as it does. */
export function attachmentsOf(record: RepositoryRecord): Map<Digest, Digest[]> {
  const attachments = new Map<Digest, Digest[]>();
  const attach = (subject: Digest | undefined, digest: Digest): void => {
    if (subject) attachments.set(subject, [...(attachments.get(subject) ?? []), digest]);
  };
  for (const [digest, { subject }] of record.manifests) attach(subject, digest);
  for (const [tag, { digest }] of record.roots) attach(subjectOfTag(record, tag), digest);
  return attachments;
}

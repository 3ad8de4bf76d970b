/** How Distribution lays its data out in a volume or a bucket, and what a listing of that says. */
import { type Digest, isDigest, splitDigest } from '../../lib/oci/digest.ts';
import type { Storage, StoredObject } from './storage/storage.ts';

export interface ListedTag {
  /** The link that says where the tag points. A tag without one is a leftover. */
  current?: StoredObject;
  /** The links to every manifest that the tag has pointed at. */
  readonly history: Map<Digest, StoredObject>;
}

/** Distribution serves a blob or a manifest only under a repository that has a link to it. */
export interface ListedRepository {
  readonly layers: Map<Digest, StoredObject>;
  readonly manifests: Map<Digest, StoredObject>;
  readonly tags: Map<string, ListedTag>;
}

export interface Listing {
  /** The bytes of blobs and of manifests. */
  readonly content: Map<Digest, StoredObject>;
  readonly repositories: Map<string, ListedRepository>;
  /** The files of uploads, and empty directories. */
  readonly leftovers: StoredObject[];
}

/** No part of a repository's name begins with an underscore. */
const IN_REPOSITORY = /^repositories\/(.+?)\/_(layers|manifests\/revisions|manifests\/tags|uploads)\/(.+)$/;

export function contentKey(digest: Digest): string {
  const { algorithm, hex } = splitDigest(digest);
  return `blobs/${algorithm}/${hex.slice(0, 2)}/${hex}/data`;
}

export function layerLinkKey(path: string, digest: Digest): string {
  return `repositories/${path}/_layers/${digest.replace(':', '/')}/link`;
}

export function uploadsKey(path: string): string {
  return `repositories/${path}/_uploads`;
}

/** Takes one call for a thousand objects of a bucket, and reads none of them. What it does not know is left out. */
export async function readListing(storage: Storage, prefix: string, signal?: AbortSignal): Promise<Listing> {
  const listing: Listing = { content: new Map(), repositories: new Map(), leftovers: [] };
  for await (const page of storage.list(prefix, signal)) for (const object of page) add(listing, object);
  return listing;
}

function add({ content, repositories, leftovers }: Listing, object: StoredObject): void {
  const [, path, kind, rest = ''] = IN_REPOSITORY.exec(object.key) ?? [];
  const digest = object.key.replace(/^.*\/(sha\d+)\/(?:\w\w\/)?(\w+)\/(?:link|data)$/, '$1:$2');
  if (kind === 'uploads' || object.key.endsWith('/')) leftovers.push(object);
  else if (path === undefined) {
    if (isDigest(digest) && object.key === contentKey(digest)) content.set(digest, object);
  } else {
    const repository = repositories.get(path) ?? { layers: new Map(), manifests: new Map(), tags: new Map() };
    repositories.set(path, repository);
    if (kind === 'manifests/tags') addToTag(repository, rest, digest, object);
    else if (isDigest(digest)) repository[kind === 'layers' ? 'layers' : 'manifests'].set(digest, object);
  }
}

function addToTag({ tags }: ListedRepository, rest: string, digest: string, object: StoredObject): void {
  const [name = ''] = rest.split('/');
  const tag: ListedTag = tags.get(name) ?? { history: new Map() };
  tags.set(name, tag);
  if (rest === `${name}/current/link`) tag.current = object;
  else if (isDigest(digest)) tag.history.set(digest, object);
}

export function tagsOf(repository: ListedRepository | undefined): string[] {
  return [...(repository?.tags ?? [])].flatMap(([name, { current }]) => (current ? name : []));
}

/** The manifest that a tag points at, if the listing leaves no doubt. Otherwise Distribution must be asked. */
export function targetOf({ tags, manifests }: ListedRepository, tag: string): Digest | undefined {
  const { current, history } = tags.get(tag) ?? {};
  const [only, other] = history?.keys() ?? [];
  // A power cut can leave a link empty.
  return only && !other && manifests.has(only) && current?.size === only.length ? only : undefined;
}

import { type Digest, isDigest } from './digest.ts';

/** A normalised repository name, such as the registry `docker.io` with the repository `library/nginx`. */
export interface RepositoryName {
  /** Host and port, in lower case. */
  readonly registry: string;
  readonly repository: string;
}

/** An image reference. It holds only the tag and digest that were written: `latest` is not filled in. */
export interface Reference extends RepositoryName {
  readonly tag?: string;
  readonly digest?: Digest;
}

export class InvalidReferenceError extends Error {
  override readonly name = 'InvalidReferenceError';

  constructor(text: string, cause: string) {
    super(`${JSON.stringify(text.slice(0, 300))} is not an image reference: ${cause}`);
  }
}

export const DOCKER_HUB = 'docker.io';
const HUB_ALIASES = new Set(['index.docker.io', 'registry-1.docker.io']);
export const MAX_NAME_LENGTH = 255;

const LABEL = '[a-z0-9](?:[a-z0-9-]*[a-z0-9])?';
const HOST = new RegExp(`^(?:${LABEL}(?:\\.${LABEL})*|\\[[0-9a-f:]+\\])(?::\\d{1,5})?$`, 'i');
const COMPONENT = /^[a-z0-9]+(?:(?:[._]|__|-+)[a-z0-9]+)*$/;
const TAG = /^\w[\w.-]{0,127}$/;

export function isTag(text: string): boolean {
  return TAG.test(text);
}

export function isRegistry(text: string): boolean {
  return text.length <= MAX_NAME_LENGTH && HOST.test(text);
}

export function isRepositoryPath(text: string): boolean {
  return text.length <= MAX_NAME_LENGTH && text.split('/').every((component) => COMPONENT.test(component));
}

/** Lower-cases a host, and folds Docker Hub's other names into `docker.io`. */
export function normalizeRegistry(host: string): string {
  const lower = host.toLowerCase();
  return HUB_ALIASES.has(lower) ? DOCKER_HUB : lower;
}

/** Reads a reference by the distribution grammar, with the defaults that container runtimes apply. */
export function parseReference(text: string): Reference {
  const at = text.indexOf('@');
  const digest = at < 0 ? undefined : text.slice(at + 1);
  const tagged = at < 0 ? text : text.slice(0, at);
  const colon = tagged.lastIndexOf(':');
  const tag = colon > tagged.lastIndexOf('/') ? tagged.slice(colon + 1) : undefined;
  const name = tag === undefined ? tagged : tagged.slice(0, colon);

  if (text.includes('://')) throw new InvalidReferenceError(text, 'it must not start with a scheme');
  // Runtimes take 64 hex digits, with or without `sha256:`, for the ID of an image that is already on the node.
  if (/^(?:sha256:)?[0-9a-f]{64}$/.test(text)) throw new InvalidReferenceError(text, 'it is an image ID');
  if (digest !== undefined && !isDigest(digest)) {
    throw new InvalidReferenceError(text, 'a digest is sha256: and 64 lower-case hex digits');
  }
  if (tag !== undefined && !isTag(tag)) {
    throw new InvalidReferenceError(text, 'a tag is up to 128 letters, digits, "_", "." and "-"');
  }
  return { ...parseName(name, text), ...(tag && { tag }), ...(digest && { digest }) };
}

function parseName(name: string, text: string): RepositoryName {
  const [first = '', ...rest] = name.split('/');
  const hasHost = rest.length > 0 && (first === 'localhost' || /[.:A-Z]/.test(first));
  const path = hasHost ? rest.join('/') : name;
  if (hasHost && !isRegistry(first)) throw new InvalidReferenceError(text, 'its registry is not a host name');

  const registry = hasHost ? normalizeRegistry(first) : DOCKER_HUB;
  const repository = registry === DOCKER_HUB && !path.includes('/') ? `library/${path}` : path;
  if (repository.length > MAX_NAME_LENGTH) {
    throw new InvalidReferenceError(text, `its repository is longer than ${MAX_NAME_LENGTH} characters`);
  }
  if (!isRepositoryPath(repository)) {
    throw new InvalidReferenceError(
      text,
      'a repository is lower-case letters and digits, joined by "/", ".", "_" or "-"',
    );
  }
  return { registry, repository };
}

/** Works like `parseReference`, but returns undefined for an invalid reference. */
export function tryParseReference(text: string): Reference | undefined {
  try {
    return parseReference(text);
  } catch {
    return undefined;
  }
}

export function formatRepository({ registry, repository }: RepositoryName): string {
  return `${registry}/${repository}`;
}

export function formatReference(reference: Reference): string {
  return formatRepository(reference) + formatVersion(reference);
}

/** Formats the `:tag@digest` part of a reference. */
export function formatVersion({ tag, digest }: Reference): string {
  return (tag ? `:${tag}` : '') + (digest ? `@${digest}` : '');
}

/** Returns what to ask a registry for: the digest if there is one, or else the tag, or else `latest`. */
export function tagOrDigestOf({ tag, digest }: Reference): string {
  return digest ?? tag ?? 'latest';
}

/** The reference to a tag or digest of a repository. */
export function withTagOrDigest({ registry, repository }: RepositoryName, tagOrDigest: string): Reference {
  return isDigest(tagOrDigest)
    ? { registry, repository, digest: tagOrDigest }
    : { registry, repository, tag: tagOrDigest };
}

/** Returns the canonical form of a reference: `repository:tag`, or `repository@digest` if it has a digest. */
export function canonicalImage(reference: Reference): string {
  return formatReference(withTagOrDigest(reference, tagOrDigestOf(reference)));
}

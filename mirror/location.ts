import { posix } from 'node:path';
import { isDigest } from '../lib/oci/digest.ts';
import {
  InvalidReferenceError,
  isTag,
  parseReference,
  type Reference,
  type RepositoryName,
} from '../lib/oci/reference.ts';

const SCHEME = 'ocidir://';
/** Stands where a registry's name would, so that `formatReference` gives `ocidir://path:tag`. No host has a slash. */
const LAYOUT = 'ocidir:/';

export function isLayout({ registry }: Pick<RepositoryName, 'registry'>): boolean {
  return registry === LAYOUT;
}

/** Reads an image reference, or `ocidir://path[:tag][@digest]`, whose repository is then the path. */
export function parseLocation(text: string): Reference {
  if (!text.startsWith(SCHEME)) return parseReference(text);
  const [, path, tag, digest] = /^([^:@]+)(?::([^:@/]+))?(?:@(.+))?$/.exec(text.slice(SCHEME.length)) ?? [];
  if (!path || (tag !== undefined && !isTag(tag)) || (digest !== undefined && !isDigest(digest))) {
    throw new InvalidReferenceError(text, 'a layout is written ocidir://PATH[:TAG][@DIGEST]');
  }
  const repository = posix.normalize(path).replace(/(?<=.)\/$/, '');
  return { registry: LAYOUT, repository, ...(tag && { tag }), ...(digest && { digest }) };
}

export function nameOf({ registry, repository }: RepositoryName): RepositoryName {
  return { registry, repository };
}

/** A registry or a directory, and the path in it that a `registry` step works below. The path may be empty. */
export function parseRoot(text: string): RepositoryName {
  const root = text.replace(/\/+$/, '');
  if (root.startsWith(SCHEME)) return nameOf(parseLocation(root));
  // Two more parts make the first a host where it can be one, and keep `library/` from being added.
  const { registry, repository } = parseReference(`${root}/x/x`);
  return { registry, repository: repository.slice(0, -'/x/x'.length) };
}

/** The repository at `path` below a root. The path comes from a registry, so it is checked. */
export function below(root: RepositoryName, path: string): RepositoryName {
  parseReference(`localhost/${path}`);
  return nameOf(parseLocation([root.registry, root.repository, path].filter(Boolean).join('/')));
}

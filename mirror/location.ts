import { posix } from 'node:path';
import { isDigest } from '../lib/oci/digest.ts';
import { tagIn } from '../lib/oci/layout/names.ts';
import {
  InvalidReferenceError,
  isRegistry,
  parseReference,
  type Reference,
  type RepositoryName,
  tryParseReference,
} from '../lib/oci/reference.ts';

/**
 * The values of `registry` that mark a layout. Each has one slash, and `formatReference` adds the second to give
 * `ocidir://path:tag`.
 */
const DIRECTORY = 'ocidir:/';
const ARCHIVE = 'ocifile:/';
const LAYOUT_SCHEME = /^oci(?:dir|file):\/(?=\/)/;
/** A tag, or the full name of an image, with the characters that the image specification allows in `ref.name`. */
const ENTRY_NAME = /^\w[\w.:+/-]{0,400}$/;

/** Whether a name is that of an OCI layout, in a directory or in a tar. */
export function isLayout({ registry }: Pick<RepositoryName, 'registry'>): boolean {
  return registry === DIRECTORY || registry === ARCHIVE;
}

export function isArchive({ registry }: Pick<RepositoryName, 'registry'>): boolean {
  return registry === ARCHIVE;
}

/**
 * Parses an image reference, `ocidir://path[:name][@digest]` or the same with `ocifile://`. For a layout, the
 * repository is the path, and the tag is the name of an entry, which may be a full reference.
 */
export function parseLocation(text: string): Reference {
  const registry = LAYOUT_SCHEME.exec(text)?.[0];
  if (!registry) return parseRegistryReference(text);
  const [, path, tag, digest] = /^([^:@]+)(?::([^@]+))?(?:@(.+))?$/.exec(text.slice(registry.length + 1)) ?? [];
  if (!path || (tag !== undefined && !ENTRY_NAME.test(tag)) || (digest !== undefined && !isDigest(digest))) {
    throw new InvalidReferenceError(text, `a layout is written ${registry}/PATH[:TAG or :NAME][@DIGEST]`);
  }
  const repository = posix.normalize(path).replace(/(?<=.)\/$/, '');
  return { registry, repository, ...(tag && { tag }), ...(digest && { digest }) };
}

/**
 * Parses a reference, and also accepts a host that ends in a dot, as regctl does. `parseReference` refuses that, as
 * runtimes do.
 */
function parseRegistryReference(text: string): Reference {
  const [, host = '', port = '', rest] = /^([^/:]+)\.(:\d+)?(\/.*)$/s.exec(text) ?? [];
  const reference = rest && isRegistry(host + port) ? tryParseReference(`localhost${rest}`) : undefined;
  return reference ? { ...reference, registry: `${host.toLowerCase()}.${port}` } : parseReference(text);
}

/** Returns the tag that a copy of `source` keeps in `target`. Only a layout can keep a full name. */
export function inheritedTag(source: Reference, target: RepositoryName): string | undefined {
  return isLayout(target) ? source.tag : tagIn(source.tag);
}

export function nameOf({ registry, repository }: RepositoryName): RepositoryName {
  return { registry, repository };
}

/** Parses the source or target of a `registry` step: a registry or a layout, with an optional path prefix. */
export function parseRoot(text: string): RepositoryName {
  const root = text.replace(/\/+$/, '');
  if (LAYOUT_SCHEME.test(root)) {
    const layout = parseLocation(root);
    if (layout.tag || layout.digest) throw new InvalidReferenceError(text, 'a prefix has no tag or digest');
    return layout;
  }
  // Two dummy path components are appended, so that the parser takes the first component for a host where it can, and
  // does not add `library/`.
  const { registry, repository } = parseRegistryReference(`${root}/x/x`);
  return { registry, repository: repository.slice(0, -'/x/x'.length) };
}

/** Returns the repository at `path` below a root. The path comes from a registry's catalog, so it is validated. */
export function below(root: RepositoryName, path: string): RepositoryName {
  parseReference(`localhost/${path}`);
  return nameOf(parseLocation([root.registry, root.repository, path].filter(Boolean).join('/')));
}

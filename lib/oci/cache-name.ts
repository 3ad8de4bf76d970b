import {
  formatVersion,
  InvalidReferenceError,
  isRegistry,
  isRepositoryPath,
  MAX_NAME_LENGTH,
  parseReference,
  type Reference,
  type RepositoryName,
  tryParseReference,
} from './reference.ts';

/**
 * The path under which Larder serves and stores a repository: `registry_5000/app`. No host name holds an
 * underscore, so no two repositories share a path.
 */
export function cachePath({ registry, repository }: RepositoryName): string {
  return `${registry.replace(':', '_')}/${repository}`;
}

/** Reads a path that `cachePath` wrote, one that kuik wrote, or one that containerd sent with `?ns=`. */
export function parseCachePath(path: string, namespace?: string): RepositoryName {
  if (!isRepositoryPath(path)) throw new InvalidReferenceError(path, 'it is not a repository path');
  if (namespace !== undefined) {
    if (!isRegistry(namespace)) throw new InvalidReferenceError(namespace, 'it is not a host name');
    return parseReference(`${namespace}/${path}`);
  }
  const ours = /^([^/_]+)_(\d{1,5})\//;
  // kuik writes a port after a dash. That is recognised only after a dotted host, as `team-1/app` is a name on Docker
  // Hub.
  const kuiks = /^([^/]+\.[^/]+)-(\d{1,5})\//;
  return parseReference(path.replace(ours.test(path) ? ours : kuiks, '$1:$2/'));
}

/**
 * Returns the reference that pulls an image through the proxy at `proxy` (`localhost:7439`), or throws if that would be
 * invalid.
 */
export function toProxyReference(reference: Reference, proxy: string): string {
  const name = `${proxy}/${cachePath(reference)}`;
  if (name.length > MAX_NAME_LENGTH) {
    throw new InvalidReferenceError(name, `it is longer than ${MAX_NAME_LENGTH} characters`);
  }
  if (fromProxyReference(name, proxy)?.registry !== reference.registry) {
    throw new InvalidReferenceError(name, `the registry ${reference.registry} cannot be written in a path`);
  }
  return name + formatVersion(reference);
}

/** Returns the upstream image behind a reference that Larder or kuik rewrote, or undefined for any other text. */
export function fromProxyReference(text: string, ...proxies: readonly string[]): Reference | undefined {
  const rewritten = proxies.some((proxy) => text.startsWith(`${proxy}/`)) ? tryParseReference(text) : undefined;
  if (!rewritten) return undefined;
  try {
    return { ...rewritten, ...parseCachePath(rewritten.repository) };
  } catch {
    return undefined;
  }
}

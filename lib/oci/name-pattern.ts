import { isDigest } from './digest.ts';
import { formatRepository, normalizeRegistry, type RepositoryName, tryParseReference } from './reference.ts';

/** Whether `text` is `pattern`, where `*` stands for any text. It never backtracks. */
export function matchesGlob(pattern: string, text: string): boolean {
  const [first = '', ...rest] = pattern.split('*');
  const last = rest.pop();
  if (last === undefined) return text === first;
  if (!text.startsWith(first)) return false;
  let at = first.length;
  for (const piece of rest) {
    const found = text.indexOf(piece, at);
    if (found < 0) return false;
    at = found + piece.length;
  }
  return text.length - last.length >= at && text.endsWith(last);
}

/**
 * Whether a pattern names a repository: `quay.io`, `*.example.com:5000` or `ghcr.io/team`. The host is matched apart
 * from the path, so a `*` in one never reaches into the other, and a path covers all that lies below it.
 */
export function matchesName(pattern: string, { registry, repository }: RepositoryName): boolean {
  const [host = '', ...steps] = pattern.split('/');
  if (!matchesGlob(normalizeRegistry(host), registry)) return false;
  const path = steps.filter(Boolean).join('/');
  return path === '' || matchesGlob(path, repository) || matchesGlob(`${path}/*`, repository);
}

/** Whether an entry is one image's name as a pod may write it, such as `nginx:1.27`, or is its bare digest. */
function namesImage(entry: string, name: RepositoryName, tagOrDigest: string): boolean {
  if (!entry.endsWith(tagOrDigest)) return false;
  if (entry === tagOrDigest) return isDigest(entry);
  const image = tryParseReference(entry);
  return !!image && (image.digest ?? image.tag) === tagOrDigest && formatRepository(image) === formatRepository(name);
}

/** Applies an allow list, where an empty one allows all, and a deny list, which wins and may name single images. */
export function isAllowed(
  { allow, deny }: { readonly allow: readonly string[]; readonly deny: readonly string[] },
  name: RepositoryName,
  tagOrDigest?: string,
): boolean {
  const names = (pattern: string): boolean => matchesName(pattern, name);
  const denies = (entry: string): boolean => names(entry) || (!!tagOrDigest && namesImage(entry, name, tagOrDigest));
  return !deny.some(denies) && (allow.length === 0 || allow.some(names));
}

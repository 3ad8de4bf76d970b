import { normalizeRegistry, type RepositoryName } from './reference.ts';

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

/** Applies an allow list, where an empty one allows all, and a deny list, which wins. */
export function isAllowed(
  { allow, deny }: { readonly allow: readonly string[]; readonly deny: readonly string[] },
  name: RepositoryName,
): boolean {
  const names = (pattern: string): boolean => matchesName(pattern, name);
  return !deny.some(names) && (allow.length === 0 || allow.some(names));
}

import { compareVersions, type Grammar, parseVersion } from './version.ts';

/**
 * Returns the tags that are versions, oldest first. Tags of equal versions, such as 1.2 and v1.2.0, are sorted as
 * strings.
 */
export function sortByVersion(grammar: Grammar, tags: readonly string[]): string[] {
  return tags
    .toSorted()
    .flatMap((tag) => {
      const version = parseVersion(grammar, tag);
      return version ? [{ tag, version }] : [];
    })
    .sort((a, b) => compareVersions(a.version, b.version))
    .map(({ tag }) => tag);
}

/**
 * Implements dregsy's `keep: latest N`. It returns the `count` highest versions and every tag that is not a version, in
 * the order of `tags`. If no tag is a version, it returns the last `count` in string order. Zero means no limit.
 */
export function keepNewest(tags: readonly string[], count: number): string[] {
  const versions = sortByVersion('blang', tags);
  const ranked = versions.length > 0 ? versions : tags.toSorted();
  const dropped = new Set(ranked.slice(0, -count));
  return tags.filter((tag) => !dropped.has(tag));
}

import { compareVersions, type Grammar, parseVersion } from './version.ts';

/** The tags that are versions, oldest first. Tags of one version, such as 1.2 and v1.2.0, go in string order. */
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
 * dregsy's `keep: latest N`: the `count` highest versions, and every tag that is no version. When none is a version,
 * the last `count` in string order. Zero means no limit. The order of `tags` is kept.
 */
export function keepNewest(tags: readonly string[], count: number): string[] {
  const versions = sortByVersion('blang', tags);
  const ranked = versions.length > 0 ? versions : tags.toSorted();
  const dropped = new Set(ranked.slice(0, -count));
  return tags.filter((tag) => !dropped.has(tag));
}

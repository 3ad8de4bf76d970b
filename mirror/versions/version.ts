/** The Go library whose rules apply: regclient's own (regsync), blang/semver (dregsy) or Masterminds/semver (rancher). */
export type Grammar = 'regclient' | 'blang' | 'masterminds';

export interface Version {
  /** The version's numbers, where missing ones count as zero. They are bigints, as a tag may be a long timestamp. */
  readonly numbers: readonly bigint[];
  /** The prerelease identifiers, which are compared one by one. A release has none. */
  readonly prerelease: readonly (bigint | string)[];
}

const IDENTIFIERS = '[0-9A-Za-z-]+(?:\\.[0-9A-Za-z-]+)*';
const SUFFIX = `(?:-(${IDENTIFIERS}))?(?:\\+${IDENTIFIERS})?`;
const FORMS: Record<Grammar, RegExp> = {
  regclient: /^v?(\d+(?:\.\d+)*)(?:-([^+]*))?(?:\+.*)?$/,
  // A suffix is allowed only after three numbers.
  blang: new RegExp(`^v?(\\d+(?:\\.\\d+)?$|\\d+\\.\\d+\\.\\d+)${SUFFIX}$`),
  masterminds: new RegExp(`^v?(\\d+(?:\\.\\d+){0,2})${SUFFIX}$`),
};

/** Parses a tag, or returns undefined when it is not a version in that grammar. */
export function parseVersion(grammar: Grammar, tag: string): Version | undefined {
  const [, numbers, suffix = ''] = FORMS[grammar].exec(tag) ?? [];
  if (numbers === undefined) return undefined;
  const identifiers = suffix === '' ? [] : suffix.split('.');
  if (grammar !== 'regclient' && identifiers.some((identifier) => /^0\d+$/.test(identifier))) return undefined;
  // regclient sorts naturally, so that rc2 comes before rc10. The lowest piece, -1, ends an identifier.
  const pieces = grammar === 'regclient' ? identifiers.flatMap((each) => [...each.split(/(\d+)/), -1n]) : identifiers;
  return {
    numbers: numbers.split('.').map(BigInt),
    prerelease: pieces.map((piece) => (/^\d+$/.test(String(piece)) ? BigInt(piece) : piece)),
  };
}

/** Compares two versions of the same grammar. The result is negative when `a` is older. */
export function compareVersions(a: Version, b: Version): number {
  const order = compareNumbers(a, b, Math.max(a.numbers.length, b.numbers.length));
  if (order !== 0) return order;
  if (a.prerelease.length === 0 || b.prerelease.length === 0) return b.prerelease.length - a.prerelease.length;
  for (const [at, piece] of a.prerelease.entries()) {
    const other = b.prerelease[at];
    if (other === undefined) break;
    if (typeof piece !== typeof other) return typeof piece === 'bigint' ? -1 : 1;
    if (piece !== other) return piece < other ? -1 : 1;
  }
  return a.prerelease.length - b.prerelease.length;
}

/** Compares the first `count` numbers alone. */
export function compareNumbers(a: Version, b: Version, count: number): number {
  for (let at = 0; at < count; at++) {
    const difference = (a.numbers[at] ?? 0n) - (b.numbers[at] ?? 0n);
    if (difference !== 0n) return difference < 0n ? -1 : 1;
  }
  return 0;
}

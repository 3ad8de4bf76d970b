import * as fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { keepNewest, sortByVersion } from '../../../mirror/versions/newest.ts';
import { parseRange } from '../../../mirror/versions/range.ts';
import { compareVersions, parseVersion } from '../../../mirror/versions/version.ts';

const GRAMMARS = ['regclient', 'blang', 'masterminds'] as const;

test.each([
  ['regclient', '>=1.0.0 <2.0.0', '1 v1.10 1.5.0-alpine 2.0.0-rc1 1.2.3.4', '0.9 2 latest 1.0.0-rc1 1.x'],
  ['regclient', '^1.2', '1.2.0 1.99', '1.1.9 2'],
  ['regclient', '^0.2.3', '0.2.9', '0.3.0'],
  ['regclient', '^0', '0.0.0', '0.0.1'],
  ['regclient', '~1', '1.0.9', '1.1.0'],
  ['regclient', '1.2', '1.2.0 v1.2+build', '1.2.1'],
  ['regclient', '>20240101120000000001', '20240101120000000002', '20240101120000000001'],
  ['blang', '>=1.33.0 <=1.36.0', '1.33 v1.36.0 1.36.0-musl', '1.33.0-musl 1.34-musl 1.34.0.1 1.36.1'],
  ['blang', '< 1.0.0 || >= 2.0.0 !2.1.0', '0.9 2.0.1', '1.5.0 2.1'],
  ['blang', '1.2.x', '1.2.0 1.2.9 1.3.0-rc1', '1.3.0 1.1.9'],
  ['blang', '>1.x', '2.0.0', '1.9.9'],
  ['blang', '<=1.x.x !=1.2.x', '1.9.9 1.1.0', '2.0.0 1.2.5'],
  ['masterminds', '>= 1.2, < 2', 'v1.2.0 1.9', '2.0.0 1.5.0-rc1 1.1'],
  ['masterminds', '>=1.2.0-0', '1.2.0-rc1 1.3-alpine 2', '1.1.0'],
  ['masterminds', '>1.2', '1.3.0', '1.2.9'],
  ['masterminds', '<=1.2', '1.2.9', '1.3.0'],
  ['masterminds', '1.2 - 1.4 || ~3', '1.2.0 1.4.7 3.9', '1.5.0 4'],
  ['masterminds', '~>1.2.3', '1.2.9', '1.2.2 1.3.0'],
  ['masterminds', '^0.2.3 || ^0.0.3 || ^4.x', '0.2.9 0.0.3 4.5', '0.3.0 0.0.4 5'],
  ['masterminds', '* !=1.x', '0.1 2', '1.4 latest 2.0.0-rc1'],
] as const)('%s: %s takes %s', (grammar, range, taken, left) => {
  const tags = `${taken} ${left}`.split(' ');
  expect(tags.filter(parseRange(grammar, range))).toEqual(taken.split(' '));
});

test.each([
  ['regclient', ['', '>= 1', '1 || 2', '!=1', '>1,<2', '1.x']],
  ['blang', ['', '>=1.2', '>=v1.2.0', '^1.2.0', '~1.2.0', '1.0.0 ||', 'x']],
  ['masterminds', ['', 'latest', '1.2.3.4', '>', '==1', '1 -']],
] as const)('%s refuses ranges outside its grammar', (grammar, ranges) => {
  for (const range of ranges) {
    expect(() => parseRange(grammar, range)).toThrow(`${JSON.stringify(range)} is not a version range`);
  }
});

test.each([
  ['regclient', '1.0.0-1 1.0.0-rc 1.0.0-rc2 1.0.0-rc2.1 1.0.0-rc10 1.0.0 1.0.0.1 1.9 1.10'],
  ['blang', '1.0.0-2 1.0.0-10 1.0.0-rc 1.0.0-rc.1 1.0.0-rc10 1.0.0-rc2 1.0.0 1.9 1.10'],
] as const)('%s sorts %s', (grammar, sorted) => {
  expect(sortByVersion(grammar, ['latest', ...sorted.split(' ').reverse()])).toEqual(sorted.split(' '));
});

test('the newest versions are kept, with every tag that is no version', () => {
  expect(keepNewest(['1.10', '1.8', '1.9', 'glibc'], 2)).toEqual(['1.10', '1.9', 'glibc']);
  expect(keepNewest(['c', 'a', 'b'], 2)).toEqual(['c', 'b']);
  expect(keepNewest(['1', '2'], 0)).toEqual(['1', '2']);
  expect(keepNewest(['1', '2'], 5)).toEqual(['1', '2']);
});

describe.each(GRAMMARS)('%s', (grammar) => {
  const version = fc
    .stringMatching(/^[01]\.[01]\.[01](-[a1]{1,2}(\.[b2])?)?$/)
    .map((tag) => parseVersion(grammar, tag)!);

  test('orders versions totally', async () => {
    await fc.assert(
      fc.property(version, version, version, (x, y, z) => {
        const [a, b, c] = [x, y, z].sort(compareVersions);
        expect(Math.sign(compareVersions(a, b)) + Math.sign(compareVersions(b, a))).toBe(0);
        expect(compareVersions(a, c)).toBeLessThanOrEqual(0);
      }),
    );
  });

  test('refuses any range, or tests any tag with it', async () => {
    const text = fc.string({ unit: fc.constantFrom(...'0 1 . . x * v - + , || > = < ! ^ ~'.split(' '), ' ') });
    await fc.assert(
      fc.property(text, text, (range, tag) => {
        try {
          return typeof parseRange(grammar, range)(tag) === 'boolean';
        } catch (error) {
          return error instanceof SyntaxError && error.message.includes('is not a version range');
        }
      }),
      { numRuns: 2000 },
    );
  });
});

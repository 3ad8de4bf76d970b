import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { anchored, compileRegexp, quoteRegexp } from '../../../lib/go/regexp.ts';

test.each([
  ['(?i)ALPINE', '3-alpine', true],
  ['\\Av[[:digit:]]+\\z', 'v12', true],
  ['\\Q1.2\\E', '1x2', false],
  ['1\\.2', 'v1.25', true],
  [anchored('1\\.2'), '1.25', false],
  [anchored('a|b'), 'a-and-more', true],
  [anchored('a|b'), 'b-and-more', false],
])('%s on %s is %s', (pattern, text, expected) => {
  expect(compileRegexp(pattern).test(text)).toBe(expected);
});

test('testWhole applies to every alternative', () => {
  expect(['a', 'ab', 'abc'].map((text) => compileRegexp('a|ab').testWhole(text))).toEqual([true, true, false]);
});

test('find gives numbered and named groups', () => {
  const match = compileRegexp('v(?P<major>\\d+)(-rc)?').find('app-v12');
  expect(match?.groups).toEqual(['v12', '12', '']);
  expect(match?.named.get('major')).toBe('12');
  expect(compileRegexp('x').find('y')).toBeUndefined();
});

test.each([
  ['a(x*)b', '-ab-axxb-', '$1', '--xx-'],
  ['a(x*)b', '-ab-axxb-', '$1W', '---'],
  ['a(x*)b', '-ab-axxb-', '${1}W', '-W-xxW-'],
  ['(?P<n>b)', 'abc', '[$n ${n} $0 $2 $01 $constructor]', 'a[b b b   ]c'],
  ['b', 'abc', '$$1 $ ${ ${} $& \\1', 'a$1 $ ${ ${} $& \\1c'],
  ['a*', 'baaac', 'X', 'XbXcX'],
  ['(.*)', 'name', 'mirror/$1', 'mirror/name'],
  ['', 'a😀', '-', '-a-😀-'],
])('replacing %s in %s with %s', (pattern, text, replacement, expected) => {
  expect(compileRegexp(pattern).replaceAll(text, replacement)).toBe(expected);
});

test.each([
  ['(a', 'missing closing )'],
  ['*', 'missing argument to repetition'],
  ['(?=a)', 'unsupported Perl syntax'],
])('%s is refused with its cause', (pattern, cause) => {
  expect(() => compileRegexp(pattern)).toThrow(`${JSON.stringify(pattern)} is not a Go regular expression`);
  expect(() => compileRegexp(pattern)).toThrow(cause);
});

test('a pattern that would backtrack for ever finishes', () => {
  expect(compileRegexp('^(a+)+$').test(`${'a'.repeat(5000)}b`)).toBe(false);
});

test('a quoted text matches itself', async () => {
  await fc.assert(fc.property(fc.string(), (text) => compileRegexp(quoteRegexp(text)).testWhole(text)));
});

test('any pattern is refused, or replaces its matches with themselves', async () => {
  const pattern = fc.string({ unit: fc.constantFrom(...'ab()[]{}|*+?^$.\\,1'.split('')) });
  await fc.assert(
    fc.property(pattern, fc.string({ unit: fc.constantFrom(...'ab1'.split('')) }), (source, text) => {
      let regexp: ReturnType<typeof compileRegexp>;
      try {
        regexp = compileRegexp(source);
      } catch (error) {
        return error instanceof SyntaxError;
      }
      return regexp.replaceAll(text, '$0') === text;
    }),
    { numRuns: 500 },
  );
});

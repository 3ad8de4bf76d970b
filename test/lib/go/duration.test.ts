import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseDuration } from '../../../lib/go/duration.ts';

test.each([
  ['0', 0],
  ['1h15m', 4_500_000],
  ['1.5s', 1500],
  ['.5m', 30_000],
  ['-2ms', -2],
  ['+1000µs', 1],
])('%s is %d ms', (text, expected) => {
  expect(parseDuration(text)).toBe(expected);
});

test.each(['', '5', '1d', '1h 5m', 's', '--1s', '1e3s', '9999999h'])('%j is refused', (text) => {
  expect(() => parseDuration(text)).toThrow(`${JSON.stringify(text)} is not a duration`);
});

test('terms add up', async () => {
  await fc.assert(
    fc.property(fc.nat(999), fc.nat(999), fc.nat(999), (hours, minutes, seconds) => {
      expect(parseDuration(`${hours}h${minutes}m${seconds}s`)).toBe(((hours * 60 + minutes) * 60 + seconds) * 1000);
    }),
  );
});

test('any text is refused or gives a finite time', async () => {
  await fc.assert(
    fc.property(fc.string({ unit: fc.constantFrom(...'019.-+hmsnu'.split('')) }), (text) => {
      try {
        return Number.isFinite(parseDuration(text));
      } catch (error) {
        return error instanceof SyntaxError;
      }
    }),
  );
});

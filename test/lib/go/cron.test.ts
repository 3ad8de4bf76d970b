import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { parseSchedule } from '../../../lib/go/cron.ts';

const WEDNESDAY = new Date('2025-01-15T10:20:30.400Z');

test.each([
  ['* * * * *', '2025-01-15T10:21:00'],
  ['*/15 * * * *', '2025-01-15T10:30:00'],
  ['5/20 * * * *', '2025-01-15T10:25:00'],
  ['*/90 * * * *', '2025-01-15T11:00:00'],
  ['0 9-17/4 ? * MON-fri', '2025-01-15T13:00:00'],
  ['0 0 1 * fri', '2025-01-17T00:00:00'],
  ['0 0 */10 * 6', '2025-01-18T00:00:00'],
  ['0 0 29 feb *', '2028-02-29T00:00:00'],
  ['@hourly', '2025-01-15T11:00:00'],
  ['@midnight', '2025-01-16T00:00:00'],
  ['@weekly', '2025-01-19T00:00:00'],
  ['@every 1h30m', '2025-01-15T11:50:30'],
  ['@every 10ms', '2025-01-15T10:20:31'],
])('%s is next due at %s', (text, expected) => {
  expect(parseSchedule(`CRON_TZ=UTC ${text}`).next(WEDNESDAY)).toEqual(new Date(`${expected}Z`));
});

test('times are in the named zone, and otherwise local', () => {
  expect(parseSchedule('TZ=Asia/Tokyo 0 6 * * *').next(WEDNESDAY)).toEqual(new Date('2025-01-15T21:00:00Z'));
  expect(parseSchedule('0 6 * * *').next(WEDNESDAY).getHours()).toBe(6);
});

test.each([
  ['', 'write five fields'],
  ['0 0 * * * *', 'write five fields'],
  ['@reboot', 'write five fields'],
  ['60 * * * *', 'the minute is 0 to 59, not 60'],
  ['0 0 L * *', 'the day of the month is 1 to 31, not L'],
  ['0 0 * * 1#2', '"1#2" is not a value, range or step for the day of the week'],
  ['*/0 * * * *', '"*/0" is not a value'],
  ['0 5-2 * * *', 'runs backwards'],
  ['0 0 30 2 *', 'never comes'],
  ['@every 1d', 'is not a duration'],
  ['@every 0', 'above zero'],
  ['CRON_TZ=Mars/Olympus @daily', 'there is no time zone "Mars/Olympus"'],
])('%j is refused: %s', (text, cause) => {
  expect(() => parseSchedule(text)).toThrow(cause);
});

test('the next time is always later, also while the clocks change', async () => {
  const schedules = ['* * * * *', '*/20 * * * *', '30 1 * * *', '30 2 * * *'].map((text) =>
    parseSchedule(`CRON_TZ=America/New_York ${text}`),
  );
  const change = fc.constantFrom(Date.parse('2025-03-09T07:00Z'), Date.parse('2025-11-02T06:00Z'));
  await fc.assert(
    fc.property(fc.constantFrom(...schedules), change, fc.integer({ min: -5400, max: 5400 }), (schedule, at, shift) => {
      const after = new Date(at + shift * 1000);
      return schedule.next(after) > after;
    }),
  );
});

test('any five fields are refused or give a later time', async () => {
  const field = fc.oneof(
    fc.constant('*'),
    fc.string({ unit: fc.constantFrom(...'0123*/-,?'.split('')), minLength: 1, maxLength: 3 }),
  );
  await fc.assert(
    fc.property(fc.array(field, { minLength: 5, maxLength: 5 }), (fields) => {
      try {
        return parseSchedule(fields.join(' ')).next(WEDNESDAY) > WEDNESDAY;
      } catch (error) {
        return error instanceof SyntaxError;
      }
    }),
    { numRuns: 500 },
  );
});

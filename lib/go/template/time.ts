import { asInteger, asText, exact, NamedNumber, type TemplateRecord } from './value.ts';

const MONTHS = 'January February March April May June July August September October November December'.split(' ');
const WEEKDAYS = 'Sunday Monday Tuesday Wednesday Thursday Friday Saturday'.split(' ');
const MINUTE = 60_000;
const DAY = 24 * 60 * MINUTE;

/** The elements of Go's reference time, longest first. */
const ELEMENT =
  /(January|Jan(?![a-z])|Monday|Mon(?![a-z])|MST|2006|002|0[1-6]|__2|_2(?!006)|15|[1-5]|PM|pm|[Z-]07(?::?00)?|[.,](?:0+|9+)(?!\d))/;

const pad = (value: number, width = 2): string => String(value).padStart(width, '0');
const yearDay = (clock: Date): number => Math.floor((clock.getTime() - Date.UTC(clock.getUTCFullYear(), 0)) / DAY) + 1;
const monthName = (clock: Date): string => MONTHS[clock.getUTCMonth()] ?? '';
const weekdayName = (clock: Date): string => WEEKDAYS[clock.getUTCDay()] ?? '';

/** A formatter for each element. It takes a date whose UTC fields hold the local time. */
const WRITERS: Readonly<Record<string, (clock: Date) => string | number>> = {
  January: monthName,
  Jan: (clock) => monthName(clock).slice(0, 3),
  Monday: weekdayName,
  Mon: (clock) => weekdayName(clock).slice(0, 3),
  '2006': (clock) => pad(clock.getUTCFullYear(), 4),
  '06': (clock) => pad(clock.getUTCFullYear() % 100),
  '002': (clock) => pad(yearDay(clock), 3),
  '1': (clock) => clock.getUTCMonth() + 1,
  '2': (clock) => clock.getUTCDate(),
  __2: (clock) => String(yearDay(clock)).padStart(3),
  _2: (clock) => String(clock.getUTCDate()).padStart(2),
  '15': (clock) => pad(clock.getUTCHours()),
  '3': (clock) => clock.getUTCHours() % 12 || 12,
  '4': (clock) => clock.getUTCMinutes(),
  '5': (clock) => clock.getUTCSeconds(),
  PM: (clock) => (clock.getUTCHours() < 12 ? 'AM' : 'PM'),
  pm: (clock) => (clock.getUTCHours() < 12 ? 'am' : 'pm'),
};

/** Go's `time.Time`, for templates. `offset` is in minutes east of UTC. */
export function goTime(time: Date, offset = -time.getTimezoneOffset()): TemplateRecord {
  const clock = new Date(time.getTime() + offset * MINUTE);
  const format = (layout: string): string =>
    layout.replace(new RegExp(ELEMENT, 'g'), (element) => writeElement(element, clock, offset));
  return {
    Format: exact((layout) => format(asText(layout))),
    String: exact(() => format('2006-01-02 15:04:05.999999999 -0700 MST')),
    Year: exact(() => clock.getUTCFullYear()),
    Month: exact(() => new NamedNumber(clock.getUTCMonth() + 1, monthName(clock))),
    Day: exact(() => clock.getUTCDate()),
    YearDay: exact(() => yearDay(clock)),
    Weekday: exact(() => new NamedNumber(clock.getUTCDay(), weekdayName(clock))),
    Hour: exact(() => clock.getUTCHours()),
    Minute: exact(() => clock.getUTCMinutes()),
    Second: exact(() => clock.getUTCSeconds()),
    Unix: exact(() => Math.floor(time.getTime() / 1000)),
    UnixMilli: exact(() => time.getTime()),
    UTC: exact(() => goTime(time, 0)),
    Local: exact(() => goTime(time)),
    AddDate: exact((years, months, days) => {
      const moved = new Date(clock);
      moved.setUTCFullYear(
        clock.getUTCFullYear() + asInteger(years),
        clock.getUTCMonth() + asInteger(months),
        clock.getUTCDate() + asInteger(days),
      );
      if (Number.isNaN(moved.getTime())) throw new RangeError('goes beyond the calendar');
      return goTime(new Date(moved.getTime() - offset * MINUTE), offset);
    }),
  };
}

function writeElement(element: string, clock: Date, offset: number): string {
  const writer = WRITERS[element];
  if (writer) return String(writer(clock));
  if (element.startsWith('0')) return writeElement(element.slice(1), clock, offset).padStart(2, '0');
  if (/^[.,]/.test(element)) {
    const digits = pad(clock.getUTCMilliseconds(), 3)
      .padEnd(9, '0')
      .slice(0, element.length - 1);
    const fraction = element.charAt(0) + digits;
    return element.endsWith('9') ? fraction.replace(/[.,]?0*$/, '') : fraction;
  }
  if (offset === 0 && element === 'MST') return 'UTC';
  if (offset === 0 && element.startsWith('Z')) return 'Z';
  const hours = (offset < 0 ? '-' : '+') + pad(Math.floor(Math.abs(offset) / 60));
  return element.endsWith('07') ? hours : hours + (element.includes(':') ? ':' : '') + pad(Math.abs(offset) % 60);
}

const ZONE = /Z|[+-]\d\d(?::?\d\d)?/y;
type Part = 'year' | 'month' | 'day' | 'hour' | 'minute' | 'second';
const READERS = new Map<string, Part>([
  ['2006', 'year'],
  ['01', 'month'],
  ['02', 'day'],
  ['15', 'hour'],
  ['04', 'minute'],
  ['05', 'second'],
]);

/** Go's `time.Parse`, for layouts of fixed-width numbers and a numeric zone, such as RFC 3339. */
export function parseGoTime(layout: string, text: string): TemplateRecord {
  const parts = { year: '0000', month: '01', day: '01', hour: '00', minute: '00', second: '00' };
  let offset = 0;
  let position = 0;
  for (const [at, piece] of layout.split(ELEMENT).entries()) {
    const part = READERS.get(piece);
    let read = piece;
    if (part) {
      read = parts[part] = text.slice(position, position + piece.length);
    } else if (/^[Z-]07/.test(piece)) {
      ZONE.lastIndex = position;
      read = ZONE.exec(text)?.[0] ?? 'Z';
      offset = minutesOf(read);
    } else if (at % 2 === 1) {
      throw new TypeError(`does not support the layout element ${piece}`);
    }
    position = text.startsWith(read, position) ? position + read.length : Number.NaN;
  }
  const iso = `${parts.year}-${parts.month}-${parts.day}T${parts.hour}:${parts.minute}:${parts.second}.000Z`;
  const clock = new Date(iso);
  if (position !== text.length || clock.toJSON() !== iso)
    throw new RangeError('was given a time that does not fit its layout');
  return goTime(new Date(clock.getTime() - offset * MINUTE), offset);
}

function minutesOf(zone: string): number {
  const minutes = Number(zone.slice(1, 3)) * 60 + Number(zone.slice(3).replace(':', ''));
  return zone.startsWith('-') ? -minutes : minutes;
}

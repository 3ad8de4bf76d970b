import { asInteger, asText, kindOf, show, type TemplateValue } from './value.ts';

const DIRECTIVE = /%([-+0]*)([1-9]\d?)?(?:\.(\d{1,3}))?(.?)/gs;
const BASES = new Map(Object.entries({ d: 10, x: 16, X: 16, o: 8, b: 2 }));

/** Go's `Sprintf` for strings, whole numbers and booleans. Where Go would print `%!d(...)`, this throws. */
export function printf(format: TemplateValue, ...values: TemplateValue[]): string {
  let used = 0;
  const text = asText(format).replace(
    DIRECTIVE,
    (directive, flags: string, width = '0', precision: string | undefined, verb: string) => {
      if (verb === '%') return '%';
      if (!/[vsqtdxXob]/.test(verb)) throw new TypeError(`does not support ${directive}`);
      if (used === values.length) throw new TypeError(`has no value for ${directive}`);
      const value = values[used++];
      const numeric = BASES.has(verb) ? typeof value !== 'string' : verb === 'v' && Number.isInteger(value);
      const [sign, body] = numeric
        ? integer(asInteger(value), verb, flags, precision)
        : ['', word(value, verb, precision)];
      if (flags.includes('-')) return (sign + body).padEnd(Number(width));
      const zeroes = flags.includes('0') && !(numeric && precision);
      return zeroes ? sign + body.padStart(Number(width) - sign.length, '0') : (sign + body).padStart(Number(width));
    },
  );
  if (used < values.length) throw new TypeError(`has ${values.length} values, but its format takes ${used}`);
  return text;
}

function integer(value: number, verb: string, flags: string, precision = '0'): [sign: string, digits: string] {
  const digits = Math.abs(value).toString(BASES.get(verb)).padStart(Number(precision), '0');
  const plus = flags.includes('+') && verb !== 'v' ? '+' : '';
  return [value < 0 ? '-' : plus, verb === 'X' ? digits.toUpperCase() : digits];
}

function word(value: TemplateValue, verb: string, precision: string | undefined): string {
  const fits = typeof value === 'boolean' ? 'tv' : typeof value === 'number' ? 'v' : 'vsqxX';
  if (!fits.includes(verb)) throw new TypeError(`cannot print ${kindOf(value)} with %${verb}`);
  const text = show(value).slice(0, precision === undefined ? undefined : Number(precision));
  if (verb === 'q') return JSON.stringify(text);
  if (verb === 'x') return Buffer.from(text).toString('hex');
  return verb === 'X' ? Buffer.from(text).toString('hex').toUpperCase() : text;
}

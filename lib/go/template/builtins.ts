import { printf } from './printf.ts';
import {
  asInteger,
  asText,
  exact,
  isList,
  isRecord,
  isTrue,
  kindOf,
  show,
  type TemplateFunctions,
  type TemplateValue,
  unnamed,
} from './value.ts';

/** Go's built-in functions, except `and` and `or`, which run.ts evaluates lazily. */
export const BUILTINS: TemplateFunctions = {
  not: exact((value) => !isTrue(value)),
  len: exact(length),
  index(value, ...keys) {
    if (keys.length === 0) throw new TypeError('wants at least 2 arguments');
    return keys.reduce(element, value);
  },
  slice,
  eq(value, ...others) {
    if (others.length === 0) throw new TypeError('wants at least 2 arguments');
    return others.some((other) => compare(value, other) === 0);
  },
  ne: exact((a, b) => compare(a, b) !== 0),
  lt: exact((a, b) => compare(a, b) < 0),
  le: exact((a, b) => compare(a, b) <= 0),
  gt: exact((a, b) => compare(a, b) > 0),
  ge: exact((a, b) => compare(a, b) >= 0),
  print,
  printf,
  println: (...values) => `${values.map(show).join(' ')}\n`,
  urlquery: (...values) =>
    encodeURIComponent(print(...values))
      .replace(/[!'()*]/g, (mark) => `%${mark.charCodeAt(0).toString(16).toUpperCase()}`)
      .replaceAll('%20', '+'),
};

/** Go's `Sprint`, which puts a space between two values when neither is a string. */
function print(...values: TemplateValue[]): string {
  const spaced = (at: number): boolean =>
    at > 0 && typeof values[at] !== 'string' && typeof values[at - 1] !== 'string';
  return values.map((value, at) => (spaced(at) ? ' ' : '') + show(value)).join('');
}

function length(value: TemplateValue): number {
  if (isList(value)) return value.length;
  return isRecord(value) ? Object.keys(value).length : Buffer.byteLength(asText(value));
}

function element(holder: TemplateValue, key: TemplateValue): TemplateValue {
  if (isRecord(holder)) {
    const field = Object.hasOwn(holder, asText(key)) ? holder[asText(key)] : '';
    return typeof field === 'function' ? '' : field;
  }
  if (!isList(holder)) throw new TypeError(`wants a list or a record, not ${kindOf(holder)}`);
  const at = asInteger(key);
  if (at < 0 || at >= holder.length) throw new RangeError(`${at} is outside a list of ${holder.length}`);
  return holder[at];
}

function slice(value: TemplateValue, ...bounds: TemplateValue[]): TemplateValue {
  const items = isList(value) ? value : Buffer.from(asText(value));
  const [start = 0, end = items.length] = bounds.map(asInteger);
  if (bounds.length > 2) throw new TypeError('wants at most a start and an end');
  if (start < 0 || start > end || end > items.length) {
    throw new RangeError(`${start} to ${end} is outside a length of ${items.length}`);
  }
  return isList(items) ? items.slice(start, end) : items.toString('utf8', start, end);
}

function compare(left: TemplateValue, right: TemplateValue): number {
  const [a, b] = [unnamed(left), unnamed(right)];
  if (typeof a === 'string' && typeof b === 'string') return Buffer.compare(Buffer.from(a), Buffer.from(b));
  if (typeof a === typeof b && (typeof a === 'number' || typeof a === 'boolean')) return Number(a) - Number(b);
  throw new TypeError(`cannot compare ${kindOf(a)} with ${kindOf(b)}`);
}

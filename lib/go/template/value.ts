/** What a template can hold. A record stands for a Go struct or map: only its own keys are fields, and functions are methods. */
export type TemplateValue =
  string | number | boolean | null | undefined | NamedNumber | readonly TemplateValue[] | TemplateRecord;

export interface TemplateRecord {
  readonly [field: string]: TemplateValue | TemplateFunction;
}

export type TemplateFunction = (...values: TemplateValue[]) => TemplateValue;
export type TemplateFunctions = Readonly<Record<string, TemplateFunction>>;

/** A template that cannot be read or run. The message gives the position, and never a value, which may be a secret. */
export class TemplateError extends Error {
  override readonly name = 'TemplateError';

  constructor(offset: number, reason: string, options?: ErrorOptions) {
    super(`template, at character ${offset + 1}: ${reason}`, options);
  }
}

/** The most characters in a template's output, or in any text made on the way. */
export const MAX_TEXT_LENGTH = 1 << 20;

/** A number that prints as a word, as a Go month does: `%d` gives 1 and `%v` gives January. */
export class NamedNumber {
  readonly value: number;
  readonly text: string;

  constructor(value: number, text: string) {
    this.value = value;
    this.text = text;
  }
}

export function isList(value: unknown): value is readonly TemplateValue[] {
  return Array.isArray(value);
}

export function isRecord(value: TemplateValue): value is TemplateRecord {
  return typeof value === 'object' && value !== null && !isList(value) && !(value instanceof NamedNumber);
}

export function unnamed(value: TemplateValue): TemplateValue {
  return value instanceof NamedNumber ? value.value : value;
}

/** Whether Go takes a value for true. Zero and empty values are false. */
export function isTrue(value: TemplateValue): boolean {
  if (isList(value)) return value.length > 0;
  return isRecord(value) ? Object.keys(value).length > 0 : Boolean(unnamed(value));
}

/** Formats a value as Go's `%v` does. */
export function show(value: TemplateValue): string {
  if (value === null || value === undefined) return '<nil>';
  if (value instanceof NamedNumber) return value.text;
  if (isList(value)) return `[${value.map(show).join(' ')}]`;
  if (!isRecord(value)) return String(value);
  if (typeof value.String === 'function') return show(value.String());
  const fields = Object.values(value).filter((field) => typeof field !== 'function');
  return `{${fields.map(show).join(' ')}}`;
}

export function kindOf(value: TemplateValue): string {
  if (value === null || value === undefined) return 'nil';
  if (isList(value)) return 'a list';
  return isRecord(value) ? 'a record' : `a ${typeof unnamed(value)}`;
}

export function asText(value: TemplateValue): string {
  if (typeof value !== 'string') throw new TypeError(`wants a string, not ${kindOf(value)}`);
  return value;
}

export function asInteger(value: TemplateValue): number {
  const number = unnamed(value);
  if (typeof number !== 'number' || !Number.isInteger(number)) {
    throw new TypeError(`wants a whole number, not ${kindOf(value)}`);
  }
  return number;
}

/** Wraps a function so that it refuses any other number of arguments than it declares. */
export function exact(run: TemplateFunction): TemplateFunction {
  return (...values) => {
    if (values.length !== run.length) throw new TypeError(`wants ${run.length} arguments, not ${values.length}`);
    return run(...values);
  };
}

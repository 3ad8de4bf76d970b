import { invisibleIn } from '../../lib/base/text.ts';
import { type DataFile, type DataSubtree, describeFault, type KeyPath } from '../../lib/config/input.ts';
import { isMisspelt, unknownKey } from '../../lib/config/spelling.ts';
import type { Locate } from '../model.ts';

/**
 * Reports something that a file's own tool passes over. It is `harmful` if a run would then not do what the file says,
 * which Larder's own commands refuse.
 */
export type Warn = (message: string, harmful?: boolean) => void;
export type Reader<T> = (field: Field) => T;
/** A reader for each key of `T`. */
export type Readers<T> = { readonly [Key in keyof T]-?: Reader<T[Key]> };

/** The booleans of YAML 1.1, which go-yaml accepts for a field of type bool. */
const TRUE = /^(?:true|yes|y|on)$/i;
const FALSE = /^(?:false|no|n|off)$/i;
/** The keys that keep a run from writing. One that is out of place would let it overwrite a tag. */
const GUARDS = ['existing', 'backup', 'allow', 'deny', 'semverRange'];
/** The keys that choose what is copied. One that is out of place would let a run copy everything. */
const CHOICES = /^(?:tags|tagSets|tagList|keep|repos|platforms?|platformFilter|mediaTypes)$/i;
/** What users write for `existing`, after the flag `--immutable` or other tools. */
const GUESSES = ['immutable', 'overwrite'];

export function isMapping(value: unknown): value is Readonly<Record<string, unknown>> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** A value in a file, read as the type that it must have. Its errors name the file, the line and the key. */
export class Field {
  readonly value: unknown;
  readonly #data: DataSubtree;
  readonly #warn: Warn;
  readonly #path: KeyPath;

  /** Returns a file's root, and warns of each of the file's notices unless `isHandled` returns true for its path. */
  static root(data: DataFile, warn: Warn, isHandled?: (path: KeyPath) => boolean): Field {
    for (const { position, message, drops } of data.notices) {
      if (!position.path || !isHandled?.(position.path)) warn(describeFault(position, message), drops);
    }
    return new Field(data, warn);
  }

  constructor(data: DataSubtree, warn: Warn, path: KeyPath = [], value?: unknown) {
    this.value = path.length === 0 ? data.value : value;
    this.#data = data;
    this.#warn = warn;
    this.#path = path;
  }

  /** Whether the key was left out. A key with no value counts as left out. */
  get absent(): boolean {
    return this.value === undefined || this.value === null;
  }

  get at(): Locate {
    return (...keys) => describeFault(this.#data.place([...this.#path, ...keys]), '');
  }

  fail(cause: string): never {
    throw this.#data.error(this.#path, cause);
  }

  warn(cause: string, harmful?: boolean): void {
    this.#warn(describeFault(this.#data.place(this.#path), cause), harmful);
  }

  /** Reports that this field's key is none of `known`, unless it starts with `x-`. */
  unknown(key: string, known: readonly string[]): void {
    if (key.startsWith('x-')) return;
    if (isMisspelt(key, known)) this.warn(unknownKey(key, known), true);
    else if (isMisspelt(key, GUARDS) || CHOICES.test(key))
      this.warn('unknown key at this level; check its indentation', true);
    else if (isMisspelt(key, GUESSES)) this.warn('unknown key; "existing: fail" or "leave" protects a tag', true);
    else this.warn(unknownKey(key, known), false);
  }

  get(key: string): Field {
    const mapping = this.#mapping();
    return this.#child(key, Object.hasOwn(mapping, key) ? mapping[key] : undefined);
  }

  entries(): [string, Field][] {
    return Object.entries(this.#mapping()).map(([key, value]) => [key, this.#child(key, value)]);
  }

  /** Returns every entry in the order written, including those whose key is repeated later. */
  entriesWithRepeats(): [string, Field][] {
    const entries = this.entries();
    const replaced = this.#data.replacedEntries(this.#path);
    if (replaced.length === 0) return entries;
    const line = ([, field]: [string, Field]): number => field.#data.place(field.#path).line ?? 0;
    const earlier = replaced.map(([key, data]): [string, Field] => [key, new Field(data, this.#warn)]);
    return [...earlier, ...entries].sort((a, b) => line(a) - line(b));
  }

  /** The items that are not null. */
  items(): Field[] {
    if (this.absent) return [];
    if (!Array.isArray(this.value)) this.fail('must be a list');
    return this.value.map((item: unknown, index) => this.#child(index, item)).filter((item) => !item.absent);
  }

  text(): string {
    if (this.absent) this.fail('is required');
    if (typeof this.value === 'boolean') return this.#data.written(this.#path) ?? String(this.value);
    if (typeof this.value === 'string') return this.value;
    return this.fail(
      isMapping(this.value) ? 'must be text; a value that starts with "{" needs quotes' : 'must be text',
    );
  }

  flag(): boolean {
    return TRUE.test(this.text()) || (FALSE.test(this.text()) ? false : this.fail('must be true or false'));
  }

  number(): number {
    // As in YAML 1.1, underscores group digits and a leading zero means octal.
    const digits = this.text()
      .trim()
      .replace(/(?<=\d)_/g, '')
      .replace(/^0(?=[0-7]+$)/, '0o');
    const number = digits === '' ? Number.NaN : Number(digits);
    return Number.isFinite(number) ? number : this.fail('must be a number');
  }

  integer(): number {
    const number = this.number();
    return Number.isSafeInteger(number) ? number : this.fail('must be a whole number');
  }

  /** Reads one of `words`, ignoring case. */
  oneOf<const Word extends string>(...words: Word[]): Word {
    const written = this.text().toLowerCase();
    return (
      words.find((word) => word === written) ??
      this.fail(`must be one of ${words.join(', ')}, not ${JSON.stringify(this.text())}`)
    );
  }

  /**
   * Reads the keys that have a value, each with its reader. An unknown key draws a warning unless it starts with `x-`.
   * `ignoreCase` matches keys as Go's encoding/json does.
   */
  record<T>(readers: Readers<T>, { ignoreCase = false } = {}): Partial<T> {
    const read: Partial<T> = {};
    for (const [name, field] of this.entries()) {
      const known = ignoreCase && Object.keys(readers).find((each) => each.toLowerCase() === name.toLowerCase());
      const key = (known || name) as keyof T;
      if (!Object.hasOwn(readers, key)) {
        field.unknown(name, Object.keys(readers));
        continue;
      }
      if (key in read) field.warn(`is another spelling of ${String(key)}, and replaces it`, true);
      const value = field.absent ? undefined : readers[key](field);
      if (value !== undefined) read[key] = value;
    }
    return read;
  }

  #mapping(): Readonly<Record<string, unknown>> {
    if (this.absent) return {};
    return isMapping(this.value) ? this.value : this.fail('must be a mapping of keys to values');
  }

  #child(step: string | number, value: unknown): Field {
    return new Field(this.#data, this.#warn, [...this.#path, step], value);
  }
}

export const text: Reader<string> = (field) => field.text();
export const flag: Reader<boolean> = (field) => field.flag();
export const integer: Reader<number> = (field) => field.integer();

/**
 * Reads a string, and warns of an invisible character in it. The warning does not quote the value, which may be a
 * secret.
 */
export const visibleText: Reader<string> = (field) => {
  const invisible = invisibleIn(field.text());
  if (invisible) field.warn(`holds ${invisible}`);
  return field.text();
};

/** Reads a list of names or patterns. One with an invisible character would match nothing. */
export const strings: Reader<string[]> = (field) => field.items().map(visibleText);

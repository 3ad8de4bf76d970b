import { type DataFile, describeFault, invisibleIn, type KeyPath } from '../../lib/service/input.ts';
import { unknownKey } from '../../lib/service/spelling.ts';
import type { Locate } from '../model.ts';

export type Reader<T> = (field: Field) => T;
/** A reader for each key of `T`. */
export type Readers<T> = { readonly [Key in keyof T]-?: Reader<T[Key]> };

const FLAGS = new Map(Object.entries({ true: true, yes: true, on: true, false: false, no: false, off: false }));

export function isMapping(value: unknown): value is Readonly<Record<string, unknown>> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

/** A value in a file, read as the type that it must have. Its errors name the file, the line and the key. */
export class Field {
  readonly value: unknown;
  readonly #data: DataFile;
  readonly #warn: (message: string) => void;
  readonly #path: KeyPath;

  constructor(data: DataFile, warn: (message: string) => void, path: KeyPath = [], value?: unknown) {
    this.value = path.length === 0 ? data.value : value;
    this.#data = data;
    this.#warn = warn;
    this.#path = path;
  }

  /** A key with no value counts as one that was left out. */
  get absent(): boolean {
    return this.value === undefined || this.value === null;
  }

  get at(): Locate {
    return (...keys) => describeFault(this.#data.place([...this.#path, ...keys]), '');
  }

  fail(cause: string): never {
    throw this.#data.error(this.#path, cause);
  }

  warn(cause: string): void {
    this.#warn(describeFault(this.#data.place(this.#path), cause));
  }

  get(key: string): Field {
    const mapping = this.#mapping();
    return this.#child(key, Object.hasOwn(mapping, key) ? mapping[key] : undefined);
  }

  entries(): [string, Field][] {
    return Object.entries(this.#mapping()).map(([key, value]) => [key, this.#child(key, value)]);
  }

  /** The items that are not null. */
  items(): Field[] {
    if (this.absent) return [];
    if (!Array.isArray(this.value)) this.fail('must be a list');
    return this.value.map((item: unknown, index) => this.#child(index, item)).filter((item) => !item.absent);
  }

  text(): string {
    if (this.absent) this.fail('is required');
    if (typeof this.value === 'boolean') return String(this.value);
    if (typeof this.value === 'string') return this.value;
    return this.fail(
      isMapping(this.value) ? 'must be text; a value that starts with "{" needs quotes' : 'must be text',
    );
  }

  flag(): boolean {
    return FLAGS.get(this.text().toLowerCase()) ?? this.fail('must be true or false');
  }

  number(): number {
    const number = this.text().trim() === '' ? Number.NaN : Number(this.text());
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

  /** The keys that have a value, each through its reader. Others draw a warning, unless they start with `x-`. */
  record<T>(readers: Readers<T>): Partial<T> {
    const read: Partial<T> = {};
    for (const [name, field] of this.entries()) {
      const key = name as keyof T;
      if (!Object.hasOwn(readers, key)) {
        if (!name.startsWith('x-')) field.warn(unknownKey(name, Object.keys(readers)));
        continue;
      }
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

/** Reads a list of names or patterns. It warns of an invisible character, which would make one match nothing. */
export const strings: Reader<string[]> = (field) =>
  field.items().map((item) => {
    const invisible = invisibleIn(item.text());
    if (invisible) item.warn(`holds ${invisible}`);
    return item.text();
  });

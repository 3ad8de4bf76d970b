import { isDeepStrictEqual } from 'node:util';

/** One of the two is undefined when the object was added or deleted. */
export type Listener<Value> = (key: string, now: Value | undefined, before: Value | undefined) => void;

export type Indexers<Value, Index extends string> = Readonly<Record<Index, (value: Value) => Iterable<string>>>;

const NONE: ReadonlySet<string> = new Set();

/** Values by key, with indexes. Listeners hear only of real changes. Values must not be changed in place. */
export class Store<Value, Index extends string = never> {
  readonly #values = new Map<string, Value>();
  readonly #indexes = new Map<
    string,
    { termsOf: (value: Value) => Iterable<string>; keys: Map<string, Set<string>> }
  >();
  readonly #listeners: Listener<Value>[] = [];

  constructor(indexers?: Indexers<Value, Index>) {
    for (const [name, termsOf] of Object.entries<(value: Value) => Iterable<string>>(indexers ?? {})) {
      this.#indexes.set(name, { termsOf, keys: new Map() });
    }
  }

  get size(): number {
    return this.#values.size;
  }

  get(key: string): Value | undefined {
    return this.#values.get(key);
  }

  keys(): MapIterator<string> {
    return this.#values.keys();
  }

  values(): MapIterator<Value> {
    return this.#values.values();
  }

  /** The keys of the values that an index files under `term`. */
  keysBy(index: Index, term: string): ReadonlySet<string> {
    return this.#indexes.get(index)?.keys.get(term) ?? NONE;
  }

  by(index: Index, term: string): Value[] {
    return Array.from(this.keysBy(index, term), (key) => this.#values.get(key) as Value);
  }

  /** Every term under which an index has a value. */
  indexValues(index: Index): string[] {
    return [...(this.#indexes.get(index)?.keys.keys() ?? [])];
  }

  /** Tells `listener` of the values already here, and then of every change. */
  subscribe(listener: Listener<Value>): void {
    this.#listeners.push(listener);
    for (const [key, value] of this.#values) listener(key, value, undefined);
  }

  /** Undefined deletes. */
  set(key: string, now: Value | undefined): void {
    const before = this.#values.get(key);
    if (isDeepStrictEqual(before, now)) return;
    if (now === undefined) this.#values.delete(key);
    else this.#values.set(key, now);

    for (const { termsOf, keys } of this.#indexes.values()) {
      for (const term of before === undefined ? [] : termsOf(before)) {
        if (keys.get(term)?.delete(key) && keys.get(term)?.size === 0) keys.delete(term);
      }
      for (const term of now === undefined ? [] : termsOf(now)) keys.set(term, (keys.get(term) ?? new Set()).add(key));
    }
    for (const listener of this.#listeners) listener(key, now, before);
  }
}

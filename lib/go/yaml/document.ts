import { YamlError } from './cursor.ts';
import { scalarText } from './scalar-text.ts';
import type { YamlNode, YamlTree } from './tree.ts';

export interface DataOptions {
  /** Returns numbers as the text that was written, so that an unquoted `1.10` is not `1.1`. */
  readonly numbersAsText?: boolean;
  /** Lets `<<` replace keys that were written before it, as go-yaml v2 and so kubectl do. */
  readonly mergeOverrides?: boolean;
  /** Says that the data will not be changed, so that equal short collections such as `{}` can be one object. */
  readonly readOnly?: boolean;
}

/** Keys and list indexes, from the root of a document. */
export type YamlPath = readonly (string | number)[];

/** A mapping's entry, or a sequence's item with no key. Either node may be an alias. */
export interface Member {
  readonly key?: YamlNode;
  readonly value: YamlNode;
}

/** A key that one mapping has twice. */
export interface RepeatedKey {
  readonly path: YamlPath;
  readonly earlier: Required<Member>;
  readonly later: Required<Member>;
}

const NUMBER = /^(?:[-+]?(?:\.\d+|\d+(?:\.\d*)?)(?:[eE][-+]?\d+)?|0x[\da-fA-F]+|0o[0-7]+)$/;
const CONSTANTS = new Map<string, unknown>([
  ...['', '~', 'null', 'Null', 'NULL'].map((text) => [text, null] as const),
  ...['true', 'True', 'TRUE'].map((text) => [text, true] as const),
  ...['false', 'False', 'FALSE'].map((text) => [text, false] as const),
]);
const TYPE_TAG = /^!!(?:int|float|bool|null)$/;

/** One document of a stream, as plain data and as nodes that know where they were written. */
export class YamlDocument {
  readonly tree: YamlTree;
  readonly root: YamlNode;
  readonly #options: DataOptions;
  readonly #sharedData = new Map<YamlNode | string, unknown>();
  readonly #anchoredMembers = new Map<YamlNode, Map<string, Member>>();
  /** The collections on the path that was last looked up. Lookups tend to come in the order of the document. */
  readonly #recent: { node: YamlNode; members: Map<string, Member> | YamlNode[] }[] = [];

  constructor(tree: YamlTree, root: YamlNode, options: DataOptions) {
    this.tree = tree;
    this.root = root;
    this.#options = options;
  }

  /** Plain data, in which the last of a repeated key counts and aliases share their anchor's value. Throws a `YamlError`. */
  data(written: YamlNode = this.root): unknown {
    const node = this.tree.resolve(written);
    const key = this.tree.aliases.has(node) ? node : this.#shortSource(node);
    if (key === undefined) return this.#convert(node);
    if (!this.#sharedData.has(key)) this.#sharedData.set(key, this.#convert(node));
    return this.#sharedData.get(key);
  }

  /** What is written at each step of `path`, for as many steps as exist. */
  membersAlong(path: YamlPath): Member[] {
    const found: Member[] = [];
    for (const [depth, step] of path.entries()) {
      const node = this.tree.resolve(found.at(-1)?.value ?? this.root);
      let recent = this.#recent[depth];
      if (recent?.node !== node) {
        recent = { node, members: this.tree.kind(node) === 'mapping' ? this.#members(node) : this.tree.children(node) };
        this.#recent[depth] = recent;
      }
      const member = Array.isArray(recent.members) ? recent.members[Number(step)] : recent.members.get(String(step));
      if (member === undefined) break;
      found.push(typeof member === 'number' ? { value: member } : member);
    }
    return found;
  }

  /** Every key that repeats an earlier one of its mapping. */
  *repeatedKeys(node: YamlNode = this.root, path: YamlPath = []): Generator<RepeatedKey> {
    if (this.tree.kind(node) === 'sequence') {
      for (const [index, item] of this.tree.children(node).entries()) yield* this.repeatedKeys(item, [...path, index]);
    } else if (this.tree.kind(node) === 'mapping') {
      const seen = new Map<string, Required<Member>>();
      const entries: [string, Required<Member>][] = [];
      this.#forEachEntry(node, (name, key, value) => entries.push([name, { key, value }]));
      for (const [name, later] of entries) {
        const earlier = seen.get(name);
        if (earlier && !this.#isMerge(name, later.key)) yield { path: [...path, name], earlier, later };
        seen.set(name, later);
        yield* this.repeatedKeys(later.value, [...path, name]);
      }
    }
  }

  /**
   * Returns the text of a tiny collection such as `{}`, as the key under which equal ones share an object. An object
   * for each would take 15 times the space of the text.
   */
  #shortSource(node: YamlNode): string | undefined {
    const { tree } = this;
    if (!this.#options.readOnly || !tree.isCollection(node) || tree.end(node) - tree.start(node) > 4) return undefined;
    return /^[[{][^*]*[\]}]$/.exec(tree.text.slice(tree.start(node), tree.end(node)))?.[0];
  }

  #convert(node: YamlNode): unknown {
    const kind = this.tree.kind(node);
    if (kind === 'sequence') {
      // The list of children is reused for their values, as a long list would otherwise be in memory twice.
      const items: unknown[] = this.tree.children(node);
      for (let index = 0; index < items.length; index++) items[index] = this.data(items[index] as YamlNode);
      return items;
    }
    if (kind !== 'mapping') return this.#scalar(node);
    const mapping: Record<string, unknown> = {};
    const set = (name: string, _key: YamlNode, node: YamlNode): void => {
      const value = this.data(node);
      if (name !== '__proto__') mapping[name] = value;
      else Object.defineProperty(mapping, name, { value, enumerable: true, writable: true, configurable: true });
    };
    this.#forEachMember(node, set, (name) => Object.hasOwn(mapping, name));
    return mapping;
  }

  #scalar(node: YamlNode): unknown {
    const text = scalarText(this.tree, node);
    const tag = this.tree.tags.get(node);
    if (tag === '!!binary') return Buffer.from(text, 'base64').toString();
    if (tag ? !TYPE_TAG.test(tag) : this.tree.kind(node) !== 'plain') return text;
    if (text.length <= 5 && CONSTANTS.has(text)) return CONSTANTS.get(text);
    return !this.#options.numbersAsText && NUMBER.test(text) ? Number(text) : text;
  }

  #members(node: YamlNode): Map<string, Member> {
    const known = this.#anchoredMembers.get(node);
    if (known) return known;
    const found = new Map<string, Member>();
    this.#forEachMember(
      node,
      (name, key, value) => found.set(name, { key, value }),
      (name) => found.has(name),
    );
    if (this.tree.aliases.has(node)) this.#anchoredMembers.set(node, found);
    return found;
  }

  /** Calls `set` for a mapping's own and merged entries, so that the last call for a name is the one that counts. */
  #forEachMember(
    node: YamlNode,
    set: (name: string, key: YamlNode, value: YamlNode) => void,
    isSet: (name: string) => boolean,
  ): void {
    const { tree } = this;
    const overrides = this.#options.mergeOverrides;
    this.#forEachEntry(node, (name, key, value) => {
      if (!this.#isMerge(name, key)) return set(name, key, value);
      const merged = tree.resolve(value);
      if (tree.start(merged) === tree.end(merged)) return;
      const sources = tree.kind(merged) === 'sequence' ? tree.children(merged) : [merged];
      // The first mapping of a list has precedence.
      for (const source of (overrides ? sources.reverse() : sources).map((item) => tree.resolve(item))) {
        if (tree.kind(source) !== 'mapping')
          throw new YamlError(tree.start(key), '"<<" needs a mapping, or a list of them');
        for (const [name, member] of this.#members(source)) {
          if (overrides || !isSet(name)) set(name, member.key ?? key, member.value);
        }
      }
    });
  }

  /** Skips entries whose key is a collection, which JSON cannot hold. */
  #forEachEntry(node: YamlNode, visit: (name: string, key: YamlNode, value: YamlNode) => void): void {
    const children = this.tree.children(node);
    for (let index = 0; index < children.length; index += 2) {
      const key = children[index] ?? 0;
      const scalar = this.tree.resolve(key);
      if (!this.tree.isCollection(scalar)) visit(scalarText(this.tree, scalar), key, children[index + 1] ?? 0);
    }
  }

  #isMerge(name: string, key: YamlNode): boolean {
    if (name !== '<<') return false;
    const tag = this.tree.tags.get(key);
    return tag ? tag === '!!merge' || tag === '!' : this.tree.kind(key) === 'plain';
  }
}

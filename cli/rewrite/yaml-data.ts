import { type Alias, type Document, isAlias, isMap, isScalar, type ParsedNode, type YAMLMap } from 'yaml';
import { at, type Finding, MAX_DEPTH } from '../../lib/rewrite/finder.ts';
import { YamlFault } from './yaml-stream.ts';

interface Anchored {
  readonly node: ParsedNode;
  readonly value: unknown;
  /** How many values it holds, and how deep, with its own aliases expanded. */
  readonly size: number;
  readonly height: number;
}

/**
 * A document as plain data that remembers where each value was written. The library's own conversion forgets that,
 * and searches the whole document for each alias.
 */
export class YamlData {
  readonly value: unknown;
  readonly #root: ParsedNode | null;
  readonly #anchors = new Map<string, Anchored>();
  readonly #targets = new Map<ParsedNode, ParsedNode>();
  readonly #aliases = new Map<ParsedNode, ParsedNode[]>();
  readonly #members = new Map<unknown, Map<string, ParsedNode | null>>();
  readonly #maxSize: number;
  #size = 0;
  #deepest = 0;

  constructor({ contents, range }: Document.Parsed) {
    // Real files may use one anchor thousands of times. A bomb multiplies, and passes any such limit at once.
    this.#maxSize = 100_000 + 20 * (range[2] - range[0]);
    this.#root = contents;
    this.value = this.#convert(contents, 0);
  }

  /** What is written at a path that exists. It may be an alias. */
  nodeAt(path: Finding['path']): ParsedNode | undefined {
    if (path.length === 0) return this.#root ?? undefined;
    return this.#members.get(at(this.value, path.slice(0, -1)))?.get(String(path.at(-1))) ?? undefined;
  }

  /** The anchored node that an alias stands for. */
  targetOf(node: ParsedNode): ParsedNode | undefined {
    return this.#targets.get(node);
  }

  aliasesOf(node: ParsedNode): readonly ParsedNode[] {
    return this.#aliases.get(node) ?? [];
  }

  #convert(node: ParsedNode | null, depth: number): unknown {
    if (!node) return null;
    if (isAlias(node)) return this.#follow(node, depth);
    const [sizeBefore, deepestBefore] = [this.#size++, this.#deepest];
    this.#deepest = depth;
    const value = this.#valueOf(node, depth);
    const { anchor } = node;
    if (anchor)
      this.#anchors.set(anchor, { node, value, size: this.#size - sizeBefore, height: this.#deepest - depth });
    this.#deepest = Math.max(this.#deepest, deepestBefore);
    return value;
  }

  #valueOf(node: Exclude<ParsedNode, Alias>, depth: number): unknown {
    if (isScalar(node)) return node.value;
    if (isMap(node)) return this.#mapping(node, depth);
    const list = node.items.map((item) => this.#convert(item, depth + 1));
    this.#members.set(list, new Map(node.items.map((item, index) => [String(index), item])));
    return list;
  }

  #follow(alias: Alias.Parsed, depth: number): unknown {
    const fail = (cause: string): never => {
      throw new YamlFault(alias.range[0], cause);
    };
    const target = this.#anchors.get(alias.source) ?? fail(`the alias *${alias.source} has no anchor before it`);
    this.#size += target.size;
    this.#deepest = Math.max(this.#deepest, depth + target.height);
    if (this.#size > this.#maxSize) fail(`aliases expand this document to more than ${this.#maxSize} values`);
    if (this.#deepest > MAX_DEPTH) fail(`aliases nest this document deeper than ${MAX_DEPTH} levels`);

    const siblings = this.#aliases.get(target.node) ?? [];
    siblings.push(alias);
    this.#aliases.set(target.node, siblings);
    this.#targets.set(alias, target.node);
    return target.value;
  }

  #mapping({ items }: YAMLMap.Parsed, depth: number): unknown {
    const mapping = Object.create(null) as Record<string, unknown>;
    const members = new Map<string, ParsedNode | null>();
    const merged: unknown[] = [];
    for (const pair of items) {
      const key = this.#convert(pair.key, depth + 1);
      const value = this.#convert(pair.value, depth + 1);
      if (isScalar(pair.key) && pair.key.type === 'PLAIN' && pair.key.source === '<<') {
        merged.push(...[value].flat());
      } else if (typeof key !== 'object') {
        const name = String(key as string);
        mapping[name] = value;
        members.set(name, pair.value);
      }
    }
    for (const source of merged) {
      for (const [name, node] of this.#members.get(source) ?? []) {
        if (members.has(name)) continue;
        mapping[name] = at(source, [name]);
        members.set(name, node);
      }
    }
    this.#members.set(mapping, members);
    return mapping;
  }
}

import type { Cursor } from './cursor.ts';
import { IN_FLOW, scanPlain, scanQuoted } from './scan-scalar.ts';
import { MAX_DEPTH, type YamlNode, type YamlTree } from './tree.ts';

/** The anchor and the tag that are written before a node. */
export interface Properties {
  anchor?: { readonly name: string; readonly offset: number };
  tag?: string;
}

/**
 * Matches an anchor's name as go-yaml reads it, or else, for a name that go-yaml would refuse, as the specification
 * does.
 */
const ANCHOR_NAME = /[\w-]+(?=[\s\x85?:,\]}%@`]|$)|[^\s,[\]{}]+/y;
const TAG = /!<[^\s>]*>|![^\s\x85{}]*(?=[\s\x85]|$)|![^\s,[\]{}]*/y;
const RESERVED = '@`%|>,]}&!';

/** Parses the nodes that indentation does not delimit: aliases, plain and quoted scalars, `[]` and `{}`. */
export class FlowParser {
  readonly #cursor: Cursor;
  readonly #tree: YamlTree;
  readonly #anchors = new Map<string, { node: YamlNode; offset: number }>();
  #depth = 0;
  hasAliases = false;

  constructor(cursor: Cursor, tree: YamlTree) {
    this.#cursor = cursor;
    this.#tree = tree;
  }

  /** Parses a node whose properties have been read. `parentIndent` is where a plain scalar's further lines stop. */
  node(parentIndent: number): YamlNode {
    const cursor = this.#cursor;
    const { char } = cursor;
    if (char === '"' || char === "'") return scanQuoted(cursor, this.#tree);
    if (char === '[' || char === '{') return this.#collection(char);
    if (char === '*') return this.#alias();
    if (RESERVED.includes(char) || cursor.atIndicator('-')) {
      cursor.fail(`"${char}" cannot start a value here; text that starts with it needs quotes`);
    }
    return scanPlain(cursor, this.#tree, parentIndent);
  }

  empty(offset = this.#cursor.offset): YamlNode {
    return this.#tree.add('plain', offset, offset);
  }

  /** Reads the anchor and the tag that stand at the cursor, on this line. */
  properties(): Properties | undefined {
    const cursor = this.#cursor;
    let properties: Properties | undefined;
    for (;;) {
      if (cursor.char === '&' && !properties?.anchor) {
        properties = { ...properties, anchor: { offset: cursor.offset, name: this.#anchorName() } };
      } else if (cursor.char === '!' && !properties?.tag) {
        properties = { ...properties, tag: cursor.take(TAG)?.replace(/^!<tag:yaml\.org,2002:(.*)>$/, '!!$1') };
      } else {
        return properties;
      }
      cursor.skipBlanks();
    }
  }

  /** Gives a finished node its properties. An alias can therefore never stand for a node that contains it. */
  attach(node: YamlNode, properties: Properties | undefined): YamlNode {
    if (!properties) return node;
    const { anchor, tag } = properties;
    if (this.#tree.kind(node) === 'alias') {
      this.#cursor.fail('an alias cannot have an anchor or a tag', this.#tree.start(node));
    }
    if (tag) this.#tree.tags.set(node, tag);
    if (anchor && anchor.offset > (this.#anchors.get(anchor.name)?.offset ?? -1)) {
      this.#anchors.set(anchor.name, { node, offset: anchor.offset });
    }
    return node;
  }

  /** Counts one more open collection, until `close` adds it to the tree. */
  open(): void {
    if (++this.#depth > MAX_DEPTH) this.#cursor.fail(`nesting is deeper than ${MAX_DEPTH} levels`);
  }

  close(kind: 'mapping' | 'sequence', start: number, first: YamlNode): YamlNode {
    this.#depth--;
    return this.#tree.add(kind, start, this.#cursor.offset, first);
  }

  #anchorName(): string {
    const cursor = this.#cursor;
    const { char } = cursor;
    cursor.offset++;
    return cursor.take(ANCHOR_NAME) ?? cursor.fail(`"${char}" needs a name; text that starts with it needs quotes`);
  }

  #alias(): YamlNode {
    const cursor = this.#cursor;
    const start = cursor.offset;
    const name = this.#anchorName();
    const target =
      this.#anchors.get(name)?.node ??
      cursor.fail(`the alias *${name} has no anchor before it; text that starts with "*" needs quotes`, start);
    const alias = this.#tree.add('alias', start, cursor.offset, target);
    const siblings = this.#tree.aliases.get(target);
    if (siblings) siblings.push(alias);
    else this.#tree.aliases.set(target, [alias]);
    this.hasAliases = true;
    return alias;
  }

  #collection(opening: '[' | '{'): YamlNode {
    const cursor = this.#cursor;
    const [start, first] = [cursor.offset, this.#tree.size];
    const closing = opening === '[' ? ']' : '}';
    this.open();
    cursor.offset++;
    for (let separated = true; ; ) {
      cursor.skipToToken();
      if (cursor.char === closing) break;
      if (cursor.atDocumentEnd) cursor.fail(`the "${opening}" on this line is never closed`, start);
      if (!separated || cursor.char === ',')
        cursor.fail(separated ? 'expected a value' : `expected "," or "${closing}"`);
      this.#entry(opening === '{');
      separated = cursor.char === ',';
      if (separated) cursor.offset++;
    }
    cursor.offset++;
    return this.close(opening === '[' ? 'sequence' : 'mapping', start, first);
  }

  /**
   * Parses one entry of a flow collection. In a sequence, `key: value` is a mapping of one entry. In a mapping, a key
   * needs no value.
   */
  #entry(inMapping: boolean): void {
    const cursor = this.#cursor;
    const start = cursor.offset;
    const first = this.#tree.size;
    const isExplicit = cursor.char === '?';
    if (isExplicit) cursor.offset++;
    this.#member();
    const hasValue = cursor.char === ':';
    if (!hasValue && !isExplicit && !inMapping) return;
    if (!inMapping) this.open();
    if (hasValue) {
      cursor.offset++;
      this.#member();
    } else {
      this.empty();
    }
    if (!inMapping) this.close('mapping', start, first);
  }

  /** Parses a key, value or item, which may be empty, and moves to the token after it. */
  #member(): void {
    const cursor = this.#cursor;
    let properties: Properties | undefined;
    cursor.skipToToken();
    for (let more = this.properties(); more; more = this.properties()) {
      properties = { ...properties, ...more };
      cursor.skipToToken();
    }
    const isEmpty = ',]}'.includes(cursor.char) || cursor.atIndicator(':') || cursor.atDocumentEnd;
    this.attach(isEmpty ? this.empty() : this.node(IN_FLOW), properties);
    cursor.skipToToken();
  }
}

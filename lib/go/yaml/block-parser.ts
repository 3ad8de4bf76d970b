import type { Cursor } from './cursor.ts';
import { FlowParser, type Properties } from './flow-parser.ts';
import { scanBlockScalar } from './scan-scalar.ts';
import { checkAliasExpansion, type YamlNode, type YamlTree } from './tree.ts';

/**
 * What precedes a node. After `- ` (`item`), a collection may start on the same line. After `key:` (`value`), a
 * sequence may have the key's own indentation. After an explicit key's `? ` or `: `, both are allowed.
 */
type Position = 'item' | 'value' | 'explicit';

const EXPECTED_ENTRY = 'expected "key: value", with a space after the colon';

/** Parses one document's block collections, which indentation delimits. */
export class BlockParser {
  readonly #cursor: Cursor;
  readonly #tree: YamlTree;
  readonly #flow: FlowParser;

  constructor(cursor: Cursor, tree: YamlTree) {
    this.#cursor = cursor;
    this.#tree = tree;
    this.#flow = new FlowParser(cursor, tree);
  }

  /** Parses the root node, and moves to the token after it. */
  document(): YamlNode {
    const root = this.#node(-1, 'item');
    if (this.#flow.hasAliases) checkAliasExpansion(this.#tree, root);
    this.#cursor.skipToToken();
    return root;
  }

  #node(parentIndent: number, position: Position): YamlNode {
    const cursor = this.#cursor;
    const flow = this.#flow;
    const before = cursor.offset;
    // An anchor or tag on a line of its own belongs to the whole node. On the line of a mapping's first key, it is the
    // key's.
    let outer: Properties | undefined;
    for (;;) {
      cursor.skipToToken();
      if (this.#isAbsent(parentIndent, position)) return flow.attach(flow.empty(before), outer);
      const start = cursor.offset;
      const mayOpen = cursor.isFirstOnLine || position !== 'value';
      const inner = flow.properties();
      if (inner && (cursor.atLineEnd || cursor.char === '#')) outer = { ...outer, ...inner };
      else return flow.attach(this.#content(parentIndent, start, mayOpen, inner), outer);
    }
  }

  #isAbsent(parentIndent: number, position: Position): boolean {
    const cursor = this.#cursor;
    if (cursor.atDocumentEnd) return true;
    if (!cursor.isFirstOnLine || cursor.indent > parentIndent) return false;
    if (cursor.indent < parentIndent) return true;
    // go-yaml also takes the header of a block scalar at its parent's indentation.
    return !(cursor.char === '|' || cursor.char === '>' || (position !== 'item' && cursor.atIndicator('-')));
  }

  /**
   * Parses a node's content. `start` is the offset of `properties`, and `mayOpen` says whether a block collection can
   * begin there.
   */
  #content(parentIndent: number, start: number, mayOpen: boolean, properties: Properties | undefined): YamlNode {
    const cursor = this.#cursor;
    const flow = this.#flow;
    const { lineStart } = cursor;
    const first = this.#tree.size;
    const hasTab = start === cursor.contentStart && start - lineStart > cursor.indent;
    if (cursor.char === '|' || cursor.char === '>') {
      return flow.attach(scanBlockScalar(cursor, this.#tree, parentIndent), properties);
    }
    const indicator = mayOpen && !properties && (cursor.atIndicator('-') || cursor.atIndicator('?')) && cursor.char;
    if (!indicator) {
      const node = flow.attach(flow.node(parentIndent), properties);
      if (!this.#atImplicitColon(start)) return node;
      if (!mayOpen) cursor.fail('a value that holds ": " needs quotes, and a nested key needs a line of its own');
    }
    if (hasTab) cursor.fail('indent with spaces, not with tabs', start);
    return indicator === '-' ? this.#sequence(parentIndent) : this.#mapping(start, start - lineStart, first);
  }

  /** Whether a colon makes a key of the node that began at `start`. Such a key must fit on one line. */
  #atImplicitColon(start: number): boolean {
    const cursor = this.#cursor;
    cursor.skipBlanks();
    if (!cursor.atIndicator(':')) return false;
    if (cursor.lineStart <= start) return true;
    if (cursor.isFirstOnLine) return false;
    return cursor.fail(`${EXPECTED_ENTRY}, or less indentation on the lines that follow`, start);
  }

  #sequence(parentIndent: number): YamlNode {
    const cursor = this.#cursor;
    const { offset: start, column: indent } = cursor;
    const first = this.#tree.size;
    this.#flow.open();
    do {
      cursor.offset++;
      this.#node(indent, 'item');
    } while (this.#continues(indent) && this.#atItem(indent === parentIndent));
    return this.#flow.close('sequence', start, first);
  }

  /** Whether the cursor is at another item of a sequence. A sequence at its key's indentation ends at the next key. */
  #atItem(atKeyIndent: boolean): boolean {
    const cursor = this.#cursor;
    if (cursor.atIndicator('-')) return true;
    return atKeyIndent ? false : cursor.fail('expected "- " and an item, or less indentation');
  }

  /** Parses a block mapping. Its first key has already been parsed, unless the mapping starts with `? `. */
  #mapping(start: number, indent: number, first: YamlNode): YamlNode {
    const cursor = this.#cursor;
    this.#flow.open();
    let hasKey = this.#tree.size > first;
    do {
      if (!hasKey && cursor.atIndicator('?')) {
        this.#explicitEntry(indent);
      } else {
        if (!hasKey) this.#implicitKey(indent);
        cursor.offset++;
        this.#node(indent, 'value');
      }
      hasKey = false;
    } while (this.#continues(indent));
    return this.#flow.close('mapping', start, first);
  }

  #implicitKey(indent: number): void {
    const cursor = this.#cursor;
    const start = cursor.offset;
    const properties = this.#flow.properties();
    if (cursor.atLineEnd || cursor.char === '#' || cursor.atIndicator('-')) cursor.fail(EXPECTED_ENTRY, start);
    this.#flow.attach(this.#flow.node(indent), properties);
    if (!this.#atImplicitColon(start)) cursor.fail(EXPECTED_ENTRY, start);
  }

  #explicitEntry(indent: number): void {
    const cursor = this.#cursor;
    cursor.offset++;
    this.#node(indent, 'explicit');
    if (this.#continues(indent) && cursor.atIndicator(':')) {
      cursor.offset++;
      this.#node(indent, 'explicit');
    } else {
      this.#flow.empty();
    }
  }

  /** Moves to the next token, and returns whether it belongs to the collection that is at `indent`. */
  #continues(indent: number): boolean {
    const cursor = this.#cursor;
    cursor.skipToToken();
    if (cursor.atDocumentEnd) return false;
    // go-yaml goes by the column alone, even where a value of several lines has ended earlier on this line.
    if (cursor.column < indent && !cursor.isFirstOnLine) return false;
    if (!cursor.isFirstOnLine) cursor.fail(`unexpected "${cursor.char}" after a complete value`);
    if (cursor.column > cursor.indent) cursor.fail('indent with spaces, not with tabs');
    if (cursor.indent > indent) cursor.fail('the indentation of this line matches none of the lines above it');
    return cursor.indent === indent;
  }
}

/** Finds where each style of scalar ends. scalar-text.ts decodes it, when a caller asks for its value. */
import { type Cursor, isBlank, isBreak } from './cursor.ts';
import type { YamlNode, YamlTree } from './tree.ts';

const [HASH, COMMA, COLON, BACKSLASH] = [0x23, 0x2c, 0x3a, 0x5c];
const ESCAPE = /\\(?:[0abtnvfre \t"'/\\N_LP]|x[\da-fA-F]{2}|u[\da-fA-F]{4}|U00(?:0[\da-fA-F]|10)[\da-fA-F]{4})/y;
const BLOCK_HEADER = /[|>](?:[+-][1-9]?|[1-9][+-]?)?/y;

/** The indentation that the lines of a scalar inside `[]` or `{}` must exceed. go-yaml asks for none. */
export const IN_FLOW = -2;

/** Scans a plain scalar, which continues on lines that are indented by more than `parentIndent`. */
export function scanPlain(cursor: Cursor, tree: YamlTree, parentIndent: number): YamlNode {
  const start = cursor.offset;
  let end = start;
  for (;;) {
    const lineContent = cursor.offset;
    const lineEnd = scanPlainLine(cursor, parentIndent === IN_FLOW);
    if (lineEnd > lineContent) end = lineEnd;
    if (!cursor.atLineEnd) break;
    while (isBreak(cursor.text.charCodeAt(cursor.offset))) cursor.nextLine();
    if (cursor.indent <= parentIndent || cursor.char === '#' || cursor.atDocumentEnd) break;
  }
  return tree.add('plain', start, end);
}

/** Moves to where a plain scalar stops on this line, and returns the offset after its last visible character. */
function scanPlainLine(cursor: Cursor, inFlow: boolean): number {
  const { text } = cursor;
  let { offset } = cursor;
  let end = offset;
  for (; offset < text.length; offset++) {
    const code = text.charCodeAt(offset);
    if (isBlank(code)) continue;
    if (isBreak(code) || (code === HASH && end < offset)) break;
    if (code === COLON && (cursor.isSpaceAt(offset + 1) || (inFlow && opensFlow(text.charCodeAt(offset + 1))))) break;
    if (inFlow && isFlowIndicator(code)) break;
    end = offset + 1;
  }
  cursor.offset = offset;
  return end;
}

function opensFlow(code: number): boolean {
  return code === 0x5b || code === 0x7b;
}

function isFlowIndicator(code: number): boolean {
  return code === COMMA || opensFlow(code) || code === 0x5d || code === 0x7d;
}

/** Scans a quoted scalar. Unlike the specification, go-yaml lets its lines have any indentation. */
export function scanQuoted(cursor: Cursor, tree: YamlTree): YamlNode {
  const { text, offset: start } = cursor;
  const quote = text.charCodeAt(start);
  const isDouble = cursor.char === '"';
  cursor.offset++;
  for (;;) {
    const code = text.charCodeAt(cursor.offset);
    if (code === quote) {
      cursor.offset++;
      if (isDouble || cursor.char !== "'") break;
      cursor.offset++;
    } else if (code === BACKSLASH && isDouble) {
      skipEscape(cursor);
    } else if (isBreak(code) || Number.isNaN(code)) {
      cursor.nextLine();
      if (cursor.atDocumentEnd) cursor.fail('the quote that opens on this line is never closed', start);
    } else {
      cursor.offset++;
    }
  }
  return tree.add(isDouble ? 'double-quoted' : 'single-quoted', start, cursor.offset);
}

function skipEscape(cursor: Cursor): void {
  ESCAPE.lastIndex = cursor.offset++;
  if (ESCAPE.test(cursor.text)) cursor.offset = ESCAPE.lastIndex;
  else if (!cursor.atLineEnd) {
    cursor.fail(`\\${cursor.char} is not a valid escape in double quotes; double the backslash, or use single quotes`);
  }
}

/** Scans a literal or folded scalar. The node ends with its last line of text, or with the last blank line that `+` keeps. */
export function scanBlockScalar(cursor: Cursor, tree: YamlTree, parentIndent: number): YamlNode {
  const start = cursor.offset;
  const header = scanBlockHeader(cursor);
  const keepsBlankLines = header.includes('+');
  const stated = /\d/.exec(header)?.[0];
  let indent = stated ? Math.max(parentIndent, 0) + Number(stated) : undefined;
  let leastIndent = parentIndent + 1;
  let end = cursor.offset;
  while (cursor.char !== '') {
    cursor.nextLine();
    if (cursor.atDocumentEnd) break;
    const onlySpaces = cursor.atLineEnd && cursor.column === cursor.indent;
    leastIndent = Math.max(leastIndent, cursor.indent);
    if (!onlySpaces) {
      indent ??= leastIndent;
      if (cursor.indent < indent) break;
    }
    cursor.skipToLineEnd();
    if (keepsBlankLines || cursor.column > (indent ?? leastIndent)) end = cursor.offset;
  }
  return tree.add('block', start, end, indent ?? leastIndent);
}

function scanBlockHeader(cursor: Cursor): string {
  const header = cursor.take(BLOCK_HEADER) ?? '';
  cursor.skipBlanks();
  if (cursor.char === '#') cursor.skipToLineEnd();
  if (!cursor.atLineEnd) cursor.fail(`the text after "${header}" must start on the next line, or else be quoted`);
  return header;
}

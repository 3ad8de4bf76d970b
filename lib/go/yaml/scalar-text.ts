/** Decodes scalars, and maps offsets in their values back to the source so that a part of one can be replaced. */
import { isBlank, isBreak } from './cursor.ts';
import type { YamlNode, YamlTree } from './tree.ts';

/** Called, in order, for each range of a scalar's source that means something other than itself. */
type OnSubstitution = (start: number, end: number, meaning: string) => void;

const BREAK = /\r\n|[\n\r\x85\u2028\u2029]/g;
const NEEDS_DECODING = /[\\'\n\r\x85\u2028\u2029]/;
/** White space other than one space between words, which always means itself. */
const SPACE = String.raw`[ \t\n\r\x85\u2028\u2029]{2,}|[\n\r\x85\u2028\u2029]`;
const PLAIN = new RegExp(SPACE, 'g');
const SINGLE_QUOTED = new RegExp(`''|${SPACE}`, 'g');
const DOUBLE_QUOTED = new RegExp(
  String.raw`\\(?:x..|u.{4}|U.{8}|[\n\r\x85\u2028\u2029][ \t\n\r\x85\u2028\u2029]*|.)|${SPACE}`,
  'g',
);
const ESCAPES: Readonly<Record<string, string>> = {
  0: '\0',
  a: '\x07',
  b: '\b',
  t: '\t',
  n: '\n',
  v: '\v',
  f: '\f',
  r: '\r',
  e: '\x1b',
  N: '\x85',
  _: '\xa0',
  L: '\u2028',
  P: '\u2029',
};

/** A scalar's text, with quotes, escapes, folding and indentation resolved. */
export function scalarText(tree: YamlTree, node: YamlNode): string {
  const start = bodyStart(tree, node);
  const body = tree.text.slice(start, bodyEnd(tree, node));
  if (!NEEDS_DECODING.test(body)) return body;

  let [text, position] = ['', 0];
  const pieces: string[] = [];
  substitute(tree, node, body, (from, to, meaning) => {
    pieces.push(body.slice(position, from), meaning);
    position = to;
    // Joining in batches keeps a scalar of a million lines from holding two million strings.
    if (pieces.length > 4096) text += pieces.splice(0).join('');
  });
  return text + pieces.join('') + body.slice(position) + finalBreak(tree, node);
}

/** Maps ranges of `scalarText`, given as ascending start and end offsets in turn, to ranges of the source. */
export function sourceOffsets(tree: YamlTree, node: YamlNode, offsets: readonly number[]): number[] {
  const start = bodyStart(tree, node);
  const body = tree.text.slice(start, bodyEnd(tree, node));
  if (!NEEDS_DECODING.test(body)) return offsets.map((offset) => start + offset);

  const found: number[] = [];
  let shift = 0;
  const settleUpTo = (limit: number): void => {
    for (let next = offsets[found.length]; next !== undefined && next + shift <= limit; next = offsets[found.length]) {
      found.push(start + next + shift);
    }
  };
  substitute(tree, node, body, (from, to, meaning) => {
    // Source that decodes to nothing, such as an escaped line break, is left outside the range at both ends.
    settleUpTo(from - 1);
    if (found.length % 2 === 1 || meaning !== '') settleUpTo(from);
    shift += to - from - meaning.length;
  });
  settleUpTo(Number.POSITIVE_INFINITY);
  return found;
}

/** Returns the offset of a scalar's body. That of a block scalar starts at the line break after its header. */
function bodyStart(tree: YamlTree, node: YamlNode): number {
  const kind = tree.kind(node);
  let start = tree.start(node);
  if (kind !== 'block') return kind === 'plain' ? start : start + 1;
  while (start < tree.end(node) && !isBreak(tree.text.charCodeAt(start))) start++;
  return start;
}

function bodyEnd(tree: YamlTree, node: YamlNode): number {
  return tree.end(node) - (tree.kind(node).endsWith('quoted') ? 1 : 0);
}

function finalBreak(tree: YamlTree, node: YamlNode): string {
  if (tree.kind(node) !== 'block' || tree.end(node) === tree.text.length) return '';
  const strips = /^.\d?-/.test(tree.text.slice(tree.start(node), tree.start(node) + 3));
  return strips ? '' : breakText(tree.text.charAt(tree.end(node)));
}

function substitute(tree: YamlTree, node: YamlNode, body: string, onSubstitution: OnSubstitution): void {
  const kind = tree.kind(node);
  if (kind === 'block') {
    substituteLines(body, tree.detail(node), tree.text[tree.start(node)] === '>', onSubstitution);
    return;
  }
  const pattern = kind === 'plain' ? PLAIN : kind === 'single-quoted' ? SINGLE_QUOTED : DOUBLE_QUOTED;
  for (const { 0: source, index } of body.matchAll(pattern)) {
    onSubstitution(index, index + source.length, meaningOf(source));
  }
}

function meaningOf(source: string): string {
  if (source === "''") return "'";
  const escaped = source[0] === '\\' ? source.charAt(1) : undefined;
  if (escaped && !isBreak(escaped.charCodeAt(0))) {
    return source.length > 2
      ? String.fromCodePoint(Number.parseInt(source.slice(2), 16))
      : (ESCAPES[escaped] ?? escaped);
  }
  const breaks = source.replace(/\r\n?|\x85/g, '\n').replace(/[\\ \t]+/g, '');
  if (breaks === '') return source;
  if (escaped) return breaks.slice(1);
  return breaks[0] === '\n' ? breaks.slice(1) || ' ' : breaks;
}

/** Returns the text of a line break. YAML 1.1 normalizes every line break but LS and PS. */
function breakText(source: string): string {
  return source === '\u2028' || source === '\u2029' ? source : '\n';
}

function substituteLines(body: string, indent: number, folds: boolean, onSubstitution: OnSubstitution): void {
  const afterIndent = (lineStart: number): number => {
    let offset = lineStart;
    while (offset < lineStart + indent && body.charCodeAt(offset) === 0x20) offset++;
    return offset;
  };
  const isEmpty = (offset: number): boolean => isBreak(body.charCodeAt(offset));
  const isText = (offset: number): boolean =>
    offset < body.length && !isEmpty(offset) && !isBlank(body.charCodeAt(offset));

  let line = 0;
  for (const { 0: source, index } of body.matchAll(BREAK)) {
    const nextLine = afterIndent(index + source.length);
    let meaning = index === 0 ? '' : breakText(source);
    if (folds && meaning === '\n' && isText(line)) {
      // A break between two lines of text becomes a space, or is dropped if blank lines follow it.
      let nextContent = nextLine;
      while (isEmpty(nextContent)) nextContent = afterIndent(nextContent + 1);
      if (isText(nextContent)) meaning = nextContent === nextLine ? ' ' : '';
    }
    onSubstitution(index, nextLine, meaning);
    line = nextLine;
  }
}

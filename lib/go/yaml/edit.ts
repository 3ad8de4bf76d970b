/** Changes parts of scalars in the source text, and leaves every other character as it is. */
import { scalarText, sourceOffsets } from './scalar-text.ts';
import type { YamlNode, YamlTree } from './tree.ts';

/** New text for a range of a string. */
export interface Edit {
  readonly start: number;
  readonly end: number;
  readonly text: string;
}

/** Text that means the same in every style of scalar, so that it can be written without escapes. */
const NEEDS_NO_ESCAPE = /^[\w./:@[\]-]+$/;
/** Plain text that YAML 1.1 reads as something other than a string. `1:20` is a number there. */
const NOT_A_STRING = /^(?:[\d_.:]+(?:e-?\d+)?|0[xob][\da-f_]+|true|false|yes|no|on|off|null|y|n)$/i;

/**
 * Applies edits to the values of the string `nodes`, and returns the new source. Each node's edits are in ascending order. An
 * alias that no longer has the value of its anchor is written out, so that a value without edits never changes.
 */
export function editScalars(
  tree: YamlTree,
  nodes: Iterable<YamlNode>,
  editsOf: (node: YamlNode) => readonly Edit[],
): string {
  const sourceEdits: Edit[] = [];
  const edited = (node: YamlNode): string => applyEdits(stringValue(tree, tree.resolve(node)), editsOf(node));
  const writeOut = (node: YamlNode, value: string): void => {
    const text = tree.tags.get(node) === '!!binary' ? Buffer.from(value).toString('base64') : value;
    sourceEdits.push({ start: tree.start(node), end: tree.end(node), text: quote(text) });
  };

  for (const node of nodes) {
    const changes = editsOf(node);
    if (changes.length === 0) continue;
    const target = tree.resolve(node);
    if (target !== node) {
      if (editsOf(target).length === 0) writeOut(node, edited(node));
      continue;
    }
    const value = edited(node);
    for (const alias of tree.aliases.get(node) ?? []) if (edited(alias) !== value) writeOut(alias, edited(alias));
    if (!fitsInPlace(tree, node, changes, value)) {
      writeOut(node, value);
      continue;
    }
    const offsets = sourceOffsets(
      tree,
      node,
      changes.flatMap(({ start, end }) => [start, end]),
    );
    for (const [index, { text }] of changes.entries()) {
      sourceEdits.push({ start: offsets[2 * index] ?? 0, end: offsets[2 * index + 1] ?? 0, text });
    }
  }
  return applyEdits(
    tree.text,
    sourceEdits.sort((a, b) => a.start - b.start),
  );
}

function stringValue(tree: YamlTree, node: YamlNode): string {
  const text = scalarText(tree, node);
  return tree.tags.get(node) === '!!binary' ? Buffer.from(text, 'base64').toString() : text;
}

function fitsInPlace(tree: YamlTree, node: YamlNode, edits: readonly Edit[], value: string): boolean {
  if (tree.tags.get(node) === '!!binary' || !edits.every(({ text }) => NEEDS_NO_ESCAPE.test(text))) return false;
  return tree.kind(node) !== 'plain' || !(NOT_A_STRING.test(value) || edits.some(({ text }) => text.includes('[')));
}

/** Quotes a string as JSON does, and also escapes the characters that only YAML takes for line breaks. */
function quote(text: string): string {
  return JSON.stringify(text).replace(
    /[\x7f-\x9f\u2028\u2029]/g,
    (char) => `\\u${char.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

function applyEdits(text: string, edits: readonly Edit[]): string {
  let [result, position] = ['', 0];
  for (const edit of edits) {
    result += text.slice(position, edit.start) + edit.text;
    position = edit.end;
  }
  return result + text.slice(position);
}

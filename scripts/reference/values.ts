/** Generates the reference page of the chart's values from values.yaml, where a comment describes each. */
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { isMap, LineCounter, type ParsedNode, parseDocument, stringify } from 'yaml';
import { checkout } from '../paths.ts';
import { code, page, table } from './markdown.ts';

const FILE = 'charts/larder/values.yaml';

const INTRODUCTION = `# Chart values

A wrong type or an impossible combination fails the render, and the release's NOTES list unknown keys.
[values.yaml](../${FILE}) has examples of the lists and maps, and [Install](install.md#change-a-value) says how to apply a change.`;

/** A line of a description. The lines of a commented-out example have more spaces after the `#`. */
const DESCRIPTION = /^ *# (\S.*)/;

const text = readFileSync(join(checkout, FILE), 'utf8');
const lines = text.split('\n');
const lineCounter = new LineCounter();

/** The comment above a key. */
function descriptionOf(key: ParsedNode): string {
  const at = lineCounter.linePos(key.range[0]).line - 1;
  const above = lines.slice(lines.findLastIndex((line, index) => index < at && !DESCRIPTION.test(line)) + 1, at);
  return above.map((line) => DESCRIPTION.exec(line)?.[1]).join(' ');
}

/** Gives a row for each key that has a description. A map with no description inside it is one value. */
function rowsOf(node: ParsedNode | null, prefix = ''): string[][] {
  if (!isMap<ParsedNode, ParsedNode>(node)) return [];
  return node.items.flatMap(({ key, value }) => {
    const [path, description] = [prefix + key.toString(), descriptionOf(key)];
    const isGroup =
      isMap<ParsedNode, ParsedNode>(value) &&
      !value.flow &&
      (!description || value.items.some((item) => descriptionOf(item.key)));
    const below = isGroup ? rowsOf(value, `${path}.`) : [];
    if (below.length > 0) return description ? [[code(path), '', description], ...below] : below;
    if (!description) throw new Error(`the value ${path} has no comment in ${FILE}`);
    const options = { collectionStyle: 'flow', flowCollectionPadding: false, lineWidth: 0 } as const;
    return [[code(path), code(stringify(value?.toJSON(), options).trim()), description]];
  });
}

export function valuesReference(): Record<string, string> {
  const rows = rowsOf(parseDocument(text, { lineCounter }).contents);
  return { 'docs/values.md': page(FILE, INTRODUCTION, table(['Value', 'Default', 'Meaning'], rows)) };
}

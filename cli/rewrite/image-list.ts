import { DataFile, InputError } from '../../lib/config/input.ts';
import { tryParseReference } from '../../lib/oci/reference.ts';

/** Matches a line's content, without its comment. */
const CONTENT = /^[ \t]*([^\s#][^#\r\n]*)/gm;

/**
 * Reads a list of image names: lines of them, or a YAML or JSON list. It returns each name with its line's offset, or
 * undefined for any other text.
 */
export function imageList(
  text: string,
  file: string,
  lineAt: (offset: number) => number,
): [string, number][] | undefined {
  const [, first = ''] = text.matchAll(CONTENT).next().value ?? [];
  if (/^[[-]\s*(?:["'\w][^\s{]*[^\s:]\s*)?$|^\[\s*"/.test(first)) return dataList(text, file);
  if (!namesIn(first).every((name) => /^\w[\w.:/@-]*\w$/.test(name))) return undefined;
  return [...text.matchAll(CONTENT)].flatMap(({ 1: line = '', index }) =>
    namesIn(line).map((name): [string, number] => {
      if (tryParseReference(name)) return [name, index];
      const cause = `${JSON.stringify(name.slice(0, 200))} is not an image name, and the file begins as a list of them`;
      throw new InputError({ file, line: lineAt(index) }, cause);
    }),
  );
}

/** kubectl's `jsonpath` puts all names on one line. A line with no tag or path in it is not split, as it may be prose. */
function namesIn(line: string): string[] {
  return /\w[:/]\w/.test(line) ? line.split(/[\s,]+/).filter(Boolean) : [line.trim()];
}

function dataList(text: string, file: string): [string, number][] | undefined {
  const { value, notices } = new DataFile(text, file, {
    numbersAsText: true,
    duplicateKeys: true,
    firstDocumentOnly: true,
  });
  if (notices.length > 0 || !Array.isArray(value) || !value.every((item) => typeof item === 'string')) return undefined;
  let offset = 0;
  return value.map((name) => [name, (offset = Math.max(offset, text.indexOf(name, offset)))]);
}

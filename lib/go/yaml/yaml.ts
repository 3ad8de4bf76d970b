/**
 * Reads YAML and JSON as Go programs do. go-yaml, which kubectl uses, accepts much that the specification forbids, and
 * real files rely on that, while the JavaScript parsers are strict. Text that go-yaml refuses and YAML 1.2 allows is
 * read too.
 */
import { BlockParser } from './block-parser.ts';
import { Cursor, YamlError } from './cursor.ts';
import { type DataOptions, YamlDocument } from './document.ts';
import { type YamlNode, YamlTree } from './tree.ts';

export { YamlError } from './cursor.ts';
export type { RepeatedKey, YamlDocument, YamlPath } from './document.ts';
export { MAX_DEPTH, type YamlNode } from './tree.ts';

export interface YamlOptions extends DataOptions {
  /**
   * Called for text between the end of a document's root and the next `---`, which is then skipped as go-yaml skips it.
   * Without this callback the error is thrown.
   */
  readonly onTrailingText?: (error: YamlError, afterEndMarker: boolean) => void;
}

/** Matches what kubectl drops after `---`: white space, and a comment as far as the line feed. */
const REST_OF_SEPARATOR = /[^\S\n\r\u2028\u2029]*(?:#[^\n]{0,4096}(?=\n))?/y;

/** The documents of a stream, but for empty ones. JSON objects need no `---` between them. Throws a `YamlError`. */
export function* parseYaml(text: string, options: YamlOptions = {}): Generator<YamlDocument> {
  const cursor = new Cursor(text);
  const tree = new YamlTree(text);
  let afterEndMarker = false;
  const skipTrailingText = (error: unknown): void => {
    if (!(error instanceof YamlError) || !options.onTrailingText) throw error;
    options.onTrailingText(error, afterEndMarker);
    skipToSeparator(cursor);
  };

  for (let marker = skipMarkers(cursor); cursor.char !== ''; marker = skipMarkers(cursor)) {
    if (marker) afterEndMarker = marker === '...';
    let root: YamlNode;
    try {
      root = new BlockParser(cursor, tree).document();
    } catch (error) {
      if (!afterEndMarker) throw error;
      skipTrailingText(error);
      continue;
    }
    yield new YamlDocument(tree, root, options);
    if (cursor.atDocumentEnd || startsNextOfJsonStream(cursor, tree, root)) continue;
    skipTrailingText(
      new YamlError(cursor.offset, 'this is outside the document above; check its indentation, or add "---"'),
    );
  }
}

/** Moves past comments, directives and document markers, and returns the last marker. */
function skipMarkers(cursor: Cursor): string | undefined {
  let marker: string | undefined;
  for (cursor.skipToToken(); cursor.char !== ''; cursor.skipToToken()) {
    if (cursor.atDocumentEnd) {
      marker = cursor.char === '-' ? '---' : '...';
      cursor.offset += marker.length;
      cursor.take(REST_OF_SEPARATOR);
    } else if (cursor.column === 0 && cursor.char === '%') {
      cursor.skipToLineEnd();
    } else {
      break;
    }
  }
  return marker;
}

function skipToSeparator(cursor: Cursor): void {
  while (cursor.char !== '' && !(cursor.char === '-' && cursor.atDocumentEnd)) {
    cursor.skipToLineEnd();
    cursor.nextLine();
  }
}

/**
 * Whether another JSON object follows. kubectl reads JSON objects in a row, and turns to YAML if something else follows
 * the first.
 */
function startsNextOfJsonStream(cursor: Cursor, tree: YamlTree, root: YamlNode): boolean {
  const start = tree.start(root);
  if (tree.text[start] !== '{' || tree.text[tree.end(root) - 1] !== '}') return false;
  if (cursor.char === '{') return true;
  try {
    return tree.first(root) === 0 && JSON.parse(tree.text.slice(0, tree.end(root))) !== undefined;
  } catch {
    return false;
  }
}

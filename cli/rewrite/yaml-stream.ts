import { Composer, type CST, type Document, Lexer, Parser } from 'yaml';
import { MAX_DEPTH } from '../../lib/rewrite/finder.ts';
import { explainSyntax } from '../../lib/service/input.ts';

/** A fault at an offset of the text. */
export class YamlFault extends Error {
  override readonly name = 'YamlFault';
  readonly offset: number;

  constructor(offset: number, message: string) {
    super(message);
    this.offset = offset;
  }
}

/** The documents of a YAML or JSON stream, one at a time, with ranges that are offsets of `text`. */
export function* documentsOf(text: string): Generator<Document.Parsed> {
  // A lone carriage return ends a line in YAML but not for the parser. The swap keeps every offset.
  const source = text.replace(/\r(?!\n)/g, '\n');
  for (const [start, end] of jsonValues(source) ?? [[0, source.length]]) {
    // Charts often repeat a key, which Kubernetes allows. Looking for repeats would also take quadratic time.
    for (const document of new Composer({ uniqueKeys: false, logLevel: 'error' }).compose(tokens(source, start, end))) {
      const [fault] = document.errors;
      if (fault) throw new YamlFault(fault.pos[0], explainSyntax(source, fault.pos[0], fault.message));
      yield document;
    }
  }
}

function* tokens(text: string, start: number, end: number): Generator<CST.Token> {
  const parser = new Parser();
  parser.offset = start;
  for (const lexeme of new Lexer().lex(text.slice(start, end))) {
    yield* parser.next(lexeme);
    if (parser.stack.length > MAX_DEPTH)
      throw new YamlFault(parser.offset, `nesting is deeper than ${MAX_DEPTH} levels`);
  }
  yield* parser.end();
}

/** The ranges of JSON objects that follow one another as `jq` prints them, which is no YAML. Else undefined. */
function jsonValues(text: string): [number, number][] | undefined {
  if (!/^\s*\{\s*"/.test(text)) return undefined;
  const ranges: [number, number][] = [];
  let [depth, start, quoted] = [0, 0, false];
  for (const { 0: mark, index } of text.matchAll(/\\.|["{}]/gs)) {
    if (mark === '"') quoted = !quoted;
    if (quoted) continue;
    if (mark === '{' && depth++ === 0 && text.slice(start, index).trim() !== '') return undefined;
    if (mark === '}' && --depth === 0) {
      ranges.push([start, index + 1]);
      start = index + 1;
    }
  }
  return text.slice(start).trim() === '' ? ranges : undefined;
}

import { TemplateError } from './value.ts';

export interface Token {
  readonly kind: 'text' | 'open' | 'close' | 'string' | 'number' | 'field' | 'variable' | 'word' | 'mark';
  /** The token as written, or the unquoted content of a string. */
  readonly text: string;
  readonly offset: number;
  /** Whether white space comes before the token, which tells `.a.b` from `.a .b`. */
  readonly spaced: boolean;
}

const SPACES = ' \t\r\n';
const OPEN = /\{\{(-[ \t\r\n])?/y;
const CLOSE = /([ \t\r\n]-)?\}\}/y;
const TERMS: readonly [Token['kind'], RegExp][] = [
  ['string', /"(?:[^"\\\n]|\\.)*"|`[^`]*`/y],
  ['number', /[+-]?\d[\w.]*/y],
  ['field', /\.[\p{L}_][\p{L}\d_]*/uy],
  ['variable', /\$[\p{L}\d_]*/uy],
  ['word', /[\p{L}_][\p{L}\d_]*/uy],
  ['mark', /:=|[=|(),]|\.(?!\d)/y],
];
const ESCAPES = new Map(
  Object.entries({ a: '\x07', b: '\b', f: '\f', n: '\n', r: '\r', t: '\t', v: '\v', '\\': '\\', '"': '"' }),
);

/** Splits a template into text and the tokens of its actions. Trim markers are applied and comments dropped. */
export function scan(source: string): Token[] {
  const tokens: Token[] = [];
  let offset = 0;

  function take(pattern: RegExp): RegExpExecArray | null {
    pattern.lastIndex = offset;
    const match = pattern.exec(source);
    if (match) offset = pattern.lastIndex;
    return match;
  }

  function close(): boolean {
    const match = take(CLOSE);
    if (match?.[1]) take(/[ \t\r\n]*/y);
    return match !== null;
  }

  function term(spaced: boolean): Token {
    const start = offset;
    for (const [kind, pattern] of TERMS) {
      const text = take(pattern)?.[0];
      if (text) return { kind, text: kind === 'string' ? unquote(text, start) : text, offset: start, spaced };
    }
    const found = source.charAt(start);
    throw new TemplateError(
      start,
      '"`'.includes(found) ? 'this string is not closed' : `unexpected ${describe(found)}`,
    );
  }

  function action(start: number): void {
    tokens.push({ kind: 'open', text: '{{', offset: start, spaced: false });
    let spaced = true;
    while (!close()) {
      if (offset >= source.length) throw new TemplateError(start, 'this {{ is not closed');
      const space = take(/[ \t\r\n]/y) !== null;
      if (!space) tokens.push(term(spaced));
      spaced = space;
    }
    tokens.push({ kind: 'close', text: '}}', offset: start, spaced: true });
  }

  while (offset < source.length) {
    const from = offset;
    const start = source.indexOf('{{', from);
    let end = start < 0 ? source.length : start;
    offset = end;
    const open = take(OPEN);
    while (open?.[1] && end > from && SPACES.includes(source.charAt(end - 1))) end--;
    if (end > from) tokens.push({ kind: 'text', text: source.slice(from, end), offset: from, spaced: false });
    if (!open) break;
    if (!source.startsWith('/*', offset)) action(start);
    else if (!take(/\/\*.*?\*\//sy) || !close()) throw new TemplateError(start, 'a comment must end in */}}');
  }
  return tokens;
}

/**
 * Names a character in an error. Text copied from a web page often holds a no-break space, which would print as
 * nothing.
 */
function describe(character: string): string {
  const code = character.charCodeAt(0).toString(16).toUpperCase().padStart(4, '0');
  return /[\p{Z}\p{C}]/u.test(character) ? `invisible character U+${code}` : character;
}

function unquote(quoted: string, offset: number): string {
  const content = quoted.slice(1, -1);
  if (quoted.startsWith('`')) return content.replaceAll('\r', '');
  return content.replace(/\\(x[0-7][\da-fA-F]|u[\da-fA-F]{4}|.)/g, (whole, code: string) => {
    const character = code.length > 1 ? String.fromCharCode(Number.parseInt(code.slice(1), 16)) : ESCAPES.get(code);
    if (character === undefined) throw new TemplateError(offset, `the escape ${whole} is not supported`);
    return character;
  });
}

/** A syntax error or an exceeded limit, at an offset of the text. */
export class YamlError extends Error {
  override readonly name = 'YamlError';
  readonly offset: number;

  constructor(offset: number, message: string) {
    super(message);
    this.offset = offset;
  }
}

const BYTE_ORDER_MARK = 0xfeff;
/**
 * Matches a document marker. kubectl splits a stream at `---` before it parses, and allows a comment with no space
 * before it.
 */
const DOCUMENT_MARKER = /---(?=[\s\x85#]|$)|\.\.\.(?=[\s\x85]|$)/y;

/** Whether a character code is a space or a tab. */
export function isBlank(code: number): boolean {
  return code === 0x20 || code === 0x09;
}

/** Whether a character code ends a line. go-yaml follows YAML 1.1, in which NEL, LS and PS do. */
export function isBreak(code: number): boolean {
  return code === 0x0a || code === 0x0d || code === 0x85 || code === 0x2028 || code === 0x2029;
}

/** A position in YAML text, with the start of its line. */
export class Cursor {
  readonly text: string;
  offset = 0;
  lineStart = 0;
  /** How many spaces the current line starts with. */
  indent = 0;
  /** The offset of the current line's first character that is not a space or a tab. */
  contentStart = 0;

  constructor(text: string) {
    this.text = text;
    this.startLine(0);
  }

  /** The character at the cursor, or an empty string at the end of the text. */
  get char(): string {
    return this.text.charAt(this.offset);
  }

  get column(): number {
    return this.offset - this.lineStart;
  }

  get isFirstOnLine(): boolean {
    return this.offset === this.contentStart;
  }

  get atLineEnd(): boolean {
    return this.offset >= this.text.length || isBreak(this.text.charCodeAt(this.offset));
  }

  /** Whether the cursor is at `---`, at `...` or at the end of the text. */
  get atDocumentEnd(): boolean {
    if (this.offset >= this.text.length) return true;
    if (this.offset !== this.lineStart) return false;
    DOCUMENT_MARKER.lastIndex = this.offset;
    return DOCUMENT_MARKER.test(this.text);
  }

  /** Whether white space or the end of the text is at `offset`. */
  isSpaceAt(offset: number): boolean {
    if (offset >= this.text.length) return true;
    const code = this.text.charCodeAt(offset);
    return isBlank(code) || isBreak(code);
  }

  /** Whether the cursor is at `-`, `?` or `:` with white space after it. */
  atIndicator(char: '-' | '?' | ':'): boolean {
    return this.char === char && this.isSpaceAt(this.offset + 1);
  }

  /** Moves to the first content of the line that starts at `offset`. Joined files can leave a byte-order mark there. */
  startLine(offset: number): void {
    this.lineStart = this.text.charCodeAt(offset) === BYTE_ORDER_MARK ? offset + 1 : offset;
    this.offset = this.lineStart;
    while (this.text.charCodeAt(this.offset) === 0x20) this.offset++;
    this.indent = this.column;
    this.skipBlanks();
    this.contentStart = this.offset;
  }

  /** Moves from a line break to the first content of the next line. */
  nextLine(): void {
    this.startLine(this.offset + (this.text.startsWith('\r\n', this.offset) ? 2 : 1));
  }

  skipBlanks(): void {
    while (isBlank(this.text.charCodeAt(this.offset))) this.offset++;
  }

  skipToLineEnd(): void {
    const { text } = this;
    let { offset } = this;
    while (offset < text.length && !isBreak(text.charCodeAt(offset))) offset++;
    this.offset = offset;
  }

  /** Moves past white space, line breaks and comments. */
  skipToToken(): void {
    this.skipBlanks();
    for (;;) {
      if (this.char === '#') this.skipToLineEnd();
      if (!isBreak(this.text.charCodeAt(this.offset))) return;
      this.nextLine();
    }
  }

  /** Moves past what a sticky pattern matches within the line, and returns it. */
  take(pattern: RegExp): string | undefined {
    pattern.lastIndex = this.offset;
    const match = pattern.exec(this.text)?.[0];
    this.offset += match?.length ?? 0;
    return match;
  }

  fail(message: string, offset = this.offset): never {
    throw new YamlError(offset, message);
  }
}

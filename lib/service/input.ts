/** The one reader of users' files, so that each takes the same encodings and reports faults in the same way. */
import { readFileSync } from 'node:fs';
import { readFile } from 'node:fs/promises';
import {
  type Alias,
  type Document,
  isAlias,
  isMap,
  isNode,
  isScalar,
  isSeq,
  LineCounter,
  type Node,
  type Pair,
  parseAllDocuments,
  visit,
} from 'yaml';

/** Keys and list indexes, from the top of a file. */
export type KeyPath = readonly (string | number)[];

export interface FilePosition {
  readonly file: string;
  readonly line?: number;
  readonly path?: KeyPath;
}

/** `file:line: key: cause`, with as much of the place as is known. */
export function describeFault({ file, line, path = [] }: FilePosition, cause: string): string {
  const key = path.map((step) => (typeof step === 'number' ? `[${step}]` : `.${step}`)).join('');
  return [line ? `${file}:${line}` : file, key.replace(/^\./, ''), cause].filter(Boolean).join(': ');
}

export class InputError extends Error {
  override readonly name = 'InputError';

  constructor(place: FilePosition, cause: string, options?: ErrorOptions) {
    super(describeFault(place, cause), options);
  }
}

function detectEncoding(bytes: Uint8Array): 'utf-8' | 'utf-16le' | 'utf-16be' {
  const [first, second] = bytes;
  // Without a byte-order mark, UTF-16 shows by the zero half of a first character that is ASCII.
  if ((first === 0xff && second === 0xfe) || (first && second === 0)) return 'utf-16le';
  if ((first === 0xfe && second === 0xff) || (first === 0 && second)) return 'utf-16be';
  return 'utf-8';
}

/** Decodes UTF-8 or UTF-16 and drops a byte-order mark. Line ends stay. A legacy code page is refused, not guessed. */
export function decodeText(bytes: Uint8Array, file: string): string {
  const encoding = detectEncoding(bytes);
  let text: string;
  try {
    text = new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch (cause) {
    const lenient = new TextDecoder(encoding).decode(bytes);
    const line = lenient.slice(0, lenient.indexOf('\ufffd')).split('\n').length;
    throw new InputError({ file, line }, `this is not valid ${encoding.toUpperCase()}; save the file as UTF-8`, {
      cause,
    });
  }
  if (text.includes('\0'))
    throw new InputError({ file }, 'this is not text in UTF-8 or UTF-16; save the file as UTF-8');
  return text;
}

/** Text in the encoding of the file that it came from, with a byte-order mark if that had one. */
export function encodeLike(original: Buffer, text: string): Buffer {
  const encoding = detectEncoding(original);
  const marked = /^(?:efbbbf|fffe|feff)/.test(original.toString('hex', 0, 3));
  const bytes = Buffer.from(marked ? `\ufeff${text}` : text, encoding === 'utf-8' ? 'utf8' : 'utf16le');
  return encoding === 'utf-16be' ? bytes.swap16() : bytes;
}

/** Names a character that looks like a space or like nothing, as text copied from a web page holds. */
export function invisibleIn(text: string): string | undefined {
  const code = /(?! )[\p{Zs}\p{Cf}]/u.exec(text)?.[0].codePointAt(0);
  return code === undefined
    ? undefined
    : `the invisible character U+${code.toString(16).toUpperCase().padStart(4, '0')}`;
}

/** What the YAML parser found at an offset, or the slip on that line that usually lies behind it. */
export function explainSyntax(text: string, offset: number, message: string): string {
  const start = text.slice(0, offset).lastIndexOf('\n') + 1;
  const [line = ''] = /^[^\n\r]*/.exec(text.slice(start)) ?? [];
  const invisible = invisibleIn(line);
  if (invisible) return `${message}; the line holds ${invisible}`;
  if (/^ *\t/.test(line) && !/^\s*[[{]/.test(text)) return 'indent with spaces, not with tabs';
  if (/^\s*```/.test(line)) return 'this is a Markdown fence, which is no part of the data; remove it';
  if (/^\s*\/[/*]/.test(line)) return 'a comment starts with "#", not with "/"';
  return message.startsWith('Implicit keys need') ? 'expected "key: value", with a space after the colon' : message;
}

const READ_FAULTS: Record<string, string> = {
  ENOENT: 'no such file',
  EACCES: 'permission denied',
  EISDIR: 'it is a directory, not a file',
};

/** A failure of the file system, in words. */
function fileFault(file: string, cause: unknown): InputError {
  const { code = '', message } = cause as NodeJS.ErrnoException;
  return new InputError({ file }, READ_FAULTS[code] ?? message, { cause });
}

export async function readBytes(file: string): Promise<Buffer> {
  try {
    return await readFile(file);
  } catch (cause) {
    throw fileFault(file, cause);
  }
}

export function readTextSync(file: string): string {
  try {
    return decodeText(readFileSync(file), file);
  } catch (cause) {
    throw cause instanceof InputError ? cause : fileFault(file, cause);
  }
}

export async function readText(file: string): Promise<string> {
  return decodeText(await readBytes(file), file);
}

export interface DataOptions {
  /** Gives numbers as the text that was written, so that an unquoted `1.10` is not `1.1`. */
  readonly numbersAsText?: boolean;
  /** Lets a repeated key replace the earlier one. */
  readonly duplicateKeys?: boolean;
}

/** A YAML or JSON file of one document, which can say where each of its values stands. */
export class DataFile {
  readonly file: string;
  /** Plain data, with aliases and merge keys resolved. Undefined for an empty file. */
  readonly value: unknown;
  readonly #document: Document | undefined;
  readonly #lines = new LineCounter();
  readonly #targets = new Map<Alias, Node>();

  static async read(file: string, options?: DataOptions): Promise<DataFile> {
    return new DataFile(await readText(file), file, options);
  }

  constructor(text: string, file: string, options: DataOptions = {}) {
    this.file = file;
    const source = text.replace(/\r\n?/g, '\n');
    const documents = parseAllDocuments(source, {
      lineCounter: this.#lines,
      merge: true,
      prettyErrors: false,
      logLevel: 'error',
      uniqueKeys: !options.duplicateKeys,
    });
    const fault = documents.flatMap((document) => document.errors)[0];
    if (fault) throw new InputError(this.#placeAt(fault.pos[0]), explainSyntax(source, fault.pos[0], fault.message));
    const [document, second] = documents.filter(
      ({ contents }) => contents && !(isScalar(contents) && contents.value === null),
    );
    if (second) throw new InputError(this.#placeAt(second.range[0]), 'a second document starts here; one is expected');

    this.#document = document;
    if (document) this.#survey(document, options);
    try {
      // Real files use one anchor thousands of times. An alias bomb multiplies, and passes any such limit at once.
      this.value = document?.toJS({ maxAliasCount: Math.max(1000, text.length) });
    } catch (cause) {
      throw new InputError({ file }, (cause as Error).message, { cause });
    }
  }

  /** Where the value at `path` stands, or the nearest of its parents that was written. */
  place(path: KeyPath): FilePosition {
    let node: unknown = this.#document?.contents;
    let offset = isNode(node) ? node.range?.[0] : undefined;
    for (const step of path) {
      node = this.#resolve(node);
      const pair = this.#pair(node, String(step));
      node = isSeq(node) ? node.items[Number(step)] : pair?.value;
      const written = pair?.key ?? node;
      if (!isNode(written)) break;
      offset = written.range?.[0] ?? offset;
    }
    return { ...this.#placeAt(offset), path };
  }

  error(path: KeyPath, cause: string): InputError {
    return new InputError(this.place(path), cause);
  }

  /** Finds the anchor of every alias in one walk, where the library would take one for each. */
  #survey(document: Document, { numbersAsText }: DataOptions): void {
    const anchors = new Map<string, Node>();
    visit(document, {
      Alias: (_, alias) => {
        const target = anchors.get(alias.source);
        if (!target) {
          const cause = `the alias *${alias.source} has no anchor before it; text that starts with "*" needs quotes`;
          throw new InputError(this.#placeAt(alias.range?.[0]), cause);
        }
        this.#targets.set(alias, target);
      },
      Value(_, node) {
        if (node.anchor) anchors.set(node.anchor, node);
        if (numbersAsText && isScalar(node) && typeof node.value === 'number') node.value = node.source;
      },
    });
  }

  #resolve(node: unknown): unknown {
    return isAlias(node) ? this.#targets.get(node) : node;
  }

  /** A mapping's own entry, or else the one that `<<` merges into it. */
  #pair(mapping: unknown, name: string): Pair | undefined {
    if (!isMap(mapping)) return undefined;
    const own = mapping.items.findLast(({ key }) => String(key) === name);
    if (own) return own;
    return mapping.items
      .filter(({ key }) => isScalar(key) && key.source === '<<')
      .map(({ value }) => this.#resolve(value))
      .flatMap((merged) => (isSeq(merged) ? merged.items : [merged]))
      .map((merged) => this.#pair(this.#resolve(merged), name))
      .find((pair) => pair !== undefined);
  }

  #placeAt(offset: number | undefined): FilePosition {
    return { file: this.file, line: offset === undefined ? undefined : this.#lines.linePos(offset).line };
  }
}

import { parseCount } from './headers.ts';

export const MAX_HEADER_BYTES = 64 * 1024;
export const HEADERS_TOO_LARGE = `the response's headers are larger than the limit of ${MAX_HEADER_BYTES} bytes`;

/** A response that is not valid HTTP/1.1. */
export class MalformedResponseError extends Error {}

export interface ResponseHead {
  readonly statusCode: number;
  /** The names are in lower case, and the values of a repeated field are joined with commas. */
  readonly headers: Readonly<Record<string, string>>;
}

export interface ResponseListener {
  onHead(head: ResponseHead): void;
  /** The bytes are a view of the input, and are valid only during the call. */
  onBody(bytes: Buffer): void;
}

/** The part of the response that comes next. `content`, `chunk` and `untilClose` are bytes, and the others are lines. */
type State = 'status' | 'field' | 'content' | 'untilClose' | 'chunkSize' | 'chunk' | 'chunkEnd' | 'trailer' | 'done';

const STATUS_LINE = /^HTTP\/1\.([01]) ([1-9]\d\d)(?: |$)/;
const FIELD_NAME = /^([\w!#$%&'*+.^`|~-]+):/;
const CONTROL_CHARACTER = /[^\t -~\x80-\xff]/;
const CHUNK_SIZE = /^0*([\da-f]{1,13})[ \t]*(?:;|$)/i;
const LINE_FEED = 0x0a;

/**
 * Parses one response to a GET, as RFC 9112 frames it. Unlike the parsers of Node and undici, it copies no part of the
 * body. A response whose length is in doubt is refused.
 */
export class ResponseParser {
  readonly #listener: ResponseListener;
  readonly #fields = new Map<string, string>();
  #state: State = 'status';
  #statusCode = 0;
  #persistent = false;
  #lastField: string | undefined;
  #line = '';
  /** The bytes of lines since the last byte of the body, so that the limit also covers interim responses and trailers. */
  #lineBytes = 0;
  /** The bytes that are left of the content or of the chunk. */
  #left = 0;

  constructor(listener: ResponseListener) {
    this.#listener = listener;
  }

  get done(): boolean {
    return this.#state === 'done';
  }

  /** Whether the response has no length, and so is complete when the server closes the connection. */
  get endsWithConnection(): boolean {
    return this.#state === 'untilClose';
  }

  /** Whether the connection can carry another request. */
  get reusable(): boolean {
    return this.done && this.#persistent;
  }

  /** Takes the connection's next bytes. It throws a `MalformedResponseError` for invalid ones. */
  parse(bytes: Buffer): void {
    let at = 0;
    while (at < bytes.length && !this.done) at = this.#left > 0 ? this.#readBody(bytes, at) : this.#readLine(bytes, at);
    // Bytes after the end would be taken for the next response.
    if (at < bytes.length) this.#persistent = false;
  }

  #readBody(bytes: Buffer, at: number): number {
    const stop = Math.min(bytes.length, at + this.#left);
    this.#left -= stop - at;
    this.#lineBytes = 0;
    if (this.#left === 0) this.#state = this.#state === 'chunk' ? 'chunkEnd' : 'done';
    this.#listener.onBody(bytes.subarray(at, stop));
    return stop;
  }

  #readLine(bytes: Buffer, at: number): number {
    const feed = bytes.indexOf(LINE_FEED, at);
    const stop = feed < 0 ? bytes.length : feed + 1;
    this.#lineBytes += stop - at;
    if (this.#lineBytes > MAX_HEADER_BYTES) throw new MalformedResponseError(HEADERS_TOO_LARGE);
    this.#line += bytes.toString('latin1', at, stop);
    if (feed < 0) return stop;
    const line = this.#line.slice(0, this.#line.endsWith('\r\n') ? -2 : -1);
    this.#line = '';
    if (CONTROL_CHARACTER.test(line)) throw new MalformedResponseError('the response is not HTTP');
    if (this.#state === 'status') this.#onStatusLine(line);
    else if (this.#state === 'field') this.#onFieldLine(line);
    else this.#onChunkLine(line);
    return stop;
  }

  #onStatusLine(line: string): void {
    if (line === '') return;
    const [, minorVersion, status] = STATUS_LINE.exec(line) ?? [];
    if (!status) throw new MalformedResponseError('the response is not HTTP');
    this.#statusCode = Number(status);
    this.#persistent = minorVersion === '1';
    this.#fields.clear();
    this.#lastField = undefined;
    this.#state = 'field';
  }

  #onFieldLine(line: string): void {
    if (line === '') return this.#onHeadEnd();
    // A line that starts with white space continues the field before it.
    const folded = line.startsWith(' ') || line.startsWith('\t');
    const name = folded ? this.#lastField : FIELD_NAME.exec(line)?.[1]?.toLowerCase();
    if (!name) throw new MalformedResponseError('the response has a malformed header');
    const [earlier, value] = [this.#fields.get(name), line.slice(folded ? 0 : name.length + 1).trim()];
    this.#fields.set(name, earlier ? `${earlier}${folded ? ' ' : ', '}${value}` : value);
    this.#lastField = name;
  }

  #onHeadEnd(): void {
    // An interim response, such as 103 Early Hints, is followed by the real one.
    if (this.#statusCode < 200) this.#state = 'status';
    else this.#startBody();
  }

  #startBody(): void {
    const [coding, length] = [this.#fields.get('transfer-encoding'), this.#fields.get('content-length')];
    if (/\bclose\b/i.test(this.#fields.get('connection') ?? '')) this.#persistent = false;
    if (this.#statusCode === 204 || this.#statusCode === 304) {
      this.#state = 'done';
    } else if (coding !== undefined) {
      if (coding.toLowerCase() !== 'chunked' || length !== undefined)
        throw new MalformedResponseError('the response has a Transfer-Encoding that cannot be read');
      this.#state = 'chunkSize';
    } else if (length !== undefined) {
      const count = parseCount(length);
      if (count === undefined) throw new MalformedResponseError('the response has an invalid Content-Length');
      [this.#state, this.#left] = [count > 0 ? 'content' : 'done', count];
    } else {
      [this.#state, this.#left] = ['untilClose', Number.POSITIVE_INFINITY];
    }
    this.#listener.onHead({ statusCode: this.#statusCode, headers: Object.fromEntries(this.#fields) });
  }

  #onChunkLine(line: string): void {
    if (this.#state === 'trailer') {
      if (line === '') this.#state = 'done';
    } else if (this.#state === 'chunkEnd') {
      if (line !== '') throw new MalformedResponseError('a chunk is longer than its size');
      this.#state = 'chunkSize';
    } else {
      const size = CHUNK_SIZE.exec(line)?.[1];
      if (!size) throw new MalformedResponseError('a chunk has an invalid size');
      this.#left = Number.parseInt(size, 16);
      this.#state = this.#left > 0 ? 'chunk' : 'trailer';
    }
  }
}

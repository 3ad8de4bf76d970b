import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Dispatcher } from 'undici';
import { readUpTo } from '../../base/body.ts';
import { documentsInTransit } from '../document-budget.ts';
import { type FailureReason, RegistryError } from '../errors.ts';
import { parseCount, parseRetryAfter } from './headers.ts';

const MAX_ERROR_BYTES = 64 * 1024;
/** Idle timeouts alone would let a body that drips hold its reader for ever. */
const BUFFERING_DEADLINE_MS = 60_000;

/** Method and URL for messages. The query is left out, as signed URLs keep their secret there. */
export function describeRequest(method: string, url: URL): string {
  return `${method} ${url.origin}${url.pathname}`;
}

/** The queries of the URLs that responses have named, as they were written. */
const writtenQueries = new WeakMap<URL, string>();

/** The path and query to send. `URL` escapes an apostrophe in a query, which would break a signature over it. */
export function requestTarget(url: URL): string {
  const written = writtenQueries.get(url);
  return url.pathname + (written?.replaceAll("'", '%27') === url.search ? written : url.search);
}

/** An HTTP response whose body has not been read. Exactly one of its methods must consume it. */
export class HttpResponse {
  readonly url: URL;
  readonly status: number;
  /** How much of the body `bytes` or `json` has read. */
  bytesRead = 0;
  readonly #request: string;
  readonly #response: Dispatcher.ResponseData;

  constructor(method: string, url: URL, response: Dispatcher.ResponseData) {
    this.url = url;
    this.status = response.statusCode;
    this.#request = describeRequest(method, url);
    this.#response = response;
  }

  get ok(): boolean {
    return this.status >= 200 && this.status < 300;
  }

  get length(): number | undefined {
    return parseCount(this.header('content-length'));
  }

  header(name: string): string | undefined {
    const value = this.#response.headers[name];
    return Array.isArray(value) ? value.join(', ') : value;
  }

  /** A URL that the response names, which may be relative to the request's. */
  resolve(target: string | undefined): URL {
    const url = target ? URL.parse(target, this.url.href) : null;
    if (url?.protocol !== 'https:' && url?.protocol !== 'http:')
      throw this.broken('it names no usable URL to go on to');
    writtenQueries.set(url, /\?[^#]*/.exec(target ?? '')?.[0] ?? '');
    return url;
  }

  /** A body that is cut gives the bytes that have arrived before it gives the error, so that a resume keeps them. */
  async *chunks(): AsyncGenerator<Buffer> {
    const { body } = this.#response;
    try {
      for await (const chunk of body) {
        yield chunk as Buffer;
        // TLS delivers 16 KiB at a time, and each chunk costs work in every later stage. A turn gathers all that has come.
        if (body.readableLength < body.readableHighWaterMark) await nextTurn();
      }
    } catch (cause) {
      if (body.readableLength > 0) yield body.read() as Buffer;
      throw new RegistryError('Unreachable', `${this.#request}: the response was cut: ${(cause as Error).message}`, {
        cause,
      });
    }
  }

  async bytes(limit: number, deadlineMs = BUFFERING_DEADLINE_MS): Promise<Buffer> {
    const deadline = setTimeout(() => this.#response.body.destroy(new Error('it is too slow')), deadlineMs);
    const bytes = await readUpTo(withinBudget(this.chunks()), limit).finally(() => clearTimeout(deadline));
    if (!bytes) throw this.broken(`the response is larger than the limit of ${limit} bytes`);
    this.bytesRead = bytes.length;
    return bytes;
  }

  async json(limit: number): Promise<Readonly<Record<string, unknown>>> {
    const value = parseJson(await this.bytes(limit));
    if (!value) throw this.broken('the response is not a JSON object');
    return value;
  }

  /** Reads a short body to keep the connection, and drops the connection for a long or slow one. */
  async discard(): Promise<void> {
    await this.#shortBody();
  }

  broken(cause: string): RegistryError {
    return new RegistryError('BrokenReply', `${this.#request}: ${cause}`, { status: this.status });
  }

  /** The error that this response stands for, with the registry's own words. */
  async failure(reason = this.#reason()): Promise<RegistryError> {
    const errors = parseJson(await this.#shortBody())?.errors;
    const { code, message, detail } = (Array.isArray(errors) ? (errors[0] ?? {}) : {}) as Record<string, unknown>;
    // Distribution puts its storage's error in `detail`, and a cloud's library names the cause last.
    const words = [code, message, this.status >= 500 ? JSON.stringify(detail) : undefined]
      .filter((part) => typeof part === 'string')
      .map((part) => part.slice(0, this.status >= 500 ? 1500 : 300).replace(/\p{Cc}/gu, ' '));
    return new RegistryError(reason, [`${this.#request}: ${this.status}`, ...words].join(' '), {
      status: this.status,
      code: typeof code === 'string' ? code : undefined,
      retryAfterMs: parseRetryAfter(this.header('retry-after'), Date.now()),
    });
  }

  #shortBody(): Promise<Buffer> {
    return this.bytes(MAX_ERROR_BYTES, 1000).catch(() => Buffer.alloc(0));
  }

  #reason(): FailureReason {
    if (this.status === 404) return 'NotFound';
    if (this.status === 429) return 'RateLimited';
    if (this.status === 408 || this.status === 407 || this.status >= 500) return 'Unreachable';
    // A web page with a 403 comes from a firewall or proxy on the way, and says nothing about the credential.
    if (this.status === 403 && this.header('content-type')?.startsWith('text/html')) return 'Unreachable';
    if (this.status === 401 || this.status === 403) return 'LoginRefused';
    return this.status >= 400 ? 'Rejected' : 'BrokenReply';
  }
}

async function* withinBudget(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  using share = documentsInTransit.share();
  for await (const chunk of chunks) {
    share.add(chunk.length);
    yield chunk;
  }
}

function parseJson(bytes: Buffer): Record<string, unknown> | undefined {
  try {
    const value: unknown = JSON.parse(bytes.toString());
    return typeof value === 'object' && value !== null ? (value as Record<string, unknown>) : undefined;
  } catch {
    return undefined;
  }
}

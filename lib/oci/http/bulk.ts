/**
 * The fast path for blobs from the cache and its bucket. undici allocates for every chunk, which costs more than TLS
 * does. This reads into one buffer and fills borrowed ones. It speaks HTTP/1.0, so that a body is never chunked: it
 * has a length, or ends with its connection.
 */
import { validateHeaderValue } from 'node:http';
import { connect, isIP, type LookupFunction, type OnReadOpts, type Socket } from 'node:net';
import { type ConnectionOptions, connect as connectTls } from 'node:tls';
import { BulkBody } from './bulk-body.ts';
import { parseCount } from './headers.ts';
import { hostnameOf } from './proxy-env.ts';
import type { RawResponse } from './response.ts';

export interface BulkOptions {
  readonly tls: ConnectionOptions;
  readonly lookup?: LookupFunction;
  /** The longest silence before a response, and within its body. */
  readonly timeoutMs: number;
  readonly stallMs: number;
}

type Headers = Readonly<Record<string, string | undefined>>;

const MAX_HEAD_BYTES = 16 * 1024;
/** An image of many small layers would otherwise pay a TLS handshake for each. */
const KEEP_ALIVE = { connections: 8, idleMs: 15_000 };
/** All sockets share this read buffer, because reads are handled one at a time and copied out at once. */
const landing = Buffer.allocUnsafeSlow(256 * 1024);

/** A connection that the server closed before any response. */
class ClosedError extends Error {}

export class BulkClient {
  readonly #options: BulkOptions;
  readonly #idle = new Set<BulkConnection>();

  constructor(options: BulkOptions) {
    this.#options = options;
  }

  async get(url: URL, headers: Headers, signal?: AbortSignal): Promise<RawResponse> {
    const lines = Object.entries({ ...headers, host: url.host, connection: 'keep-alive' }).flatMap(([name, value]) => {
      if (value === undefined) return [];
      validateHeaderValue(name, value);
      return `${name}: ${value}\r\n`;
    });
    const request = `GET ${url.pathname}${url.search} HTTP/1.0\r\n${lines.join('')}\r\n`;
    const kept = this.#idle.values().find(({ origin }) => origin === url.origin);
    try {
      if (kept) return await kept.send(request, signal);
    } catch (error) {
      // A server may close a kept-alive connection just as it is reused.
      if (!(error instanceof ClosedError)) throw error;
    }
    return new BulkConnection(url, this.#options, this.#idle).send(request, signal);
  }

  /** Closes the idle connections. Responses under way finish. */
  close(): void {
    for (const connection of this.#idle) connection.close();
  }
}

/** One request and its response. */
interface Exchange {
  readonly response: PromiseWithResolvers<RawResponse>;
  readonly onEnd: () => void;
  head: Buffer;
  body?: BulkBody;
  /** The bytes of the body that are still to come. Without a Content-Length, it is infinite. */
  left: number;
  reusable: boolean;
}

/** A socket that carries one exchange at a time, and is in `idle` between them. */
class BulkConnection {
  readonly origin: string;
  readonly #options: BulkOptions;
  readonly #idle: Set<BulkConnection>;
  readonly #socket: Socket;
  #exchange: Exchange | undefined;

  constructor(url: URL, options: BulkOptions, idle: Set<BulkConnection>) {
    this.origin = url.origin;
    this.#options = options;
    this.#idle = idle;
    const onread: OnReadOpts = {
      buffer: landing,
      callback: (size) => {
        this.#receive(landing.subarray(0, size));
        return true;
      },
    };
    const [host, secure] = [hostnameOf(url), url.protocol === 'https:'];
    const target = { host, port: Number(url.port) || (secure ? 443 : 80), lookup: options.lookup, onread };
    const servername = isIP(host) ? undefined : host;
    this.#socket = secure ? connectTls({ servername, ...options.tls, ...target }) : connect(target);
    this.#socket
      .setNoDelay()
      .on('timeout', () => this.#socket.isPaused() || this.#fail(new Error(`silence for ${this.#socket.timeout} ms`)))
      .on('error', (error: NodeJS.ErrnoException) =>
        this.#fail(error.code === 'ECONNRESET' || error.code === 'EPIPE' ? new ClosedError(error.message) : error),
      )
      .on('end', () => this.#exchange?.body && this.#exchange.left === Number.POSITIVE_INFINITY && this.#end(false))
      .on('close', () => this.#fail(new ClosedError('the server closed the connection')));
  }

  send(request: string, signal: AbortSignal | undefined): Promise<RawResponse> {
    const onAbort = (): void => this.#fail(new Error('the request was aborted'));
    signal?.addEventListener('abort', onAbort);
    this.#idle.delete(this);
    this.#exchange = {
      response: Promise.withResolvers(),
      onEnd: () => signal?.removeEventListener('abort', onAbort),
      head: Buffer.alloc(0),
      left: Number.POSITIVE_INFINITY,
      reusable: false,
    };
    this.#socket.ref().setTimeout(this.#options.timeoutMs).write(request, 'latin1');
    return this.#exchange.response.promise;
  }

  close(): void {
    this.#idle.delete(this);
    this.#socket.destroy();
  }

  #receive(bytes: Buffer): void {
    const exchange = this.#exchange;
    if (!exchange) return this.close();
    if (!exchange.body) return this.#receiveHead(exchange, bytes);
    exchange.body.gather(bytes.subarray(0, Math.min(bytes.length, exchange.left)));
    exchange.left -= bytes.length;
    if (exchange.left <= 0) this.#end(exchange.reusable && exchange.left === 0);
  }

  #receiveHead(exchange: Exchange, bytes: Buffer): void {
    const head = Buffer.concat([exchange.head, bytes]);
    const end = head.indexOf('\r\n\r\n');
    exchange.head = head;
    if (end < 0 && head.length <= MAX_HEAD_BYTES) return;
    const response = end < 0 ? undefined : parseHead(head.toString('latin1', 0, end));
    if (!response) return this.#fail(new Error('the response is not HTTP'));
    const whileCurrent = (act: () => unknown) => (): void => {
      if (this.#exchange === exchange) act();
    };
    exchange.body = new BulkBody({
      pause: whileCurrent(() => this.#socket.pause()),
      resume: whileCurrent(() => this.#socket.resume()),
      destroy: whileCurrent(() => this.#fail(new Error('the body was dropped'))),
    });
    exchange.left = parseCount(response.headers['content-length']) ?? exchange.left;
    exchange.reusable = response.headers.connection?.toLowerCase() === 'keep-alive';
    exchange.response.resolve({ ...response, body: exchange.body });
    this.#socket.setTimeout(this.#options.stallMs);
    this.#receive(head.subarray(end + 4));
  }

  #end(reuse: boolean): void {
    this.#leave()?.body?.finish();
    if (!reuse || this.#idle.size >= KEEP_ALIVE.connections) return this.close();
    this.#socket.unref().setTimeout(KEEP_ALIVE.idleMs).resume();
    this.#idle.add(this);
  }

  #fail(error: Error): void {
    const exchange = this.#leave();
    this.close();
    exchange?.response.reject(error);
    exchange?.body?.destroy(error);
  }

  #leave(): Exchange | undefined {
    const exchange = this.#exchange;
    this.#exchange = undefined;
    exchange?.onEnd();
    return exchange;
  }
}

function parseHead(text: string): { statusCode: number; headers: Headers } | undefined {
  const [first = '', ...lines] = text.split('\r\n');
  const status = /^HTTP\/1\.[01] (\d{3})\b/.exec(first)?.[1];
  const fields = lines.map((line): [string, string] => {
    const colon = line.indexOf(':');
    return [line.slice(0, colon).toLowerCase(), line.slice(colon + 1).trim()];
  });
  return status ? { statusCode: Number(status), headers: Object.fromEntries(fields) } : undefined;
}

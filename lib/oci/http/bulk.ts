/**
 * The HTTP/1.1 client for downloads of blobs. undici allocates for every chunk, which costs more than TLS does. This
 * reads into one buffer and fills borrowed ones.
 */
import { validateHeaderName, validateHeaderValue } from 'node:http';
import { connect, isIP, type LookupFunction, type OnReadOpts, type Socket } from 'node:net';
import { type ConnectionOptions, connect as connectTls } from 'node:tls';
import { BulkBody } from './bulk-body.ts';
import { hostnameOf } from './proxy-env.ts';
import type { RawResponse } from './response.ts';
import { MalformedResponseError, type ResponseHead, ResponseParser } from './response-parser.ts';

export interface BulkOptions {
  readonly tls: ConnectionOptions;
  readonly lookup?: LookupFunction;
  /** The time for connecting, with the TLS handshake. */
  readonly connectMs: number;
  /** The time from then until the response's headers are complete. */
  readonly timeoutMs: number;
  /** The longest silence within a body. */
  readonly stallMs: number;
}

type Headers = Readonly<Record<string, string | undefined>>;

/** An image of many small layers would otherwise pay a TLS handshake for each. */
const KEEP_ALIVE = { connections: 16, idleMs: 15_000 };
/** All sockets share this read buffer, because reads are handled one at a time and copied out at once. */
const landing = Buffer.allocUnsafeSlow(256 * 1024);

/** A connection that the server closed before its response was complete. */
class ClosedError extends Error {
  readonly code = 'ECONNRESET';
}

export class BulkClient {
  readonly #options: BulkOptions;
  readonly #idle = new Set<BulkConnection>();

  constructor(options: BulkOptions) {
    this.#options = options;
  }

  async get(url: URL, headers: Headers, signal?: AbortSignal): Promise<RawResponse> {
    const request = formatRequest(url, headers);
    const kept = this.#idle.values().find(({ origin }) => origin === url.origin);
    const open = (): BulkConnection => new BulkConnection(url, this.#options, this.#idle);
    try {
      return await (kept ?? open()).send(request, signal);
    } catch (error) {
      // A server may close a connection just as it is used, above all a kept-alive one.
      if (!(error instanceof ClosedError)) throw error;
    }
    signal?.throwIfAborted();
    return open().send(request, signal);
  }

  /** Closes the idle connections. Responses under way finish. */
  close(): void {
    for (const connection of this.#idle) connection.close();
  }
}

function formatRequest(url: URL, headers: Headers): string {
  const fields = new Map([['host', url.host]]);
  for (const [name, value] of Object.entries(headers)) {
    if (value === undefined) continue;
    validateHeaderName(name);
    validateHeaderValue(name, value);
    fields.set(name.toLowerCase(), value);
  }
  const lines = [...fields].map(([name, value]) => `${name}: ${value}\r\n`);
  return `GET ${url.pathname}${url.search} HTTP/1.1\r\n${lines.join('')}\r\n`;
}

/** One request and its response. */
interface Exchange {
  readonly parser: ResponseParser;
  readonly response: PromiseWithResolvers<RawResponse>;
  readonly body: BulkBody;
  readonly onEnd: () => void;
}

/** A socket that carries one exchange at a time, and is in `idle` between them. */
class BulkConnection {
  readonly origin: string;
  readonly #options: BulkOptions;
  readonly #idle: Set<BulkConnection>;
  readonly #socket: Socket;
  #exchange: Exchange | undefined;
  /** Bounds the wait for the connection, and then for the headers. An idle timeout would let a server drip them. */
  #deadline: NodeJS.Timeout | undefined;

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
    const port = Number(url.port) || (secure ? 443 : 80);
    const target = { host, port, lookup: options.lookup, autoSelectFamily: true, onread };
    const servername = isIP(host) ? undefined : host;
    this.#socket = secure
      ? connectTls({ servername, ALPNProtocols: ['http/1.1'], ...options.tls, ...target })
      : connect(target);
    this.#socket
      .setNoDelay()
      .once(secure ? 'secureConnect' : 'connect', () => this.#setDeadline('response', options.timeoutMs))
      .on('timeout', () => this.#fail(new Error(`silence for ${this.#socket.timeout} ms`)))
      .on('error', (error: NodeJS.ErrnoException) =>
        this.#fail(error.code === 'ECONNRESET' || error.code === 'EPIPE' ? new ClosedError(error.message) : error),
      )
      .on('end', () => (this.#exchange?.parser.endsWithConnection ? this.#end() : this.#closedByServer()))
      .on('close', () => this.#closedByServer());
  }

  send(request: string, signal: AbortSignal | undefined): Promise<RawResponse> {
    const whileCurrent = (act: () => void) => (): void => {
      if (this.#exchange?.body === body) act();
    };
    const body: BulkBody = new BulkBody({
      // A slow reader's silence is not the server's, so the timeout stops with the socket.
      pause: whileCurrent(() => this.#socket.pause().setTimeout(0)),
      resume: whileCurrent(() => this.#socket.isPaused() && this.#socket.resume().setTimeout(this.#options.stallMs)),
      destroy: whileCurrent(() => this.#fail(new Error('the body was dropped'))),
    });
    const response = Promise.withResolvers<RawResponse>();
    const onHead = (head: ResponseHead): void => {
      clearTimeout(this.#deadline);
      this.#socket.setTimeout(this.#options.stallMs);
      response.resolve({ ...head, body });
    };
    const onAbort = (): void => {
      const error = new Error('the request was aborted');
      this.#fail(error);
      body.destroy(error);
    };
    signal?.addEventListener('abort', onAbort);
    this.#exchange = {
      parser: new ResponseParser({ onHead, onBody: (bytes) => body.gather(bytes) }),
      response,
      body,
      onEnd: () => signal?.removeEventListener('abort', onAbort),
    };
    if (this.#idle.delete(this)) this.#setDeadline('response', this.#options.timeoutMs);
    else this.#setDeadline('connection', this.#options.connectMs);
    this.#socket.ref().setTimeout(0).write(request, 'latin1');
    return response.promise;
  }

  close(): void {
    this.#idle.delete(this);
    this.#socket.destroy();
  }

  #setDeadline(awaited: 'connection' | 'response', ms: number): void {
    clearTimeout(this.#deadline);
    this.#deadline = setTimeout(() => this.#fail(new Error(`timeout: no ${awaited} within ${ms} ms`)), ms);
  }

  #receive(bytes: Buffer): void {
    const parser = this.#exchange?.parser;
    if (!parser) return this.close();
    try {
      parser.parse(bytes);
    } catch (error) {
      if (!(error instanceof MalformedResponseError)) throw error;
      return this.#fail(error);
    }
    if (parser.done) this.#end();
  }

  #end(): void {
    const exchange = this.#leave();
    exchange?.body.end();
    if (!exchange?.parser.reusable || this.#idle.size >= KEEP_ALIVE.connections) return this.close();
    this.#socket.unref().setTimeout(KEEP_ALIVE.idleMs).resume();
    this.#idle.add(this);
  }

  #closedByServer(): void {
    this.#fail(new ClosedError('the server closed the connection'));
  }

  #fail(error: Error): void {
    const exchange = this.#leave();
    this.close();
    exchange?.response.reject(error);
    exchange?.body.end(error);
  }

  #leave(): Exchange | undefined {
    const exchange = this.#exchange;
    this.#exchange = undefined;
    clearTimeout(this.#deadline);
    exchange?.onEnd();
    return exchange;
  }
}

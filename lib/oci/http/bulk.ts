/**
 * The fast path for blobs between Larder's own parts. undici allocates for every chunk, which costs more than TLS
 * does. This reads into one buffer and fills borrowed ones. It speaks HTTP/1.0, so that a body is never chunked and
 * ends with its connection.
 */
import { validateHeaderValue } from 'node:http';
import { connect, type OnReadOpts, type Socket } from 'node:net';
import { Readable } from 'node:stream';
import { type ConnectionOptions, connect as connectTls } from 'node:tls';
import { BUFFER_BYTES, borrowBuffer } from '../buffers.ts';
import { hostnameOf } from './proxy-env.ts';
import type { RawResponse } from './response.ts';

export interface BulkRequest {
  readonly headers: Readonly<Record<string, string | undefined>>;
  readonly tls: ConnectionOptions;
  readonly timeoutMs: number;
  readonly signal: AbortSignal | undefined;
}

const MAX_HEAD_BYTES = 16 * 1024;
/** All sockets share this read buffer, because reads are handled one at a time and copied out at once. */
const landing = Buffer.allocUnsafeSlow(256 * 1024);

export function bulkGet(url: URL, { headers, tls, timeoutMs, signal }: BulkRequest): Promise<RawResponse> {
  const lines = Object.entries({ ...headers, host: url.host }).flatMap(([name, value]) => {
    if (value === undefined) return [];
    validateHeaderValue(name, value);
    return `${name}: ${value}\r\n`;
  });
  const { promise, resolve, reject } = Promise.withResolvers<RawResponse>();
  let head = Buffer.alloc(0);
  let body: Body | undefined;

  const onread: OnReadOpts = {
    buffer: landing,
    callback(size) {
      if (body) return body.gather(landing.subarray(0, size));
      head = Buffer.concat([head, landing.subarray(0, size)]);
      const end = head.indexOf('\r\n\r\n');
      const response = end < 0 ? undefined : parseHead(head.toString('latin1', 0, end));
      if (!response && (end >= 0 || head.length > MAX_HEAD_BYTES))
        socket.destroy(new Error('the response is not HTTP'));
      if (!response) return true;
      body = new Body(socket);
      resolve({ ...response, body });
      return body.gather(head.subarray(end + 4));
    },
  };
  const target = { host: hostnameOf(url), port: Number(url.port) || (url.protocol === 'https:' ? 443 : 80), onread };
  const socket: Socket = url.protocol === 'https:' ? connectTls({ ...tls, ...target }) : connect(target);
  const onAbort = (): void => void socket.destroy(new Error('the request was aborted'));
  signal?.addEventListener('abort', onAbort);
  socket
    .setTimeout(timeoutMs, () => socket.isPaused() || socket.destroy(new Error(`silence for ${timeoutMs} ms`)))
    .on('error', (error) => (body ? body.destroy(error) : reject(error)))
    .on('end', () => body?.finish())
    .on('close', () => {
      signal?.removeEventListener('abort', onAbort);
      reject(new Error('the connection closed without a response'));
    })
    .write(`GET ${url.pathname}${url.search} HTTP/1.0\r\n${lines.join('')}\r\n`, 'latin1');
  return promise;
}

function parseHead(text: string): Omit<RawResponse, 'body'> | undefined {
  const [first = '', ...lines] = text.split('\r\n');
  const status = /^HTTP\/1\.[01] (\d{3})\b/.exec(first)?.[1];
  const fields = lines.map((line): [string, string] => {
    const colon = line.indexOf(':');
    return [line.slice(0, colon).toLowerCase(), line.slice(colon + 1).trim()];
  });
  return status ? { statusCode: Number(status), headers: Object.fromEntries(fields) } : undefined;
}

/** Gathers reads into full buffers, and gives out a part-filled one as soon as the socket has no more for now. */
class Body extends Readable {
  readonly #socket: Socket;
  #buffer: Buffer | undefined;
  #filled = 0;
  #flushing = false;

  constructor(socket: Socket) {
    // Object mode keeps the stream from joining buffers into new ones.
    super({ objectMode: true, highWaterMark: 2 });
    this.#socket = socket;
  }

  gather(bytes: Buffer): true {
    for (let at = 0; at < bytes.length; ) {
      this.#buffer ??= borrowBuffer();
      const copied = bytes.copy(this.#buffer, this.#filled, at);
      at += copied;
      this.#filled += copied;
      if (this.#filled === BUFFER_BYTES) this.#flush();
    }
    if (this.#flushing) return true;
    this.#flushing = true;
    setImmediate(() => {
      this.#flushing = false;
      this.#flush();
    });
    return true;
  }

  finish(): void {
    this.#flush();
    this.push(null);
  }

  override _read(): void {
    this.#socket.resume();
  }

  override _destroy(error: Error | null, done: (error: Error | null) => void): void {
    this.#socket.destroy();
    done(error);
  }

  #flush(): void {
    const chunk = this.#buffer?.subarray(0, this.#filled);
    this.#buffer = undefined;
    this.#filled = 0;
    if (chunk && !this.push(chunk)) this.#socket.pause();
  }
}

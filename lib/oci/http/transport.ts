import type { LookupAddress } from 'node:dns';
import { lookup } from 'node:dns/promises';
import { isIP } from 'node:net';
import type { Readable } from 'node:stream';
import { type ConnectionOptions, createSecureContext, getCACertificates, type SecureContext } from 'node:tls';
import { Agent, buildConnector, type Dispatcher, errors, ProxyAgent } from 'undici';
import { unlessAborted } from '../../base/deadline.ts';
import { messageOf } from '../../base/message.ts';
import { CorruptContentError } from '../digest.ts';
import { RegistryError } from '../errors.ts';
import { readSize } from '../transit.ts';
import { dial } from './dial.ts';
import { type Environment, hostnameOf, proxyFor } from './proxy-env.ts';
import { describeRequest, HttpResponse, requestTarget } from './response.ts';

export type Resolver = (hostname: string) => Promise<readonly LookupAddress[]>;

export interface TransportOptions {
  /** PEM certificates to trust beside the system's. */
  readonly ca?: readonly string[];
  /** The name that the certificate must have, when it is not the host's. Only `ca` is then trusted. */
  readonly servername?: string;
  readonly clientCertificate?: { readonly cert: string; readonly key: string };
  /** Accepts any certificate. */
  readonly insecure?: boolean;
  /** Judges each address after name resolution, so for redirects and token services too. */
  readonly mayDial?: (address: string) => boolean;
  readonly resolver?: Resolver;
  /** Holds HTTP_PROXY, HTTPS_PROXY and NO_PROXY. */
  readonly env?: Environment;
  /** The longest silence, while connecting, before a response, or within a body. */
  readonly timeoutMs?: number;
  /** A shorter limit for silence within a body. */
  readonly stallMs?: number;
}

export interface HttpRequest {
  readonly method: 'GET' | 'HEAD' | 'POST' | 'PUT' | 'PATCH' | 'DELETE';
  readonly headers?: Readonly<Record<string, string | undefined>>;
  /** A stream is given by a function, so that the request can be sent again. */
  readonly body?: string | Uint8Array | (() => AsyncIterable<Uint8Array> | Promise<AsyncIterable<Uint8Array>>);
  readonly signal?: AbortSignal;
  /** With `manual`, a redirect is not followed. */
  readonly redirect?: 'manual';
}

type TlsOptions = Pick<ConnectionOptions, 'secureContext' | 'rejectUnauthorized' | 'servername'>;

const MAX_HEADER_BYTES = 64 * 1024;
const DEFAULT_TIMEOUT_MS = 30_000;
const HANDSHAKE_TIMEOUT_MS = 10_000;
/** Node gives up on each of a proxy's addresses but the last after this long. It outlasts a lost SYN. */
const PROXY_ATTEMPT_MS = 2500;
/** A registry may hash or move a whole blob before it answers an upload. */
const UPLOAD_TIMEOUT_MS = 600_000;

/** Sends single HTTP requests over kept-alive connections, and turns their faults into `RegistryError`s. */
export class Transport {
  readonly #options: TransportOptions;
  /** The dispatchers, by scheme and proxy URL. */
  readonly #dispatchers = new Map<string, Dispatcher>();
  #tls: TlsOptions | undefined;

  constructor(options: TransportOptions) {
    this.#options = options;
  }

  async send(url: URL, request: HttpRequest): Promise<HttpResponse> {
    try {
      const proxy = proxyFor(url, this.#options.env ?? {});
      // Behind a proxy, outside names often do not resolve at all. Then the proxy's own rules are the guard.
      if (proxy && this.#options.mayDial)
        this.#permitted(hostnameOf(url), await this.#resolve(hostnameOf(url)).catch(() => []));
      return await this.#dispatch(this.#dispatcher(url, proxy), url, request).catch((error: unknown) => {
        // A server may close a kept-alive connection just as it is reused.
        if (request.body === undefined && isClosedConnection(error))
          return this.#dispatch(this.#dispatcher(url, proxy), url, request);
        throw error;
      });
    } catch (error) {
      throw explain(error, describeRequest(request.method, url));
    }
  }

  /** Lets requests under way finish. */
  async close(): Promise<void> {
    const dispatchers = [...this.#dispatchers.values()];
    this.#dispatchers.clear();
    await Promise.all(dispatchers.map((dispatcher) => dispatcher.close()));
  }

  async #dispatch(
    dispatcher: Dispatcher,
    url: URL,
    { method, headers, body, signal }: HttpRequest,
  ): Promise<HttpResponse> {
    signal?.throwIfAborted();
    const pending = dispatcher.request({
      origin: url.origin,
      path: requestTarget(url),
      method,
      headers,
      // undici documents async iterables as bodies, though its types leave them out.
      body: typeof body === 'function' ? ((await body()) as unknown as Readable) : body,
      signal,
      highWaterMark: readSize(),
      headersTimeout: method === 'PUT' || method === 'PATCH' ? UPLOAD_TIMEOUT_MS : undefined,
      // undici otherwise closes the connection after a HEAD, in case a server sends a body with it.
      reset: method === 'HEAD' ? false : undefined,
    });
    // undici notices an abort only once it has a connection, which takes long when packets are dropped.
    const response = await unlessAborted(pending, signal);
    // An error on a body that nobody reads must not end the process. A reader still gets the error.
    response.body.on('error', () => undefined);
    return new HttpResponse(method, url, response);
  }

  #tlsOptions(): TlsOptions {
    const { insecure, servername } = this.#options;
    this.#tls ??= {
      secureContext: secureContext(this.#options),
      rejectUnauthorized: !insecure,
      ...(servername && { servername }),
    };
    return this.#tls;
  }

  async #resolve(hostname: string): Promise<readonly LookupAddress[]> {
    if (isIP(hostname)) return [{ address: hostname, family: isIP(hostname) }];
    return this.#options.resolver?.(hostname) ?? lookup(hostname, { all: true });
  }

  #permitted(hostname: string, addresses: readonly LookupAddress[]): LookupAddress[] {
    const refused = addresses.find(({ address }) => this.#options.mayDial?.(address) === false);
    if (refused)
      throw new RegistryError('Forbidden', `${hostname} is at ${refused.address}, which Larder may not dial`);
    return [...addresses];
  }

  #connector(timeoutMs: number, handshake: buildConnector.connector): buildConnector.connector {
    return (target, done) => {
      const isSecure = target.protocol === 'https:';
      const late = new AbortController();
      const timer = setTimeout(() => late.abort(new Error(`timeout: no connection within ${timeoutMs} ms`)), timeoutMs);
      unlessAborted(this.#resolve(target.hostname), late.signal)
        .then((found) =>
          dial(this.#permitted(target.hostname, found), Number(target.port) || (isSecure ? 443 : 80), late.signal),
        )
        .then((socket) => (isSecure ? handshake({ ...target, httpSocket: socket }, done) : done(null, socket)))
        .catch((error: Error) => done(error, null))
        .finally(() => clearTimeout(timer));
    };
  }

  #dispatcher({ protocol }: URL, proxy = ''): Dispatcher {
    const key = `${protocol} ${proxy}`;
    let dispatcher = this.#dispatchers.get(key);
    if (dispatcher) return dispatcher;
    const { timeoutMs = DEFAULT_TIMEOUT_MS, stallMs = timeoutMs } = this.#options;
    const timeout = Math.min(timeoutMs, HANDSHAKE_TIMEOUT_MS);
    const tls = key.includes('https:') ? this.#tlsOptions() : {};
    // HTTP/2 would put all blobs on one connection, whose window is then the limit.
    const shared = {
      headersTimeout: timeoutMs,
      bodyTimeout: stallMs,
      maxHeaderSize: MAX_HEADER_BYTES,
      allowH2: false,
    };
    dispatcher = proxy
      ? new ProxyAgent({
          ...shared,
          uri: proxy,
          proxyTunnel: false,
          requestTls: { ...tls, timeout },
          proxyTls: { secureContext: tls.secureContext, timeout, autoSelectFamilyAttemptTimeout: PROXY_ATTEMPT_MS },
        })
      : new Agent({
          ...shared,
          keepAliveTimeout: 30_000,
          connect: this.#connector(timeoutMs, buildConnector({ ...tls, timeout, allowH2: false })),
        });
    this.#dispatchers.set(key, dispatcher);
    return dispatcher;
  }
}

let defaultContext: SecureContext | undefined;

/** The system's CAs, with `SSL_CERT_FILE` and `SSL_CERT_DIR`, as clients in Go have them, and Node's own too. */
export function trustedCas(): string[] {
  return [...new Set([...getCACertificates(), ...getCACertificates('system')])];
}

/** The default context is built once, because reading the CAs takes longer than a handshake. */
function secureContext({ ca = [], servername, clientCertificate }: TransportOptions): SecureContext {
  if (servername && ca.length > 0) return createSecureContext({ ...clientCertificate, ca: [...ca] });
  const build = (): SecureContext =>
    createSecureContext({
      ...clientCertificate,
      ca: [...trustedCas(), ...ca],
    });
  return ca.length > 0 || clientCertificate ? build() : (defaultContext ??= build());
}

export function codeOf(error: unknown): string {
  return error instanceof Error && 'code' in error ? String(error.code) : '';
}

export function isClosedConnection(error: unknown): boolean {
  return ['UND_ERR_SOCKET', 'ECONNRESET', 'EPIPE'].includes(codeOf(error));
}

function explain(cause: unknown, request: string): Error {
  if (cause instanceof RegistryError || cause instanceof CorruptContentError) return cause;
  const code = codeOf(cause);
  const first: unknown = cause instanceof AggregateError ? cause.errors[0] : cause;
  const message = messageOf(first).trim();
  if (/CERT|TLS|SSL|SIGNATURE|ISSUER/.test(code))
    return new RegistryError('TLSFailure', `${request}: ${message}`, { cause });
  if (code.endsWith('HEADERS_OVERFLOW'))
    return new RegistryError(
      'BrokenReply',
      `${request}: the response's headers are larger than the limit of ${MAX_HEADER_BYTES} bytes`,
      { cause },
    );
  const malformed =
    cause instanceof errors.HTTPParserError || cause instanceof errors.ResponseContentLengthMismatchError;
  return new RegistryError(malformed ? 'BrokenReply' : 'Unreachable', `${request}: ${message}`, { cause });
}

import type { OutgoingHttpHeaders, ServerResponse } from 'node:http';
import { asRegistryError, BlockedError, isPolicyRefusal } from '../errors.ts';

export const CHALLENGE = { 'www-authenticate': 'Basic realm="larder"' };

/** An answer in the registry's error format. */
export class HttpError extends Error {
  override readonly name = 'HttpError';
  readonly status: number;
  readonly code: string;
  readonly headers: OutgoingHttpHeaders;

  constructor(status: number, code: string, message: string, headers: OutgoingHttpHeaders = {}) {
    super(message);
    this.status = status;
    this.code = code;
    this.headers = headers;
  }

  /** `unknownCode` is the error code for what was not found. */
  static from(cause: unknown, unknownCode = 'NAME_UNKNOWN'): HttpError {
    if (cause instanceof HttpError) return cause;
    const { reason, status, message, retryAfterMs = 1000 } = asRegistryError(cause);
    if (reason === 'NotFound') return new HttpError(404, unknownCode, message);
    if (reason === 'LoginRefused') return new HttpError(401, 'UNAUTHORIZED', message, CHALLENGE);
    if (reason === 'Forbidden' || cause instanceof BlockedError || isPolicyRefusal(cause))
      return new HttpError(403, 'DENIED', message);
    if (reason === 'RateLimited') {
      return new HttpError(429, 'TOOMANYREQUESTS', message, { 'retry-after': String(Math.ceil(retryAfterMs / 1000)) });
    }
    return status === 416 ? new HttpError(416, 'RANGE_INVALID', message) : new HttpError(502, 'UNAVAILABLE', message);
  }

  send(response: ServerResponse, headers: OutgoingHttpHeaders = {}): void {
    // Once a body has begun, only an early end can say that it failed. Runtimes resume after one, but not after a reset.
    if (response.headersSent) return response.socket?.destroySoon();
    sendJson(
      response,
      this.status,
      { errors: [{ code: this.code, message: this.message }] },
      { ...headers, ...this.headers },
    );
  }
}

export function sendJson(
  response: ServerResponse,
  status: number,
  value: unknown,
  headers: OutgoingHttpHeaders = {},
): void {
  const body = JSON.stringify(value);
  response.writeHead(status, {
    'content-type': 'application/json',
    'content-length': Buffer.byteLength(body),
    ...headers,
  });
  response.end(body);
}

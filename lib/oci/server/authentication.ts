/**
 * How a client's credential reaches Larder. Most clients send theirs unasked, but containerd does so only after a 401,
 * and gives up on a Basic challenge when it has none. A Bearer challenge has neither drawback: containerd answers it
 * with its credential if it has one, and anonymously if not. The token just wraps that credential, and grants nothing.
 */
import type { IncomingMessage, ServerResponse } from 'node:http';
import { decodeCredential, type PasswordCredential, parseBasicAuthorization } from '../credential.ts';
import { CHALLENGE, HttpError, sendJson } from './http-error.ts';

export const TOKEN_PATH = '/v2/token';
/** The token of a client that was asked for its credential, and has none. */
export const ANONYMOUS_TOKEN = 'anonymous';

/** Only on the loopback is the realm's scheme certain. Any other host name may be that of a proxy that terminates TLS. */
const LOOPBACK_HOST = /^(?:localhost|127(?:\.\d{1,3}){3}|\[::1\])(?::\d{1,5})?$/;

export function credentialOf({ headers: { authorization } }: IncomingMessage): PasswordCredential | undefined {
  const [, token] = /^bearer (.+)$/i.exec(authorization ?? '') ?? [];
  if (token === undefined) return parseBasicAuthorization(authorization);
  return token === ANONYMOUS_TOKEN ? undefined : decodeCredential(token);
}

/** Serves `TOKEN_PATH`. containerd tries OAuth's POST first, and turns to GET after a 404. */
export function serveToken(request: IncomingMessage, response: ServerResponse): void {
  if (request.method !== 'GET') return new HttpError(404, 'UNSUPPORTED', 'ask for a token with GET').send(response);
  const credential = parseBasicAuthorization(request.headers.authorization);
  const token = credential
    ? Buffer.from(`${credential.username}:${credential.password}`).toString('base64')
    : ANONYMOUS_TOKEN;
  sendJson(response, 200, { token }, { 'cache-control': 'no-store' });
}

/**
 * The 401 that asks a client for its credential, in place of `failure` or of a stored image that may be out of date.
 * There is none for a client that has been asked already, or that would lose the stored image by being asked.
 */
export function challengeFor(request: IncomingMessage, failure?: HttpError): HttpError | undefined {
  const { authorization, host = '', 'user-agent': userAgent = '' } = request.headers;
  if (authorization) return undefined;
  const message = `a credential may be needed${failure ? `: ${failure.message}` : ''}`;
  if (userAgent.startsWith('containerd/') && LOOPBACK_HOST.test(host)) {
    const challenge = `Bearer realm="http://${host}${TOKEN_PATH}",service="larder"`;
    return new HttpError(401, 'UNAUTHORIZED', message, { 'www-authenticate': challenge });
  }
  return failure && new HttpError(401, 'UNAUTHORIZED', message, CHALLENGE);
}

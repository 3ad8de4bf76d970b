import { hash, timingSafeEqual } from 'node:crypto';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { readBody } from '../../lib/async/body.ts';
import { type CallName, TOKEN_HEADER } from '../../lib/control/api.ts';
import { InvalidReferenceError } from '../../lib/oci/reference.ts';
import { HttpError, sendJson } from '../../lib/oci/server/http-error.ts';
import { messageOf } from '../../lib/service/log.ts';
import type { Calls } from './calls.ts';

/** Room for the needs of a cluster with a hundred thousand images. */
const MAX_CALL_BYTES = 32 * 1024 * 1024;

export function holdsToken(request: IncomingMessage, token: string | undefined): boolean {
  const given = request.headers[TOKEN_HEADER];
  if (!token || typeof given !== 'string') return false;
  return timingSafeEqual(hash('sha256', given, 'buffer'), hash('sha256', token, 'buffer'));
}

/** Reads a request's body, and fails with 413 when it is larger than `limit`. */
export async function requireBody(request: IncomingMessage, limit: number): Promise<Buffer> {
  const body = await readBody(request, limit);
  if (body) return body;
  throw new HttpError(413, 'SIZE_INVALID', `the body is larger than the limit of ${limit} bytes`, {
    connection: 'close',
  });
}

/** Serves `POST /control/<name>` to a caller whose token has been checked. */
export async function serveCall(calls: Calls, request: IncomingMessage, response: ServerResponse): Promise<void> {
  try {
    const name = request.url?.slice('/control/'.length) ?? '';
    if (request.method !== 'POST' || !Object.hasOwn(calls, name))
      throw new HttpError(404, 'UNSUPPORTED', 'no such call');
    const call = calls[name as CallName] as (body: unknown) => unknown;
    sendJson(response, 200, await call(JSON.parse((await requireBody(request, MAX_CALL_BYTES)).toString() || '{}')));
  } catch (error) {
    const malformed = [SyntaxError, TypeError, InvalidReferenceError].some((kind) => error instanceof kind);
    const refusal = malformed
      ? new HttpError(400, 'INVALID', messageOf(error))
      : new HttpError(503, 'UNAVAILABLE', messageOf(error));
    (error instanceof HttpError ? error : refusal).send(response);
  }
}

import { hash, timingSafeEqual } from 'node:crypto';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { type CallName, TOKEN_HEADER } from '../../lib/control/api.ts';
import { InvalidReferenceError } from '../../lib/oci/reference.ts';
import { Refusal, sendJson } from '../../lib/oci/server/refusal.ts';
import { messageOf } from '../../lib/service/log.ts';
import type { Calls } from './calls.ts';

/** Room for the needs of a cluster with a hundred thousand images. */
const MAX_CALL_BYTES = 32 * 1024 * 1024;

export function holdsToken(request: IncomingMessage, token: string | undefined): boolean {
  const given = request.headers[TOKEN_HEADER];
  if (!token || typeof given !== 'string') return false;
  return timingSafeEqual(hash('sha256', given, 'buffer'), hash('sha256', token, 'buffer'));
}

export async function readBody(request: IncomingMessage, limit: number): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let size = 0;
  for await (const chunk of request.iterator({ destroyOnReturn: false }) as AsyncIterable<Buffer>) {
    size += chunk.length;
    if (size > limit)
      throw new Refusal(413, 'SIZE_INVALID', `the body is larger than the limit of ${limit} bytes`, {
        connection: 'close',
      });
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

/** Serves `POST /control/<name>` to a caller whose token has been checked. */
export async function serveCall(calls: Calls, request: IncomingMessage, response: ServerResponse): Promise<void> {
  try {
    const name = request.url?.slice('/control/'.length) ?? '';
    if (request.method !== 'POST' || !Object.hasOwn(calls, name)) throw new Refusal(404, 'UNSUPPORTED', 'no such call');
    const call = calls[name as CallName] as (body: unknown) => unknown;
    sendJson(response, 200, await call(JSON.parse((await readBody(request, MAX_CALL_BYTES)).toString() || '{}')));
  } catch (error) {
    const malformed = [SyntaxError, TypeError, InvalidReferenceError].some((kind) => error instanceof kind);
    const refusal = malformed
      ? new Refusal(400, 'INVALID', messageOf(error))
      : new Refusal(503, 'UNAVAILABLE', messageOf(error));
    (error instanceof Refusal ? error : refusal).send(response);
  }
}

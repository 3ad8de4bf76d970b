import type { IncomingMessage } from 'node:http';
import { createServer } from 'node:https';
import { createSecureContext } from 'node:tls';
import { readBody } from '../lib/base/body.ts';
import { messageOf } from '../lib/base/message.ts';
import { sleep } from '../lib/base/sleep.ts';
import { InputError } from '../lib/config/input.ts';
import { watchFiles } from '../lib/config/watched-files.ts';
import type { Service } from '../lib/process/lifecycle.ts';
import { listen } from '../lib/process/listen.ts';
import type { RequestResult, WebhookMetrics } from './metrics.ts';
import { type AdmissionReview, formatResponse, parseReview, type ReviewHandler } from './review.ts';

/** The size limit for a review. It holds two versions of an object, and the API server takes objects of up to 3 MiB. */
export const MAX_BODY_BYTES = 7 * 1024 * 1024;
/**
 * How long an idle connection stays open. It is longer than the API server keeps one, so that no request meets a
 * closing connection.
 */
const KEEP_ALIVE_MS = 120_000;

export interface Endpoint {
  readonly host?: string | undefined;
  readonly port: number;
  readonly certFile: string;
  readonly keyFile: string;
  /** Gives the handler for the reviews that are posted to a path, if there is one. */
  readonly handlerAt: (path: string) => ReviewHandler | undefined;
  /** How long to go on answering after the signal to stop, while the Service's endpoints catch up. */
  readonly drainMs: number;
}

interface ReviewResponse {
  readonly status: number;
  readonly body: string;
  /** Set for every request that was meant as a review. */
  readonly result?: RequestResult;
  /** A binding may be held on purpose, so it is not counted with the admissions. */
  readonly isBinding?: boolean;
}

/** Answers reviews over HTTPS until the service stops, with whichever certificate is on disk. Resolves to the port. */
export async function serveReviews(service: Service, endpoint: Endpoint, metrics: WebhookMetrics): Promise<number> {
  const { log, signal, onStop } = service;
  const { certFile, keyFile, host, port } = endpoint;
  const pair = await watchFiles([certFile, keyFile], ([cert, key]) => checkedPair({ cert, key }, endpoint), service);

  async function admit(review: AdmissionReview, handler: ReviewHandler): Promise<ReviewResponse> {
    try {
      const mutation = await handler(review.request);
      const result = mutation.patch.length > 0 ? 'patched' : 'unchanged';
      return { status: 200, body: formatResponse(review, mutation), result };
    } catch (error) {
      log.error({ err: error, namespace: review.request.namespace }, 'a pod is admitted unchanged after an error');
      const warnings = [`the pod is unchanged after an error: ${messageOf(error)}`];
      return { status: 200, body: formatResponse(review, { patch: [], warnings }), result: 'error' };
    }
  }

  async function route(request: IncomingMessage, path: string): Promise<ReviewResponse> {
    if (request.method === 'GET' && (path === '/' || path === '/healthz')) return { status: 200, body: 'ok\n' };
    const handler = endpoint.handlerAt(path);
    if (!handler) return { status: 404, body: 'not found\n' };
    if (request.method !== 'POST') return { status: 405, body: 'reviews are sent with POST\n' };
    try {
      const body = await readBody(request, MAX_BODY_BYTES);
      if (body === undefined) return { status: 413, body: 'a review may have 7 MiB at most\n', result: 'invalid' };
      const review = parseReview(body.toString());
      return { ...(await admit(review, handler)), isBinding: review.request.kind?.kind === 'Binding' };
    } catch (error) {
      return { status: 400, body: `this is not an AdmissionReview: ${messageOf(error)}\n`, result: 'invalid' };
    }
  }

  const options = { ...pair.current, keepAliveTimeout: KEEP_ALIVE_MS, requestTimeout: 30_000 };
  const server = createServer(options, (request, response) => {
    const started = performance.now();
    const path = request.url?.split('?')[0] ?? '';
    void route(request, path).then(({ status, body, result, isBinding }) => {
      const type = status === 200 && result ? 'application/json' : 'text/plain';
      // While draining, each response moves the API server on to another replica.
      response.writeHead(status, { 'content-type': type, ...(signal.aborted && { connection: 'close' }) }).end(body);
      if (result && !isBinding) metrics.countRequest(result, (performance.now() - started) / 1000);
    });
  });
  pair.onChange((renewed) => server.setSecureContext(renewed));

  const listener = await listen(server, { host, port });
  onStop(async () => {
    if (signal.aborted) await sleep(endpoint.drainMs);
    await listener.close(5000);
  });
  log.info({ port: listener.port }, 'admitting pods');
  return listener.port;
}

/**
 * Throws unless the certificate and the key match. The two files change one after the other, and the last good pair
 * must stay in use.
 */
function checkedPair<Pair extends { cert?: string; key?: string }>(pair: Pair, { certFile, keyFile }: Endpoint): Pair {
  try {
    createSecureContext(pair);
    return pair;
  } catch (cause) {
    throw new InputError({ file: certFile }, `it and ${keyFile} are no certificate and key: ${messageOf(cause)}`);
  }
}

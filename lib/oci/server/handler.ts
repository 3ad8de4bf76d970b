import type { IncomingMessage, ServerResponse } from 'node:http';
import { LRUCache } from 'lru-cache';
import { within } from '../../base/deadline.ts';
import type { Descriptor } from '../manifest.ts';
import type { ImageSource } from '../repository.ts';
import {
  API_VERSION,
  challengeFor,
  credentialOf,
  type LoginCheck,
  servePing,
  serveToken,
  TOKEN_PATH,
} from './authentication.ts';
import { HttpError } from './http-error.ts';
import {
  type OpenSource,
  type Pull,
  PullHeader,
  type PullReport,
  parseRequestHeaders,
  pullHeaders,
  type Redirect,
  RequestHeader,
} from './pull.ts';
import { parseRoute, type Route } from './route.ts';
import { sendBlob } from './send-blob.ts';
import { isSmall, sendDocument } from './send-document.ts';
import { sendReferrers, sendTags } from './send-list.ts';

/** A manifest response that may be repeated without asking the source. */
interface Hot {
  readonly route: Route;
  readonly headers: Record<string, string | number>;
  readonly bytes: Buffer;
  readonly until: number;
}

const UNKNOWN_CODES = {
  manifest: 'MANIFEST_UNKNOWN',
  blob: 'BLOB_UNKNOWN',
  tags: 'NAME_UNKNOWN',
  referrers: 'NAME_UNKNOWN',
  upload: 'NAME_UNKNOWN',
};
const RENEWAL_WAIT_MS = 50;
const CLIENT_LEFT = new Error('the client has left');

/** The read side of the distribution API, over any source. The proxy and the cache both serve through it. */
export class PullHandler {
  readonly #open: OpenSource;
  readonly #checkLogin: LoginCheck | undefined;
  readonly #report: (report: PullReport) => void;
  readonly #hot = new LRUCache<string, Hot>({
    maxSize: 8 * 1024 * 1024,
    sizeCalculation: ({ bytes }, key) => bytes.length + key.length + 1024,
  });
  /** The request that is renewing an expired entry of `#hot`, by key. Other requests wait for it briefly. */
  readonly #renewals = new Map<string, Promise<void>>();

  constructor(open: OpenSource, report: (report: PullReport) => void, checkLogin?: LoginCheck) {
    this.#checkLogin = checkLogin;
    this.#open = open;
    this.#report = report;
  }

  readonly handle = (request: IncomingMessage, response: ServerResponse): void => {
    const { method, url = '' } = request;
    if (url.split('?', 1)[0] === TOKEN_PATH) return serveToken(request, response);
    if (method !== 'GET' && method !== 'HEAD') {
      return new HttpError(405, 'UNSUPPORTED', 'this registry can only be read', {
        allow: 'GET, HEAD',
        connection: 'close',
      }).send(response);
    }
    if (url === '/v2/' || url === '/v2') return void servePing(request, response, this.#checkLogin);

    const key = `${url} ${request.headers.authorization ?? ''}`;
    const renewal = this.#renewals.get(key);
    if (!renewal) return this.#answer(request, method, response, key);
    void within(RENEWAL_WAIT_MS, renewal, undefined).then(() => {
      if (!response.closed) this.#answer(request, method, response, key);
    });
  };

  #answer(request: IncomingMessage, method: Pull['method'], response: ServerResponse, key: string): void {
    const hot =
      request.headers[RequestHeader.dryRun] || request.headers[RequestHeader.uncounted]
        ? undefined
        : this.#hot.get(key);
    const freshMs = hot ? Math.floor(hot.until - performance.now()) : 0;
    if (hot && freshMs > 0) {
      hot.headers[PullHeader.freshMs] = freshMs;
      response.writeHead(200, hot.headers).end(hot.bytes);
      const bytes = method === 'GET' ? hot.bytes.length : 0;
      return this.#report({ route: hot.route, method, status: 200, result: 'hit', bytes, durationMs: 0 });
    }

    try {
      const credential = credentialOf(request);
      const left = new AbortController();
      response.once('close', () => left.abort(CLIENT_LEFT));
      const route = parseRoute(request.url ?? '');
      const client = { credential, signal: left.signal };
      const pull = { route, method, ...client, ...parseRequestHeaders(method, request.headers) };
      const served = this.#serve(pull, response, key);
      if (hot && !this.#renewals.has(key))
        this.#renewals.set(
          key,
          served.finally(() => this.#renewals.delete(key)),
        );
    } catch (error) {
      HttpError.from(error).send(response);
    }
  }

  async #serve(pull: Pull, response: ServerResponse, key: string): Promise<void> {
    const { route, method } = pull;
    const started = performance.now();
    let bytes = 0;
    let redirect: Redirect | undefined;
    let failure: HttpError | undefined;
    try {
      if (route.kind === 'upload') throw new HttpError(405, 'UNSUPPORTED', 'this registry can only be read');
      const source = await this.#open(pull);
      if (route.kind === 'manifest') bytes = await this.#sendManifest(source, route.tagOrDigest, pull, response, key);
      else if (route.kind === 'blob')
        redirect = await sendBlob(source, route.tagOrDigest, pull, response, (sent) => (bytes += sent));
      else if (route.kind === 'referrers') await sendReferrers(source, route.tagOrDigest, pull, response);
      else await sendTags(source, pull, response);
    } catch (error) {
      failure = sendFailure(error, pull, response);
    }
    // The replica that a client is sent to counts the request.
    if (pull.uncounted || redirect?.to === 'replica') return;
    const status = failure?.status ?? response.statusCode;
    this.#report({
      route,
      method,
      status,
      result: pull.result,
      bytes,
      redirectedBytes: redirect?.bytes,
      durationMs: performance.now() - started,
      error: failure?.message,
    });
  }

  async #sendManifest(
    source: ImageSource,
    tagOrDigest: string,
    pull: Pull,
    response: ServerResponse,
    key: string,
  ): Promise<number> {
    const found: Descriptor & { bytes?: Buffer } = await (pull.method === 'HEAD'
      ? source.resolve(tagOrDigest, pull)
      : source.manifest(tagOrDigest, pull));
    const challenge = pull.tryCredential && challengeFor(response.req);
    if (challenge) throw challenge;
    const { mediaType, size, digest, bytes } = found;
    const headers = {
      ...API_VERSION,
      'content-type': mediaType,
      'content-length': size,
      'docker-content-digest': digest,
    };
    if (bytes && isSmall(bytes) && pull.freshMs && pull.result === 'hit' && !pull.tryCredential) {
      const until = performance.now() + pull.freshMs;
      this.#hot.set(key, {
        route: pull.route,
        headers: { ...headers, ...pullHeaders({ result: 'hit' }) },
        bytes,
        until,
      });
    }
    await sendDocument(bytes, { ...headers, ...pullHeaders(pull) }, response, pull.signal);
    return pull.method === 'GET' ? size : 0;
  }
}

function sendFailure(error: unknown, pull: Pull, response: ServerResponse): HttpError {
  const failure = pull.signal.aborted
    ? new HttpError(499, 'ABORTED', CLIENT_LEFT.message)
    : HttpError.from(error, UNKNOWN_CODES[pull.route.kind]);
  const challenge = credentialMayHelp(pull, failure) ? challengeFor(response.req, failure) : undefined;
  (challenge ?? failure).send(response, pullHeaders({ result: pull.result, tryCredential: pull.tryCredential }));
  return failure;
}

/** A credential may have a quota of its own, or see a repository that is hidden behind a 404. */
function credentialMayHelp({ route, tryCredential }: Pull, { status }: HttpError): boolean {
  return status === 429 || (status === 404 && route.kind === 'manifest' && tryCredential === true);
}

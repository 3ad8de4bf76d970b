import { type IncomingMessage, type RequestListener, type ServerResponse } from 'node:http';
import { setTimeout as sleep } from 'node:timers/promises';
import { RegistryClient } from '../../../lib/oci/client.ts';
import type { Digest } from '../../../lib/oci/digest.ts';
import { parseReference } from '../../../lib/oci/reference.ts';
import { pushImage } from '../../../scripts/image/assemble.ts';
import type { Credential, Distribution } from '../distribution.ts';
import { type ImageOptions, type RunnableImage, runnableImage } from './images.ts';
import { type ClusterServer, relay, type Shape } from './server.ts';

export interface PushedImage extends RunnableImage {
  /** `host/repository:tag`, for a pod to name. */
  readonly name: string;
  /** `host/repository@digest`. */
  readonly pinned: string;
  readonly digest: Digest;
}

export interface Served {
  readonly method: string;
  readonly path: string;
  /** Tells a runtime's requests (`containerd/…`) from Larder's. */
  readonly userAgent: string;
  status?: number;
  /** The bytes of the body that have been sent so far. */
  bytes: number;
}

/** Intercepts a request. It either responds itself or calls `pass` to forward the request, and may delay either. */
export type Fault = (request: IncomingMessage, response: ServerResponse, pass: (shape?: Shape) => void) => void;

function unauthorized(response: ServerResponse): void {
  response
    .writeHead(401, { 'content-type': 'application/json', 'www-authenticate': 'Basic realm="test"' })
    .end(JSON.stringify({ errors: [{ code: 'UNAUTHORIZED', message: 'authentication required' }] }));
}

export const faults = {
  status:
    (status: number, headers: Record<string, string> = {}): Fault =>
    (_, response) =>
      response.writeHead(status, headers).end(),

  /** Answers 401 for one repository, as Docker Hub does once it is deleted. Other repositories still work. */
  deleted:
    (repository: string): Fault =>
    (request, response, pass) =>
      request.url?.startsWith(`/v2/${repository}/`) ? unauthorized(response) : pass(),

  /** Answers 401 to every request, whatever its credential. */
  refuseEverybody: (): Fault => (_, response) => unauthorized(response),

  /** Makes the registry forget an image. A client that it would refuse is still refused. */
  deletedImage:
    (...tagsAndDigests: string[]): Fault =>
    (request, _response, pass) => {
      if (tagsAndDigests.some((each) => request.url?.endsWith(`/manifests/${each}`)))
        request.url = request.url?.replace(/[^/]+$/, 'deleted');
      pass();
    },

  /** Puts a token service in front of a registry with passwords. Its tokens wrap the client's password, if it has one. */
  tokenService:
    (host: string): Fault =>
    (request, response, pass) => {
      const { authorization = '' } = request.headers;
      if (request.url?.startsWith('/token')) {
        const token = authorization.replace(/^Basic /, '') || 'anonymous';
        return void response.writeHead(request.method === 'GET' ? 200 : 404).end(JSON.stringify({ token }));
      }
      const [, token] = /^Bearer (.+)/.exec(authorization) ?? [];
      if (token && request.url === '/v2/') return void response.end('{}');
      if (!token || token === 'anonymous') {
        const challenge = `Bearer realm="https://${host}/token",service="test"`;
        return void response.writeHead(401, { 'www-authenticate': challenge }).end();
      }
      request.headers.authorization = `Basic ${token}`;
      pass();
    },

  hang: (): Fault => () => {},

  /** Limits the rate of each response separately. */
  throttle:
    (bytesPerSecond: number): Fault =>
    (_request, _response, pass) =>
      pass(async function* slowly(body) {
        for await (const chunk of body) {
          yield chunk;
          await sleep((chunk.length / bytesPerSecond) * 1000);
        }
      }),
};

/**
 * A registry that the cluster pulls from: a real Distribution, behind a proxy that records requests and injects faults.
 */
export class Upstream {
  /** Every request that came through the proxy. `push` bypasses it. */
  readonly requests: Served[] = [];
  /** The same registry on loopback, in plain HTTP. It stays up through `stop`. */
  readonly direct: Distribution;
  readonly server: ClusterServer;
  fault?: Fault;
  #credential?: Credential;

  constructor(direct: Distribution, serve: (handler: RequestListener) => ClusterServer, credential?: Credential) {
    this.direct = direct;
    this.#credential = credential;
    this.server = serve((request, response) => this.#handle(request, response));
  }

  get host(): string {
    return this.server.host;
  }

  /** Bytes of all the bodies that it has sent. */
  get bytes(): number {
    return this.requests.reduce((sum, { bytes }) => sum + bytes, 0);
  }

  /** The requests that fetched a blob or a manifest by this digest. */
  downloads(digest: Digest): Served[] {
    return this.requests.filter(({ method, path, bytes }) => method === 'GET' && path.endsWith(digest) && bytes > 0);
  }

  /** Pushes a new image, or one made before, as `repository:tag`. */
  async push(path = 'app:1', content: ImageOptions | RunnableImage = {}): Promise<PushedImage> {
    const image = 'manifest' in content ? content : await runnableImage(content);
    const { repository, tag = 'latest' } = parseReference(`${this.host}/${path}`);
    const client = new RegistryClient(() => ({ plainHttp: true }));
    try {
      await pushImage(image, client.repository({ registry: this.direct.host, repository }, this.#credential), tag);
    } finally {
      client.close();
    }
    const { digest } = image.manifest;
    return { ...image, digest, name: `${this.host}/${path}`, pinned: `${this.host}/${repository}@${digest}` };
  }

  /** Replaces the credentials of a registry that was started with some. */
  async setCredentials(credentials: readonly Credential[]): Promise<void> {
    await this.direct.setCredentials(credentials);
    this.#credential = credentials[0];
  }

  /** Connections are refused until `start`. */
  stop(): void {
    this.server.stop();
  }

  start(): Promise<void> {
    return this.server.start();
  }

  async close(): Promise<void> {
    this.stop();
    await this.direct.close();
  }

  #handle(request: IncomingMessage, response: ServerResponse): void {
    const { method = '', url: path = '', headers } = request;
    const served: Served = { method, path, userAgent: headers['user-agent'] ?? '', bytes: 0 };
    this.requests.push(served);
    response.on('close', () => (served.status = response.headersSent ? response.statusCode : undefined));

    async function* counted(body: AsyncIterable<Buffer>) {
      for await (const chunk of body) {
        served.bytes += chunk.length;
        yield chunk;
      }
    }
    const pass = (shape: Shape = (body) => body) =>
      relay(request, response, this.direct.url, (body) => counted(shape(body)));
    if (this.fault) this.fault(request, response, pass);
    else pass();
  }
}

import { LRUCache } from 'lru-cache';
import { RateLimit } from '../../base/rate-limit.ts';
import type { Credential } from '../credential.ts';
import { asRegistryError, RegistryError } from '../errors.ts';
import { DOCKER_HUB, normalizeRegistry, type RepositoryName } from '../reference.ts';
import { Authorizer, type AuthRequest, isRedirect } from './authorizer.ts';
import { parseQuota, type Quota } from './headers.ts';
import type { HttpResponse } from './response.ts';
import { codeOf, type HttpRequest, isClosedConnection, Transport, type TransportOptions } from './transport.ts';

export interface TracedRequest extends HttpRequest {
  /** The URL that the request was for before any redirect. A request for a token has none. */
  readonly asked?: URL;
}

export interface RegistryTransport {
  send(url: URL, request: TracedRequest): Promise<HttpResponse>;
  close(): Promise<void>;
}

/** How to reach one registry. */
export interface HostSettings extends TransportOptions {
  /** The host and port to dial, when they are not the registry's name. */
  readonly endpoint?: string;
  /** With `fallback`, HTTP is used once the host turns out not to speak TLS. */
  readonly plainHttp?: boolean | 'fallback';
  readonly requestsPerSecond?: number;
  /** Extra headers. They go only to the registry's own origin, and never follow a redirect. */
  readonly headers?: Readonly<Record<string, string>>;
  readonly userAgent?: string;
  /** Sends a password unasked. The cache needs that, as it may give an anonymous client an older image and no 401. */
  readonly preemptiveBasic?: boolean;
  /** Gives the credential for a repository in another registry, to which this one has redirected a read. */
  readonly credentialAt?: (name: RepositoryName) => Promise<Credential | undefined>;
  /**
   * Stands in for `credentialAt` where the caller has only one credential. A read that is redirected to a registry that
   * this accepts takes it along, as the kubelet's containerd does, unless the first registry has asked for it itself.
   */
  readonly mayHaveMovedTo?: (registry: string) => boolean;
  /** Reads manifests with GET where HEAD would do. */
  readonly disableHead?: boolean;
  /** Blobs above this size are uploaded in chunks. A smaller one is sent in chunks if sending it whole fails. */
  readonly chunkAbove?: number;
  readonly chunkSize?: number;
  /** The most that one list of tags, referrers or repositories may hold over all of its pages. */
  readonly listLimit?: { readonly pages: number; readonly bytes: number };
  /** Makes what sends each single request, to any host. `registry` gives the registry's own origin. */
  readonly transport?: (registry: () => URL, options: TransportOptions) => RegistryTransport;
}

const MAX_REDIRECTS = 10;
/** OpenSSL's codes for a server that answered a TLS hello in plain HTTP. */
const PLAIN_HTTP_CODES = /WRONG_VERSION_NUMBER|PACKET_LENGTH_TOO_LONG/;

/** Requests to one registry: paced, authorised, and followed through redirects. */
export class Connection {
  readonly settings: HostSettings;
  /** The pull quota in the last response that stated one. */
  quota: Quota | undefined;
  readonly #transport: RegistryTransport;
  readonly #authorizers = new LRUCache<string, Authorizer>({ max: 32 });
  #base: URL;
  /** The origin that this registry redirects to and that asks for the caller's credential in its place. */
  #movedTo: string | undefined;
  readonly #rateLimit: RateLimit | undefined;

  constructor(registry: string, settings: HostSettings) {
    const host = settings.endpoint ?? (registry === DOCKER_HUB ? 'registry-1.docker.io' : registry);
    const base = URL.parse(`${settings.plainHttp === true ? 'http' : 'https'}://${host}`);
    if (!base) throw new RegistryError('Rejected', `${JSON.stringify(host)} is not an address that can be dialled`);
    this.settings = settings;
    this.#rateLimit = settings.requestsPerSecond ? new RateLimit(settings.requestsPerSecond, 1) : undefined;
    this.#base = base;
    this.#transport = settings.transport?.(() => this.#base, settings) ?? new Transport(settings);
  }

  /** Whether the registry has asked a client to authenticate. */
  get challenges(): boolean {
    return this.#hasChallenged(this.#base.origin) || this.#movedTo !== undefined;
  }

  /** Gives the final response, whatever its status. `target` is a path on the registry, or a URL that it named. */
  async send(target: string | URL, request: HttpRequest, auth: AuthRequest): Promise<HttpResponse> {
    const follow = (): Promise<HttpResponse> => this.#follow(new URL(target, this.#base), request, auth);
    if (this.settings.plainHttp !== 'fallback' || target instanceof URL) return follow();

    if (this.#base.protocol === 'http:') {
      // A server that has turned TLS on since then resets the connection, or answers 400 as Go's and nginx do.
      const response = await follow().catch((error: unknown) => {
        if (!isClosedConnection(asRegistryError(error).cause)) throw error;
      });
      // A 400 in JSON is the registry's own refusal, which must not be sent again.
      if (response && (response.status !== 400 || response.header('content-type')?.includes('json'))) return response;
      await response?.discard();
      this.#base = new URL(`https://${this.#base.host}`);
    }
    try {
      return await follow();
    } catch (error) {
      if (!PLAIN_HTTP_CODES.test(codeOf(asRegistryError(error).cause))) throw error;
      this.#base = new URL(`http://${this.#base.host}`);
      return follow();
    }
  }

  /** Works like `send`, but throws for any status other than 2xx. */
  async expect(target: string | URL, request: HttpRequest, auth: AuthRequest): Promise<HttpResponse> {
    return this.accept(await this.send(target, request, auth));
  }

  /** Gives a 2xx response back, and throws what any other stands for. */
  async accept(response: HttpResponse): Promise<HttpResponse> {
    if (response.ok) return response;
    // Storage behind a redirect refuses for its own reasons, such as an expired signature.
    const storageRefused = ![this.#base.origin, this.#movedTo].includes(response.url.origin) && response.status === 403;
    throw await response.failure(storageRefused ? 'BrokenReply' : undefined);
  }

  close(): Promise<void> {
    return this.#transport.close();
  }

  async #follow(start: URL, request: HttpRequest, auth: AuthRequest): Promise<HttpResponse> {
    const traced: TracedRequest = { ...request, asked: start };
    let url = start;
    for (let hop = 0; ; hop++) {
      const response = await this.#sendOne(url, traced, auth);
      if (!isRedirect(response) || request.redirect === 'manual') return response;
      await response.discard();
      if (hop === MAX_REDIRECTS) throw response.broken(`more than ${MAX_REDIRECTS} redirects`);
      url = response.resolve(response.header('location'));
    }
  }

  async #sendOne(url: URL, request: HttpRequest, auth: AuthRequest): Promise<HttpResponse> {
    if (url.origin !== this.#base.origin) return this.#sendElsewhere(url, request, auth);
    await this.#rateLimit?.take(request.signal);
    const headers = { ...this.settings.headers, ...request.headers };
    const response = await this.#authorizer(url).send(url, { ...request, headers }, auth);
    this.quota = parseQuota(response.header('ratelimit-limit'), response.header('ratelimit-remaining')) ?? this.quota;
    return response;
  }

  /** Another origin gets no credential of this registry's. If the registry has moved there, it gets its own. */
  async #sendElsewhere(url: URL, request: HttpRequest, auth: AuthRequest): Promise<HttpResponse> {
    const response = await this.#authorizer(url).send(url, request, { ...auth, credential: undefined });
    const repository = /^\/v2\/(.+)\/(?:manifests|blobs|tags|referrers)\/[^/]+$/.exec(url.pathname)?.[1];
    const isSafe = request.body === undefined && (url.protocol === 'https:' || this.#base.protocol === 'http:');
    if (![401, 403].includes(response.status) || !repository || !isSafe) return response;
    const registry = normalizeRegistry(url.host);
    const { credentialAt, mayHaveMovedTo } = this.settings;
    const followsCaller = !credentialAt && !this.#hasChallenged(this.#base.origin) && mayHaveMovedTo?.(registry);
    if (followsCaller && response.status === 401) this.#movedTo = url.origin;
    const credential = followsCaller ? auth.credential : await credentialAt?.({ registry, repository });
    if (!credential) return response;
    await response.discard();
    return this.#authorizer(url).send(url, request, { credential, scopes: [`repository:${repository}:pull`] });
  }

  #hasChallenged(origin: string): boolean {
    return this.#authorizers.peek(origin)?.challenges ?? false;
  }

  #authorizer({ origin, protocol }: URL): Authorizer {
    const known = this.#authorizers.get(origin);
    if (known) return known;
    const identity = { 'user-agent': this.settings.userAgent ?? 'larder', 'accept-encoding': 'identity' };
    const authorizer = new Authorizer(
      (url, request) => this.#transport.send(url, { ...request, headers: { ...identity, ...request.headers } }),
      {
        allowPlainRealm: protocol === 'http:' || this.settings.insecure === true,
        preemptiveBasic: this.settings.preemptiveBasic,
      },
    );
    this.#authorizers.set(origin, authorizer);
    return authorizer;
  }
}

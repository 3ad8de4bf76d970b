import type { AgentOptions, RequestOptions } from 'node:https';
import { isDeepStrictEqual } from 'node:util';
import type { KubeConfig } from '@kubernetes/client-node';
import { Agent, type Dispatcher, ProxyAgent, request } from 'undici';
import { type ClusterChoice, loadKubeConfig } from './kubeconfig.ts';

const CREDENTIALS_FRESH_MS = 30_000;

export interface RawRequest {
  readonly method: string;
  /** The URL path, including the query string. */
  readonly path: string;
  readonly headers?: Readonly<Record<string, string>>;
  readonly body?: Dispatcher.RequestOptions['body'];
  readonly signal?: AbortSignal | undefined;
  /** How long the request may go without receiving data, before the headers or within the body. */
  readonly idleMs?: number;
}

type Route = ReturnType<KubeConfig['createDispatcherOptions']>;

interface Session {
  readonly headers: Record<string, string>;
  readonly dispatcher: Dispatcher;
}

/**
 * An authenticated HTTP connection to the API server. `@kubernetes/client-node` supplies the credentials and TLS
 * options, but would open a connection for each request. So all requests share one dispatcher, which is rebuilt only
 * when a certificate changes.
 */
export class Connection {
  readonly #choice: ClusterChoice;
  #config: KubeConfig;
  #session: Promise<Session> | undefined;
  #freshUntil = 0;
  #transport: { route: Route; dispatcher: Dispatcher } | undefined;

  constructor(choice: ClusterChoice) {
    this.#choice = choice;
    this.#config = loadKubeConfig(choice);
  }

  /** The namespace of the kubeconfig's context, or inside a pod, the pod's namespace. */
  get namespace(): string | undefined {
    return this.#config.getContextObject(this.#config.getCurrentContext())?.namespace;
  }

  /** Returns the response whatever its status. The caller must consume the body. */
  async send({ method, path, headers, body, signal, idleMs }: RawRequest): Promise<Dispatcher.ResponseData> {
    const session = await this.#open();
    const server = this.#config.getCurrentCluster()?.server.replace(/\/+$/, '');
    return request(`${server}${path}`, {
      dispatcher: session.dispatcher,
      method,
      headers: { 'user-agent': 'larder', ...session.headers, ...headers },
      body,
      signal,
      headersTimeout: idleMs,
      bodyTimeout: idleMs,
    });
  }

  /** Reads the kubeconfig again after a 401, because the library would keep using the rejected token. */
  reload(): void {
    this.#config = loadKubeConfig(this.#choice);
    this.#session = undefined;
  }

  async close(): Promise<void> {
    await this.#transport?.dispatcher.destroy();
  }

  #open(): Promise<Session> {
    if (!this.#session || performance.now() > this.#freshUntil) {
      this.#freshUntil = performance.now() + CREDENTIALS_FRESH_MS;
      this.#session = this.#authenticate().catch((error: unknown) => {
        this.#session = undefined;
        throw error;
      });
    }
    return this.#session;
  }

  async #authenticate(): Promise<Session> {
    const options: RequestOptions & AgentOptions = {};
    await this.#config.applyToHTTPSOptions(options);
    const headers = { ...(options.headers as Record<string, string>) };
    // The library sends a token's file as it is, with the line break at its end.
    if (headers.Authorization) headers.Authorization = headers.Authorization.trim();
    if (options.auth) headers.Authorization = `Basic ${Buffer.from(options.auth).toString('base64')}`;

    const route = this.#config.createDispatcherOptions(this.#config.getCurrentCluster(), options);
    if (!this.#transport || !isDeepStrictEqual(route, this.#transport.route)) {
      // Watches on the old dispatcher run to their end.
      this.#transport?.dispatcher.close(() => undefined);
      this.#transport = { route, dispatcher: dispatcherFor(route) };
    }
    return { headers, dispatcher: this.#transport.dispatcher };
  }
}

/**
 * Creates a dispatcher for HTTP/1.1 only. Over HTTP/2, a watch that has stalled would be reopened on the same dead
 * connection.
 */
function dispatcherFor(route: Route): Dispatcher {
  const options = { allowH2: false, keepAliveTimeout: 60_000 };
  if (route.type === 'none') return new Agent(options);
  if (route.type === 'agent') return new Agent({ ...options, connect: route.connect as Agent.Options['connect'] });
  return new ProxyAgent({
    ...options,
    uri: route.uri,
    requestTls: route.requestTls as ProxyAgent.Options['requestTls'],
  });
}

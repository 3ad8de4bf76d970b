import type { AgentOptions, RequestOptions } from 'node:https';
import { isDeepStrictEqual } from 'node:util';
import type { KubeConfig } from '@kubernetes/client-node';
import { Agent, type Dispatcher, ProxyAgent, request } from 'undici';
import { type ClusterChoice, loadKubeConfig } from './kubeconfig.ts';

const CREDENTIALS_FRESH_MS = 30_000;

export interface RawRequest {
  readonly method: string;
  /** With its query. */
  readonly path: string;
  readonly headers?: Readonly<Record<string, string>>;
  readonly body?: Dispatcher.RequestOptions['body'];
  readonly signal?: AbortSignal | undefined;
  /** The longest silence, before the headers or within the body. */
  readonly idleMs?: number;
}

type Route = ReturnType<KubeConfig['createDispatcherOptions']>;

interface Session {
  readonly headers: Record<string, string>;
  readonly dispatcher: Dispatcher;
}

/**
 * Authenticated HTTP to the API server. The library supplies credentials and TLS options, but it would open a
 * connection per request, so all requests share one dispatcher here, rebuilt only when a certificate changes.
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

  /** The context's namespace, or the pod's. */
  get namespace(): string | undefined {
    return this.#config.getContextObject(this.#config.getCurrentContext())?.namespace;
  }

  /** Gives the response whatever its status. The caller must consume the body. */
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

  /** Reads the credentials afresh, as the library keeps a token that was refused. */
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

/** HTTP/1.1 alone: over HTTP/2, a watch that went silent would be reopened on the same dead connection. */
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

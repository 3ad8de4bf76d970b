import { readFile, writeFile } from 'node:fs/promises';
import { createServer, type IncomingMessage, type ServerResponse } from 'node:http';
import { Agent, request as forward } from 'node:https';
import { type Duplex, pipeline } from 'node:stream';
import { type Listener, listen } from '../../../lib/process/listen.ts';
import type { ApiServer } from '../../support/apiserver.ts';

export interface Relayed {
  readonly method: string;
  readonly url: URL;
  readonly watch: boolean;
}

/** Gives true when it has dealt with the request, which then never reaches the API server. */
export type Fault = (request: Relayed, response: ServerResponse) => unknown;

/** Stands before the real API server on loopback, to record requests and inject faults. */
export class Relay implements AsyncDisposable {
  readonly requests: Relayed[] = [];
  connections = 0;
  kubeconfig = '';
  /** Takes the requests for a WebSocket, which the API server would pass to a kubelet. */
  upgrade?: (request: IncomingMessage, socket: Duplex, head: Buffer) => void;
  readonly #api: ApiServer;
  readonly #faults = new Set<Fault>();
  readonly #watches = new Map<ServerResponse, { seen: Relayed; source: IncomingMessage }>();
  #agent?: Agent;
  #listener?: Listener;

  static async start(api: ApiServer, token = api.token): Promise<Relay> {
    const relay = new Relay(api);
    relay.#agent = new Agent({ ca: await readFile(api.caFile), keepAlive: true });
    const server = createServer((request, response) => void relay.#handle(request, response));
    server.on('upgrade', (request, socket, head) => relay.upgrade?.(request, socket, head));
    server.keepAliveTimeout = 120_000;
    relay.#listener = await listen(
      server.on('connection', () => relay.connections++),
      { host: '127.0.0.1', port: 0 },
    );
    relay.kubeconfig = `${api.kubeconfig}.relay-${relay.#listener.port}`;
    await relay.useToken(token);
    return relay;
  }

  private constructor(api: ApiServer) {
    this.#api = api;
  }

  /** What has been written, but for the Lease, which a leader must renew. */
  get writes(): string[] {
    const writes = this.requests.filter(({ method, url }) => method !== 'GET' && !url.pathname.includes('/leases'));
    return writes.map(({ method, url }) => `${method} ${url.pathname}`);
  }

  /** The paths that are being watched. */
  get openWatches(): string[] {
    return Array.from(this.#watches.values(), ({ seen }) => seen.url.pathname);
  }

  useToken(token: string): Promise<void> {
    const cluster = { server: `http://127.0.0.1:${this.#listener?.port}`, 'insecure-skip-tls-verify': true };
    const config = {
      clusters: [{ name: 'relay', cluster }],
      users: [{ name: 'relay', user: { token } }],
      contexts: [{ name: 'relay', context: { cluster: 'relay', user: 'relay' } }],
      'current-context': 'relay',
    };
    return writeFile(this.kubeconfig, JSON.stringify(config), { mode: 0o600 });
  }

  /** Returns what removes the fault. */
  inject(fault: Fault): () => void {
    this.#faults.add(fault);
    return () => void this.#faults.delete(fault);
  }

  cutWatches(): void {
    for (const response of this.#watches.keys()) response.destroy();
  }

  /** The open watches of a resource stay open, and say no more. */
  silenceWatches(plural: string): void {
    for (const { seen, source } of this.#watches.values())
      if (seen.url.pathname.endsWith(`/${plural}`)) source.unpipe();
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.#listener?.close();
    this.#agent?.destroy();
  }

  async #handle(request: IncomingMessage, response: ServerResponse) {
    const url = new URL(request.url!, this.#api.url);
    const seen = { method: request.method!, url, watch: url.searchParams.has('watch') };
    this.requests.push(seen);
    for (const fault of this.#faults) if ((await fault(seen, response)) === true) return;

    const outgoing = forward(url, { method: seen.method, headers: request.headers, agent: this.#agent }, (source) => {
      response.writeHead(source.statusCode!, source.headers).flushHeaders();
      if (seen.watch) this.#watches.set(response, { seen, source });
      source.on('error', () => response.destroy()).pipe(response);
    });
    response.on('close', () => {
      this.#watches.delete(response);
      if (!response.writableFinished) outgoing.destroy();
    });
    outgoing.on('error', () => response.destroy());
    pipeline(request, outgoing, () => {});
  }
}

/** Answers as the API server does when it refuses. */
export function refuse(response: ServerResponse, code: number, headers: Record<string, string> = {}): true {
  response.writeHead(code, headers).end(JSON.stringify({ kind: 'Status', code, message: 'injected' }));
  return true;
}

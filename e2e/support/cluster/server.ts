import { readFileSync } from 'node:fs';
import { request as forward, type IncomingMessage, type RequestListener, type ServerResponse } from 'node:http';
import { createServer, type Server as HttpsServer } from 'node:https';
import type { Server, Socket } from 'node:net';
import { pipeline } from 'node:stream/promises';
import type { Backend } from './backend.ts';
import { type Host, serverCertificates } from './state.ts';

/** Transforms a response body while it is sent. */
export type Shape = (body: AsyncIterable<Buffer>) => AsyncIterable<Buffer>;

/** Forwards a request, with its Host header unchanged, to a plain HTTP server on loopback. */
export function relay(request: IncomingMessage, response: ServerResponse, origin: string, shape?: Shape): void {
  const cut = () => response.destroy();
  const options = { method: request.method, headers: { ...request.headers, 'x-forwarded-proto': 'https' } };
  const inner = forward(origin + request.url, options, (answer) => {
    response.writeHead(answer.statusCode ?? 502, answer.headers);
    pipeline(shape?.(answer) ?? answer, response).catch(cut);
  });
  request.pipe(inner.on('error', cut));
}

/** An HTTPS server in the test's own process, which nodes, pods and the API server reach as `https://<host>`. */
export class ClusterServer {
  readonly host: string;
  readonly address: string;
  readonly #listen: () => Promise<Server>;
  readonly #https: HttpsServer;
  readonly #sockets = new Set<Socket>();
  #listener?: Server;

  constructor(backend: Backend, host: Host, handler: RequestListener) {
    this.host = host.name;
    this.address = host.address;
    this.#listen = () => backend.listen(host);
    const { certFile, keyFile } = serverCertificates;
    this.#https = createServer({ cert: readFileSync(certFile), key: readFileSync(keyFile) }, handler);
  }

  async start(): Promise<void> {
    this.#listener ??= (await this.#listen()).on('connection', (socket) => this.accept(socket));
  }

  /** Cuts every connection, and refuses new ones until `start`. */
  stop(): void {
    this.#listener?.close();
    this.#listener = undefined;
    for (const socket of this.#sockets) socket.destroy();
  }

  /** Cuts every connection, and shows this certificate to new ones. */
  present({ certFile, keyFile }: { certFile: string; keyFile: string }): void {
    this.#https.setSecureContext({ cert: readFileSync(certFile), key: readFileSync(keyFile) });
    for (const socket of this.#sockets) socket.destroy();
  }

  /** Serves a connection that was accepted elsewhere, such as by the tests' HTTP proxy. */
  accept(socket: Socket): void {
    if (!this.#listener) return void socket.destroy();
    this.#sockets.add(socket);
    socket.setNoDelay().on('close', () => this.#sockets.delete(socket));
    this.#https.emit('connection', socket);
  }
}

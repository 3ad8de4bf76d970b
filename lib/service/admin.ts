import { createServer, type RequestListener } from 'node:http';
import type { ListenOptions } from 'node:net';
import { collectDefaultMetrics, Gauge, Registry } from '@prometheus-io/client';
import { type Listener, listen } from './listen.ts';
import { VERSION } from './version.ts';

/** Says what is wrong, or nothing. */
export type Probe = () => string | undefined;

export interface AdminOptions {
  readonly metrics: Registry;
  readonly healthy?: Probe;
  readonly ready?: Probe;
}

/** The metrics of one process, starting with Node's own and the version. */
export function createMetrics(part: string): Registry {
  const registry = new Registry();
  collectDefaultMetrics({ register: registry, eventLoopMonitoringPrecision: 100 });
  new Gauge({
    name: 'larder_build_info',
    help: 'Always 1. Its labels give the part and the version.',
    labelNames: ['part', 'version'],
    registers: [registry],
  }).set({ part, version: VERSION }, 1);
  return registry;
}

/** Serves /healthz, /readyz and /metrics. */
export function serveAdmin(options: AdminOptions & ListenOptions): Promise<Listener> {
  const { host, port, reusePort } = options;
  return listen(createServer(adminHandler(options)), { host, port, reusePort });
}

export function adminHandler({ metrics, healthy, ready }: AdminOptions): RequestListener {
  return (request, response) => {
    const path = request.url?.split('?')[0];
    const answer = (status: number, body: string, type = 'text/plain'): void => {
      response.writeHead(status, { 'content-type': type }).end(body);
    };
    if (path === '/metrics') {
      metrics.metrics().then(
        (text) => answer(200, text, metrics.contentType),
        (error: Error) => answer(500, `${error.message}\n`),
      );
    } else if (path === '/healthz' || path === '/readyz') {
      const fault = (path === '/healthz' ? healthy : ready)?.();
      answer(fault ? 503 : 200, `${fault ?? 'ok'}\n`);
    } else {
      answer(404, 'not found\n');
    }
  };
}

import { createServer, type RequestListener } from 'node:http';
import type { ListenOptions } from 'node:net';
import { collectDefaultMetrics, Gauge, Registry } from '@prometheus-io/client';
import { type Listener, listen } from './listen.ts';
import { metric } from './metrics.ts';
import { VERSION } from './version.ts';

/** A health check. It returns the cause of a failure, or undefined when the check passes. */
export type HealthCheck = () => string | undefined;

export interface AdminOptions {
  readonly metrics: Registry;
  readonly healthy?: HealthCheck;
  readonly ready?: HealthCheck;
}

/** Creates a process's metrics registry, with Node's default metrics and `larder_build_info`. */
export function createMetrics(component: string): Registry {
  const registry = new Registry();
  collectDefaultMetrics({ register: registry, eventLoopMonitoringPrecision: 100 });
  new Gauge(metric('larder_build_info', registry)).set({ part: component, version: VERSION }, 1);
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
    const respond = (status: number, body: string, type = 'text/plain'): void => {
      response.writeHead(status, { 'content-type': type }).end(body);
    };
    if (path === '/metrics') {
      metrics.metrics().then(
        (text) => respond(200, text, metrics.contentType),
        (error: Error) => respond(500, `${error.message}\n`),
      );
    } else if (path === '/healthz' || path === '/readyz') {
      const failure = (path === '/healthz' ? healthy : ready)?.();
      // kubectl shows the body of a 500, and hides that of a 503.
      respond(failure ? 500 : 200, `${failure ?? 'ok'}\n`);
    } else {
      respond(404, 'not found\n');
    }
  };
}

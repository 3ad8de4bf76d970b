import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { OTHER_NODES_WEBHOOK } from '../lib/admission/registration.ts';
import { watchConfig } from '../lib/config/live.ts';
import { createMetrics, serveAdmin } from '../lib/process/admin.ts';
import type { Service } from '../lib/process/lifecycle.ts';
import { callerAt } from './callers.ts';
import { WebhookMetrics } from './metrics.ts';
import { Mutator } from './mutator.ts';
import { type ReviewHandler, UNCHANGED } from './review.ts';
import { serveReviews } from './server.ts';
import { followSetup } from './setup.ts';

const FLAGS = {
  config: { type: 'string' },
  namespace: { type: 'string' },
  release: { type: 'string', default: 'larder' },
  tls: { type: 'string' },
  port: { type: 'string', default: '9443' },
  'admin-port': { type: 'string', default: '8080' },
  'cache-port': { type: 'string', default: '7443' },
  listen: { type: 'string' },
  'drain-seconds': { type: 'string', default: '5' },
} as const;

/** Starts the webhook, and resolves to the ports that it listens on. */
export async function startWebhook(service: Service): Promise<{ port: number; adminPort: number }> {
  const { values: flags } = parseArgs({ args: service.args, options: FLAGS });
  const { namespace, release, tls, listen: host } = flags;
  if (!namespace || !tls) throw new Error('--namespace and --tls are required');

  const config = await watchConfig(flags.config, service);
  const registry = createMetrics('webhook');
  const metrics: WebhookMetrics = new WebhookMetrics(
    registry,
    () => setup.current.cluster?.nodes.hasReadyProxy ?? false,
  );
  const setup = followSetup(config, { namespace, release, cachePort: Number(flags['cache-port']) }, metrics, service);
  let port: number | undefined;

  const admin = await serveAdmin({
    host,
    port: Number(flags['admin-port']),
    metrics: registry,
    ready() {
      if (service.signal.aborted) return 'stopping';
      if (port === undefined) return 'starting';
      return setup.current.cluster?.synced === false ? 'waiting for the API server' : undefined;
    },
  });
  service.onStop(() => admin.close());

  const mutator = new Mutator(() => setup.current, service.log, metrics);
  const rulesAlone = new Mutator(() => ({ ...setup.current, cluster: undefined }), service.log, metrics);
  function handlerAt(path: string): ReviewHandler | undefined {
    const caller = callerAt(path, setup.current.cluster?.registration);
    if (!caller) return undefined;
    const { trusted, webhook } = caller;
    if (!trusted) return (request) => rulesAlone.mutate(request);
    return async (request) => {
      if (request.kind?.kind !== 'Binding') return mutator.mutate(request);
      await setup.current.bindings?.prepare(request, { hold: webhook !== OTHER_NODES_WEBHOOK });
      return UNCHANGED;
    };
  }
  const endpoint = {
    host,
    port: Number(flags.port),
    certFile: join(tls, 'tls.crt'),
    keyFile: join(tls, 'tls.key'),
    handlerAt,
    drainMs: Number(flags['drain-seconds']) * 1000,
  };
  port = await serveReviews(service, endpoint, metrics);
  return { port, adminPort: admin.port };
}

import { Registry } from '@prometheus-io/client';
import { CachingPolicy } from '../../lib/admission/policy.ts';
import type { Live } from '../../lib/base/live.ts';
import { configOf } from '../../lib/config/load.ts';
import type { Service } from '../../lib/process/lifecycle.ts';
import { parseExtraMetadata } from '../../webhook/extra-metadata.ts';
import { WebhookMetrics } from '../../webhook/metrics.ts';
import { Mutator, type Setup } from '../../webhook/mutator.ts';
import type { ReviewHandler } from '../../webhook/review.ts';
import { type Endpoint, serveReviews } from '../../webhook/server.ts';

/** Sets up the webhook with only a `rewrite` section, so that it needs no access to the cluster. */
export function rulesOnly(rewrite: object): Setup {
  const config = configOf({ rewrite });
  return { policy: new CachingPolicy(config), extraMetadata: parseExtraMetadata(config.rewrite) };
}

export async function serveRules(
  service: Service,
  setup: Pick<Live<Setup>, 'current'>,
  { address, paths, ...files }: Pick<Endpoint, 'certFile' | 'keyFile'> & { address: string; paths: readonly string[] },
): Promise<void> {
  const [, host, port] = /^\[?(.*?)\]?:(\d{1,5})$/.exec(address) ?? [];
  if (!port) throw new Error(`${JSON.stringify(address)} is not an address: write it like :8443 or 127.0.0.1:8443`);
  const metrics = new WebhookMetrics(new Registry(), () => false);
  const mutator = new Mutator(() => setup.current, service.log, metrics);
  const handlerAt = (path: string): ReviewHandler | undefined =>
    paths.includes(path) ? (request) => mutator.mutate(request) : undefined;
  await serveReviews(
    service,
    { ...files, handlerAt, host: host || undefined, port: Number(port), drainMs: 0 },
    metrics,
  );
}

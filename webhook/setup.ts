import { CachingPolicy } from '../lib/admission/policy.ts';
import { type Live, Variable } from '../lib/base/live.ts';
import type { LiveConfig } from '../lib/config/live.ts';
import type { Config } from '../lib/config/schema.ts';
import { parseDuration } from '../lib/go/duration.ts';
import { KubeClient } from '../lib/kube/client.ts';
import type { Service } from '../lib/process/lifecycle.ts';
import { Bindings } from './bindings.ts';
import { DryRuns } from './dry-runs.ts';
import { parseExtraMetadata } from './extra-metadata.ts';
import type { WebhookMetrics } from './metrics.ts';
import type { Setup } from './mutator.ts';
import { WatchedCluster } from './watched-cluster.ts';

export interface WatchedSetup extends Setup {
  readonly cluster?: WatchedCluster;
  readonly bindings?: Bindings;
}

/**
 * Follows the configuration. A bad one is thrown at the start; later it is logged, and the last good one stays.
 * The API server is not contacted unless pods are rewritten for caching.
 */
export function followSetup(
  config: LiveConfig,
  install: { namespace: string; release: string; cachePort: number },
  metrics: WebhookMetrics,
  { env, log, onStop, signal }: Service,
): Live<WatchedSetup> {
  let client: KubeClient | undefined;
  /** By the settings that they depend on. Informers start when a configuration first needs them. */
  const clusters = new Map<string, WatchedCluster>();
  onStop(async () => {
    await Promise.all(clusters.values().map((cluster) => cluster.stop()));
    await client?.close();
  });

  function buildSetup(settings: Config): WatchedSetup {
    const policy = new CachingPolicy(settings, install.namespace);
    const rules = { policy, extraMetadata: parseExtraMetadata(settings.rewrite) };
    if (!settings.webhook.caching || settings.proxy.mode === 'mirror') return rules;

    const { secretAccess } = settings.operator;
    client ??= new KubeClient({ env });
    const key = [secretAccess, ...policy.proxies].join();
    const { port } = settings.proxy;
    const cluster = clusters.get(key) ?? new WatchedCluster({ ...install, client, log, policy, port, secretAccess });
    clusters.set(key, cluster);
    return {
      ...rules,
      cluster,
      dryRuns: settings.webhook.dryRuns ? new DryRuns(client.connection, () => metrics.countDryRun()) : undefined,
      bindings: new Bindings({
        client,
        log,
        metrics,
        cluster,
        proxies: policy.proxies,
        holdMs: parseDuration(settings.webhook.waitForProxy),
        stopping: signal,
      }),
    };
  }

  const setup = new Variable(buildSetup(config.current));
  config.onChange((settings) => {
    try {
      setup.set(buildSetup(settings));
    } catch (error) {
      log.error({ err: error }, 'cannot apply the configuration; the last good one stays');
    }
  });
  return setup;
}

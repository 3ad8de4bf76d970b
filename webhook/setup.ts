import { KubeClient } from '../lib/kube/client.ts';
import { CachingPolicy } from '../lib/rewrite/policy.ts';
import type { LiveConfig } from '../lib/service/config/live.ts';
import type { Config } from '../lib/service/config/schema.ts';
import type { Service } from '../lib/service/lifecycle.ts';
import { Cell, type Live } from '../lib/service/live.ts';
import { marksOf } from './marks.ts';
import type { Setup } from './mutator.ts';
import { WatchedCluster } from './watched-cluster.ts';

export interface WatchedSetup extends Setup {
  readonly cluster: WatchedCluster | undefined;
}

/**
 * Follows the configuration. A bad one is thrown at the start; later it is logged, and the last good one stays.
 * The API server is not touched unless pods are rewritten for caching.
 */
export function followSetup(
  config: LiveConfig,
  install: { namespace: string; release: string },
  { env, log, onStop }: Service,
): Live<WatchedSetup> {
  let client: KubeClient | undefined;
  const clusters = new Map<boolean, WatchedCluster>();
  onStop(async () => {
    await Promise.all(clusters.values().map((cluster) => cluster.stop()));
    await client?.close();
  });

  /** Watches start when a configuration first needs them. */
  function clusterFor({ webhook, proxy, operator: { secretAccess } }: Config, at: string): WatchedCluster | undefined {
    if (!webhook.caching || proxy.mode === 'mirror') return undefined;
    client ??= new KubeClient({ env });
    const cluster =
      clusters.get(secretAccess) ?? new WatchedCluster({ ...install, client, log, proxy: at, secretAccess });
    clusters.set(secretAccess, cluster);
    return cluster;
  }

  function setupOf(settings: Config): WatchedSetup {
    const policy = new CachingPolicy(settings, install.namespace);
    return { policy, marks: marksOf(settings.rewrite), cluster: clusterFor(settings, policy.proxy) };
  }

  const setup = new Cell(setupOf(config.current));
  config.onChange((settings) => {
    try {
      setup.set(setupOf(settings));
    } catch (error) {
      log.error({ err: error }, 'cannot apply the configuration; the last good one stays');
    }
  });
  return setup;
}

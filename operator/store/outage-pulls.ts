import type { ControllerSpec } from '../../lib/kube/controller.ts';
import { WorkQueue } from '../../lib/kube/queue.ts';
import { type ConfigMap, ConfigMaps } from '../../lib/kube/resources.ts';
import type { Environment } from '../runtime/environment.ts';
import type { OwnObject } from '../runtime/own-object.ts';
import type { CachePoller } from './poller.ts';

interface Dependencies extends Pick<Environment, 'client'> {
  readonly storeState: OwnObject<ConfigMap>;
  readonly cache: CachePoller;
}

/** The rest of a key is the time at which a replica started, so that a new leader counts no pull twice. */
const KEY_PREFIX = 'outagePulls.';

/** The pulls that all replicas, past and present, have served while upstream failed. */
export function outagePullsIn(state: ConfigMap | undefined): number {
  const counts = Object.entries(state?.data ?? {}).filter(([key]) => key.startsWith(KEY_PREFIX));
  return counts.reduce((sum, [, count]) => sum + (Number(count) || 0), 0);
}

/** Notes each replica's count in the store's ConfigMap, where it outlasts the pod. */
export function outagePullController({ client, storeState, cache }: Dependencies): ControllerSpec {
  const queue = new WorkQueue();
  const enqueue = (): void => queue.add('all');
  cache.outagePulls.subscribe(enqueue);
  storeState.onChange(enqueue);
  return { name: 'outage-pulls', queue, reconcile };

  async function reconcile(_key: string, signal: AbortSignal): Promise<undefined> {
    const state = storeState.current;
    const risen = [...cache.outagePulls.values()].flatMap(({ since, count }) => {
      const key = `${KEY_PREFIX}${Date.parse(since)}`;
      return count > (Number(state?.data?.[key]) || 0) ? [[key, String(count)] as const] : [];
    });
    if (!state || risen.length === 0) return;
    await client.patch(
      ConfigMaps,
      storeState.name,
      { type: 'merge', body: { data: Object.fromEntries(risen) } },
      signal,
    );
  }
}

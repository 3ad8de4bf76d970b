import { componentSelector, hasEphemeralStore, servesPort } from '../../crds/names.ts';
import { Indexer } from '../../lib/kube/indexer.ts';
import { type Readiness, readinessOf } from '../../lib/kube/readiness.ts';
import { type Pod, Pods } from '../../lib/kube/resources.ts';
import type { Watch } from '../runtime/environment.ts';

/** How long a component of Larder may take to start before it counts as broken. */
export const RESTORE_AFTER_MS = 5 * 60_000;

/** A pod of Larder's own. */
export interface ComponentPod extends Readiness {
  readonly node: string | undefined;
  readonly ip: string | undefined;
  readonly ephemeral?: boolean;
}

export type ComponentPodStore = Indexer<ComponentPod, 'node'>;

const INDEXES = { node: ({ node }: ComponentPod): string[] => (node ? [node] : []) };

/** Watches the cache's pods, leaving out those that are being deleted. */
export function watchCachePods(watch: Watch, namespace: string): ComponentPodStore {
  const labelSelector = componentSelector('cache');
  return watch(Pods, { namespace, labelSelector, transform: componentPodOf, indexes: INDEXES });
}

/** The same view of the proxies that serve `port`, whose pods are watched already. It changes far less often than they do. */
export function servingProxies(pods: Indexer<Pod, 'node'>, port: number): ComponentPodStore {
  const view: ComponentPodStore = new Indexer(INDEXES);
  pods.subscribe((key, pod) => view.set(key, pod && servesPort(pod.metadata, port) ? componentPodOf(pod) : undefined));
  return view;
}

export function componentPodOf(pod: Pod): ComponentPod | undefined {
  if (pod.metadata.deletionTimestamp) return undefined;
  return {
    node: pod.spec?.nodeName,
    ip: pod.status?.podIP,
    ephemeral: hasEphemeralStore(pod.metadata),
    ...readinessOf(pod),
  };
}

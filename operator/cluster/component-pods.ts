import { componentSelector } from '../../crds/names.ts';
import { type Pod, Pods } from '../../lib/kube/resources.ts';
import type { Store } from '../../lib/kube/store.ts';
import type { Watch } from '../runtime/environment.ts';

/** A pod of Larder's own. */
export interface ComponentPod {
  readonly node: string | undefined;
  readonly ip: string | undefined;
  readonly ready: boolean;
  /** When the pod's readiness last changed. */
  readonly since: number;
}

export type ComponentPodStore = Store<ComponentPod, 'node'>;

/** Watches the pods of one component, leaving out those that are being deleted. */
export function watchComponentPods(watch: Watch, namespace: string, component: 'cache' | 'proxy'): ComponentPodStore {
  return watch(Pods, {
    namespace,
    labelSelector: componentSelector(component),
    transform: componentPodOf,
    indexes: { node: ({ node }) => (node ? [node] : []) },
  });
}

export function componentPodOf({ metadata, spec, status }: Pod): ComponentPod | undefined {
  if (metadata.deletionTimestamp) return undefined;
  const ready = status?.conditions?.find(({ type }) => type === 'Ready');
  return {
    node: spec?.nodeName,
    ip: status?.podIP,
    ready: ready?.status === 'True',
    since: Date.parse(ready?.lastTransitionTime ?? metadata.creationTimestamp ?? ''),
  };
}

import { componentSelector } from '../../crds/names.ts';
import { type Pod, Pods } from '../../lib/kube/resources.ts';
import type { Store } from '../../lib/kube/store.ts';
import type { Context } from '../context.ts';

/** A pod of Larder's own. */
export interface Part {
  readonly node: string | undefined;
  readonly ip: string | undefined;
  readonly ready: boolean;
  /** When it came to be ready, or not to be. */
  readonly since: number;
}

export type PartStore = Store<Part, 'node'>;

/** The pods of one component, without those that are being deleted. */
export function watchParts(context: Context, component: 'cache' | 'proxy'): PartStore {
  return context.watch(Pods, {
    namespace: context.namespace,
    labelSelector: componentSelector(component),
    trim: partOf,
    indexes: { node: ({ node }) => (node ? [node] : []) },
  });
}

export function partOf({ metadata, spec, status }: Pod): Part | undefined {
  if (metadata.deletionTimestamp) return undefined;
  const ready = status?.conditions?.find(({ type }) => type === 'Ready');
  return {
    node: spec?.nodeName,
    ip: status?.podIP,
    ready: ready?.status === 'True',
    since: Date.parse(ready?.lastTransitionTime ?? metadata.creationTimestamp ?? ''),
  };
}

import { Pods } from '../../lib/kube/resources.ts';
import type { Store } from '../../lib/kube/store.ts';
import type { Context } from '../context.ts';

/** A pod of Larder's own. */
export interface Part {
  readonly node: string | undefined;
  readonly ip: string | undefined;
  readonly ready: boolean;
  readonly createdAt: number;
}

export type PartStore = Store<Part, 'node'>;

/** The pods of one component, without those that are being deleted. */
export function watchParts(context: Context, component: 'cache' | 'proxy'): PartStore {
  return context.watch(Pods, {
    namespace: context.namespace,
    labelSelector: `app.kubernetes.io/name=larder,app.kubernetes.io/component=${component}`,
    trim({ metadata, spec, status }): Part | undefined {
      if (metadata.deletionTimestamp) return undefined;
      const ready = !!status?.conditions?.some(({ type, status }) => type === 'Ready' && status === 'True');
      return {
        node: spec?.nodeName,
        ip: status?.podIP,
        ready,
        createdAt: Date.parse(metadata.creationTimestamp ?? ''),
      };
    },
    indexes: { node: ({ node }) => (node ? [node] : []) },
  });
}

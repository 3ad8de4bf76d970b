import type { V1Toleration } from '@kubernetes/client-node';
import type { Node } from './resources.ts';

export type Taints = NonNullable<NonNullable<Node['spec']>['taints']>;

/** Whether the scheduler would let a pod with these tolerations onto a node with these taints. */
export function tolerates(tolerations: readonly V1Toleration[], taints: Taints): boolean {
  return taints.every(
    (taint) =>
      taint.effect === 'PreferNoSchedule' ||
      tolerations.some(
        ({ key, operator, value = '', effect }) =>
          (!effect || effect === taint.effect) &&
          (!key || key === taint.key) &&
          (operator === 'Exists' || value === (taint.value ?? '')),
      ),
  );
}

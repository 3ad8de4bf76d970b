import { hostname } from 'node:os';
import { componentSelector } from '../../crds/names.ts';
import { matchesSelector } from '../../lib/admission/label-selector.ts';
import type { ControllerSpec, Outcome } from '../../lib/kube/controller.ts';
import { withoutManagedFields } from '../../lib/kube/informer.ts';
import { WorkQueue } from '../../lib/kube/queue.ts';
import { isReady } from '../../lib/kube/readiness.ts';
import { type Node, Nodes, type Pod, Pods } from '../../lib/kube/resources.ts';
import { type Taints, tolerates } from '../../lib/kube/taints.ts';
import type { Environment, Watch } from '../runtime/environment.ts';

interface Dependencies extends Pick<Environment, 'client' | 'events' | 'namespace'> {
  readonly watch: Watch;
}

/** A node that takes new pods. */
export interface OpenNode {
  readonly name: string;
  readonly labels: Readonly<Record<string, string>>;
  readonly taints: Taints;
}

export interface Move {
  readonly pod: Pod;
  /** The nodes that could take it. */
  readonly to: readonly string[];
}

const COMPONENTS = ['operator', 'webhook', 'cache'] as const;
/** Nodes are often drained one right after the other, and a move between two drains would be in vain. */
const SETTLE_MS = 5000;

/**
 * Moves one of two replicas that a drain has left on one node, once another node can take it. The scheduler only
 * prefers different nodes, because a rule that required them would leave a small cluster with a Pending pod.
 */
export function spreadController({ client, events, namespace, watch }: Dependencies): ControllerSpec {
  const nodes = watch(Nodes, { transform: openNodeOf });
  const queue = new WorkQueue();
  const pods = new Map(
    COMPONENTS.map((component) => {
      const store = watch(Pods, {
        namespace,
        labelSelector: componentSelector(component),
        transform: withoutManagedFields,
      });
      for (const changes of [store, nodes]) changes.subscribe(() => queue.add(component, SETTLE_MS));
      return [component as string, store];
    }),
  );
  /** A node may be full, so each component is moved only once while the same nodes could take it. */
  const tried = new Map<string, string>();
  return { name: 'spread', queue, reconcile };

  async function reconcile(component: string, signal: AbortSignal): Promise<Outcome> {
    const all = [...(pods.get(component)?.values() ?? [])];
    if (!isSettled(all)) return undefined;
    const move = findMove(all, [...nodes.values()], hostname());
    if (!move) return void tried.delete(component);
    if (tried.get(component) === move.to.join()) return undefined;
    const { name, uid } = move.pod.metadata;
    await client.delete(Pods, { namespace, name, uid }, signal);
    tried.set(component, move.to.join());
    events.normal(
      Pods,
      move.pod.metadata,
      'Spread',
      `Another ${component} pod is on its node, so this one is replaced.`,
    );
    return undefined;
  }
}

export function openNodeOf(node: Node): OpenNode | undefined {
  if (!isReady(node) || node.spec?.unschedulable) return undefined;
  return { name: node.metadata.name, labels: node.metadata.labels ?? {}, taints: node.spec?.taints ?? [] };
}

/** Whether all the pods are ready, and no rollout is under way. */
function isSettled(pods: readonly Pod[]): boolean {
  const owners = new Set(pods.map(({ metadata }) => metadata.ownerReferences?.[0]?.uid));
  return owners.size === 1 && !owners.has(undefined) && pods.every(isReady);
}

/** Pods with an affinity are where their user wants them. `self` is the pod that asks, which must outlive the move. */
export function findMove(pods: readonly Pod[], nodes: readonly OpenNode[], self: string): Move | undefined {
  const byNode = Map.groupBy(pods, ({ spec }) => spec?.nodeName);
  const crowd = byNode.values().find((together) => together.length > 1);
  const pod = crowd?.findLast(({ metadata }) => metadata.name !== self);
  if (!pod || pod.spec?.affinity) return undefined;
  const to = nodes.filter((node) => !byNode.has(node.name) && admits(node, pod)).map(({ name }) => name);
  return to.length > 0 ? { pod, to: to.sort() } : undefined;
}

function admits({ labels, taints }: OpenNode, { spec }: Pod): boolean {
  return matchesSelector({ matchLabels: spec?.nodeSelector }, labels) && tolerates(spec?.tolerations ?? [], taints);
}

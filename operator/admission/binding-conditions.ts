import { type Exemptions, exemptionKey } from '../../lib/admission/exemptions.ts';
import { NEW_NODES_WEBHOOK, OTHER_NODES_WEBHOOK, registrationName } from '../../lib/admission/registration.ts';
import { atEarliest, type ControllerSpec, type Outcome } from '../../lib/kube/controller.ts';
import { withoutManagedFields } from '../../lib/kube/informer.ts';
import { WorkQueue } from '../../lib/kube/queue.ts';
import { MutatingWebhookConfigurations } from '../../lib/kube/resources.ts';
import type { ComponentPodStore } from '../cluster/component-pods.ts';
import { RESTORE_AFTER_MS } from '../cluster/component-pods.ts';
import type { NodeStore } from '../cluster/nodes.ts';
import type { Environment, Watch } from '../runtime/environment.ts';

interface Dependencies extends Pick<Environment, 'client' | 'release'> {
  readonly watch: Watch;
  readonly nodes: NodeStore;
  readonly proxies: ComponentPodStore;
  readonly exemptions: Exemptions;
}

/** Node names by state. A node is `new` until its proxy has been ready once, for five minutes at most. */
export type NodesByState = Partial<Record<'ready' | 'new' | 'withoutProxy', readonly string[]>>;

/**
 * The name of the match condition. The chart does not render it, and the list is merged by name, so Helm neither
 * removes it nor conflicts.
 */
const CONDITION = 'node';
/** The longest list of nodes, in characters. CEL refuses an expression of more than 100,000. */
const MAX_LIST_LENGTH = 60_000;
/** How long a write waits for further changes. Every API server compiles the conditions again after each write. */
const DEBOUNCE_MS = 200;
const RESYNC_MS = 60_000;

export function hasUsableProxy(node: string, proxies: ComponentPodStore, exemptions: Exemptions): boolean {
  return proxies.by('node', node).some(({ ready, since }) => ready && !exemptions.get(exemptionKey.proxy(node, since)));
}

/** The match condition of each webhook on `pods/binding`, by the webhook's name. `namespaces` are seen on any node. */
export function bindingConditions(
  { ready = [], new: fresh = [], withoutProxy = [] }: NodesByState,
  namespaces: readonly string[] = [],
): Map<string, string> {
  const among = (names: readonly string[]): string => `object.target.name in ${JSON.stringify(names.toSorted())}`;
  const fits = (expression: string): boolean => expression.length <= MAX_LIST_LENGTH;
  // Listing the settled nodes also covers a node that joins while no operator runs. Large clusters list the new ones.
  const notSettled = `!(${among([...ready, ...withoutProxy])})`;
  const asked = namespaces.length > 0 ? ` || request.namespace in ${JSON.stringify(namespaces.toSorted())}` : '';
  return new Map([
    [NEW_NODES_WEBHOOK, [notSettled, among(fresh)].find(fits) ?? 'true'],
    [OTHER_NODES_WEBHOOK, [among(withoutProxy) + asked].find(fits) ?? 'true'],
  ]);
}

/**
 * Keeps the webhook out of the scheduling of pods on nodes whose proxy is ready. A Binding carries only its node's
 * name, so the registration's match conditions have to list nodes, and the namespaces that the webhook asks for.
 */
export function bindingConditionController(deps: Dependencies): ControllerSpec {
  const { client, release, watch, nodes, proxies, exemptions } = deps;
  const name = registrationName(release);
  const queue = new WorkQueue();
  const registrations = watch(MutatingWebhookConfigurations, {
    fieldSelector: `metadata.name=${name}`,
    transform: withoutManagedFields,
  });
  const hadProxy = new Set<string>();
  const enqueue = (): void => queue.add('all', DEBOUNCE_MS);
  registrations.subscribe(enqueue);
  proxies.subscribe(enqueue);
  exemptions.onChange(enqueue);
  nodes.subscribe((node, facts) => {
    if (!facts) hadProxy.delete(node);
    enqueue();
  });
  return { name: 'bindings', queue, reconcile };

  function stateOf(node: string): keyof NodesByState {
    if (proxies.by('node', node).some(({ ready }) => ready)) hadProxy.add(node);
    if (hasUsableProxy(node, proxies, exemptions)) return 'ready';
    return hadProxy.has(node) || settlesAt(node) <= Date.now() ? 'withoutProxy' : 'new';
  }

  function settlesAt(node: string): number {
    return (nodes.get(node)?.createdAt ?? 0) + RESTORE_AFTER_MS;
  }

  async function reconcile(_key: string, signal: AbortSignal): Promise<Outcome> {
    const byState = Object.groupBy(nodes.keys(), stateOf);
    const wanted = bindingConditions(byState, exemptions.namespacesWithCheckedBindings());
    const registration = registrations.get(name);
    const webhooks = (registration?.webhooks ?? []).flatMap((webhook) => {
      const expression = wanted.get(webhook.name);
      const current = webhook.matchConditions?.find((condition) => condition.name === CONDITION)?.expression;
      if (expression === undefined || expression === current) return [];
      return [{ name: webhook.name, matchConditions: [{ name: CONDITION, expression }] }];
    });
    if (webhooks.length > 0) {
      // A strategic merge moves the items that a patch names to the front, unless it is given the order.
      const order = registration?.webhooks?.map((webhook) => ({ name: webhook.name }));
      const body = { '$setElementOrder/webhooks': order, webhooks };
      await client.patch(MutatingWebhookConfigurations, { name }, { type: 'strategic', body }, signal);
    }
    return atEarliest(Date.now() + RESYNC_MS, ...(byState.new ?? []).map(settlesAt));
  }
}

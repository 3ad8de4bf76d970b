/** Which nodes a pod could run on, by the rules that do not depend on other pods. */

import { Ajv } from 'ajv';
import Type, { type Static } from 'typebox';
import { matchesSelector } from '../../lib/admission/label-selector.ts';
import type { Node } from '../../lib/kube/resources.ts';
import { tolerates } from '../../lib/kube/taints.ts';

const Requirements = Type.Optional(
  Type.Array(
    Type.Object({ key: Type.String(), operator: Type.String(), values: Type.Optional(Type.Array(Type.String())) }),
  ),
);
const Term = Type.Object({ matchExpressions: Requirements, matchFields: Requirements });
const NodeAffinity = Type.Object({
  requiredDuringSchedulingIgnoredDuringExecution: Type.Optional(Type.Object({ nodeSelectorTerms: Type.Array(Term) })),
});
const Toleration = Type.Partial(
  Type.Object({ key: Type.String(), operator: Type.String(), value: Type.String(), effect: Type.String() }),
);
const Constraints = Type.Partial(
  Type.Object({
    nodeName: Type.String(),
    nodeSelector: Type.Record(Type.String(), Type.String()),
    affinity: Type.Object({ nodeAffinity: Type.Optional(NodeAffinity) }),
    tolerations: Type.Array(Toleration),
    containers: Type.Array(
      Type.Object({ resources: Type.Optional(Type.Object({ limits: Type.Optional(Type.Object({})) })) }),
    ),
  }),
);
type Constraints = Static<typeof Constraints>;

const validate = new Ajv().compile<Constraints>(Constraints);

/** Reads the constraints of a pod spec from a manifest. It throws if one has the wrong shape. */
export function constraintsOf(spec: unknown): Constraints {
  // A chart often leaves a key with nothing after it, which Kubernetes takes for unset.
  const value: unknown = JSON.parse(JSON.stringify(spec ?? {}, (_key, item: unknown) => item ?? undefined));
  if (validate(value)) return value;
  const [error] = validate.errors ?? [];
  throw new Error(`in its pod spec, ${error?.instancePath.slice(1).replaceAll('/', '.')} ${error?.message}`);
}

export function canRun(constraints: Constraints, node: Node): boolean {
  const { nodeName, nodeSelector, affinity, tolerations = [], containers = [] } = constraints;
  const { name, labels = {} } = node.metadata;
  if (nodeName) return nodeName === name;
  const terms = affinity?.nodeAffinity?.requiredDuringSchedulingIgnoredDuringExecution?.nodeSelectorTerms;
  const devices = containers.flatMap(({ resources }) => Object.keys(resources?.limits ?? {})).filter(isExtended);
  // The taints that stand for a node's conditions pass, and a DaemonSet tolerates them unasked.
  const taints = (node.spec?.taints ?? []).filter(({ key }) => !key.startsWith('node.kubernetes.io/'));
  return (
    matchesSelector({ matchLabels: nodeSelector }, labels) &&
    (terms?.some((term) => matchesTerm(term, name, labels)) ?? true) &&
    devices.every((device) => (node.status?.allocatable?.[device] ?? '0') !== '0') &&
    // Clouds give a pod that asks for a device the toleration for the taint of that name.
    tolerates([...tolerations, ...devices.map((key) => ({ key, operator: 'Exists' }))], taints)
  );
}

function isExtended(resource: string): boolean {
  return resource.includes('/');
}

/** As in Kubernetes, a term with no requirement matches no node. */
function matchesTerm(term: Static<typeof Term>, name: string, labels: Record<string, string>): boolean {
  const { matchExpressions = [], matchFields = [] } = term;
  const meets = (requirement: (typeof matchExpressions)[number]): boolean => {
    const excess = Number(labels[requirement.key]) - Number(requirement.values?.[0]);
    if (requirement.operator === 'Gt') return excess > 0;
    if (requirement.operator === 'Lt') return excess < 0;
    return matchesSelector({ matchExpressions: [requirement] }, labels);
  };
  return (
    matchExpressions.length + matchFields.length > 0 &&
    matchExpressions.every(meets) &&
    matchesSelector({ matchExpressions: matchFields }, { 'metadata.name': name })
  );
}

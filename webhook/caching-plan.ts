import type { CacheProbe, ProbeResult } from '../lib/admission/cache-probe.ts';
import { type Exemptions, exemptionKey } from '../lib/admission/exemptions.ts';
import { isMutable } from '../lib/admission/image-patch.ts';
import { restoredContainers } from '../lib/admission/markers.ts';
import { type NodeCopies, passesUpstream } from '../lib/admission/node-copies.ts';
import type { CachingPolicy } from '../lib/admission/policy.ts';
import {
  derivedSecretName,
  pullSecretNames,
  SHARED_CREDENTIALS_SECRET,
  sourceSecretNames,
} from '../lib/admission/pull-secret.ts';
import { recreateLoop } from '../lib/admission/recreate-loops.ts';
import { type Fate, mayUseSalvaged } from '../lib/admission/salvaged.ts';
import { type Skip, type SkipReason, skip } from '../lib/admission/skip.ts';
import { unlessAborted } from '../lib/base/deadline.ts';
import { messageOf } from '../lib/base/message.ts';
import { salvageNamespaceOf } from '../lib/control/scoped-token.ts';
import type { PasswordCredential } from '../lib/oci/credential.ts';
import type { Digest } from '../lib/oci/digest.ts';
import { parseReference, type Reference } from '../lib/oci/reference.ts';
import type { Labels, Pod } from '../lib/rewrite/pod.ts';
import { askForBindings } from './bindings.ts';
import { type ImageDecision, runningName, skipFor } from './image-decision.ts';
import type { Nodes } from './nodes.ts';
import type { PullSecrets } from './pull-secrets.ts';
import type { AdmissionRequest } from './review.ts';

/** The time for all calls of one admission. The API server gives up on the webhook after 5 s. */
const DEADLINE_MS = 4300;
/** These pass by themselves or with the node's copy. The pod still gets the derived pull secrets, without which it could not be rescued. */
const TRANSIENT = new Set<SkipReason | undefined>(['NoHealthyProxy', 'CacheUnreachable', 'OlderOnNode']);

/** What admission knows about the cluster. It answers from memory wherever it can. */
export interface Cluster {
  readonly nodes: Pick<Nodes, 'hasReadyProxy' | 'proxyFault' | 'preloadedOn'>;
  readonly exemptions: Pick<Exemptions, 'get' | 'set'>;
  readonly pullSecrets: Pick<PullSecrets, 'credentials' | 'derive' | 'salvaged'>;
  readonly copies: Pick<NodeCopies, 'nodesWithCacheName' | 'nodesWithOlderImage'>;
  readonly cache: Pick<CacheProbe, 'probe'>;
  namespaceLabels(namespace: string, signal: AbortSignal): Promise<Labels>;
}

export interface CachingPlan {
  readonly decisions: readonly ImageDecision[];
  /** The pull secrets to add to the pod. */
  readonly pullSecrets: readonly string[];
}

interface Dependencies {
  readonly policy: CachingPolicy;
  readonly cluster: Cluster;
  /** Says why admission would treat the pod differently under a plan, if it would. */
  readonly checkAdmission: (plan: CachingPlan, signal: AbortSignal) => Promise<Skip | undefined>;
}

/** One pod on its way through admission. */
interface Admission extends Omit<Dependencies, 'checkAdmission'> {
  readonly pod: Pod;
  readonly isNew: boolean;
  readonly namespaceLabels: Labels | undefined;
  readonly signal: AbortSignal;
  /** Gathers a way to start the fill of each image that the cache can serve and does not hold. */
  readonly fills: (() => void)[];
}

/**
 * Decides which images go through the cache, and prepares their credentials. An image is rewritten only when the
 * policy allows it, the node has a proxy, the cache says that it can serve it, and admission takes the result. A node
 * that has the image under the cache's name needs neither its proxy nor the cache.
 */
export async function planCaching(
  { operation, dryRun }: AdmissionRequest,
  pod: Pod,
  mapped: readonly ImageDecision[],
  { policy, cluster, checkAdmission }: Dependencies,
): Promise<CachingPlan> {
  const signal = AbortSignal.timeout(DEADLINE_MS);
  const namespace = pod.metadata?.namespace ?? '';
  const namespaceLabels = await cluster.namespaceLabels(namespace, signal).catch(() => undefined);
  const admission: Admission = {
    pod,
    isNew: operation === 'CREATE',
    namespaceLabels,
    policy,
    cluster,
    signal,
    fills: [],
  };

  const candidates = mapped.map((decision) => applyPolicy(decision, admission));
  const decisions = await Promise.all(
    candidates.map(async (decision) => meetObstacle(decision, await findObstacle(decision, admission), admission)),
  );
  const references = decisions.flatMap((decision, index) => {
    const later = TRANSIENT.has(decision.skip?.reason) ? candidates[index]?.cached : undefined;
    return decision.cached ?? later ?? salvagedForRescue(decision, admission) ?? [];
  });
  const plan = { decisions, pullSecrets: admission.isNew ? missingPullSecrets(references, admission) : [] };

  const changes = plan.pullSecrets.length > 0 || decisions.some((it) => it.cached && !isRunning(it, policy));
  const refusal = changes ? await checkAdmission(plan, signal) : undefined;
  const failure = refusal ?? (dryRun ? undefined : await derivePullSecrets(references, admission));
  if (failure) {
    const retreat = (it: ImageDecision): ImageDecision => {
      if (isRunning(it, policy) || (it.chosen && !refusal)) return it;
      return skipFor(it.chosen ? applyPolicy({ ...it, chosen: undefined, cached: undefined }, admission) : it, failure);
    };
    return { decisions: decisions.map(retreat), pullSecrets: [] };
  }
  if (dryRun) return plan;
  for (const startFill of admission.fills) startFill();
  if (!pod.spec?.nodeName && decisions.some(({ unserved }) => unserved)) {
    await askForBindings(namespace, cluster.exemptions, signal);
  }
  return plan;
}

function applyPolicy(decision: ImageDecision, { pod, policy, namespaceLabels }: Admission): ImageDecision {
  if (decision.chosen) return { ...decision, cached: parseReference(decision.mapped) };
  const result = policy.judge(pod, { ...decision.place, image: decision.mapped }, namespaceLabels);
  const judged = 'reason' in result ? { ...decision, skip: result } : { ...decision, cached: result.reference };
  const restored = restoredContainers(pod).includes(decision.place.key) && !isRunning(judged, policy);
  return restored ? { ...decision, skip: skip('Restored', 'it was given back its upstream image') } : judged;
}

/** Whether an update names again the image that the container has under the cache's name. It must not restart. */
function isRunning(decision: ImageDecision, { proxies }: CachingPolicy): boolean {
  return runningName(decision, proxies) !== undefined;
}

async function findObstacle(decision: ImageDecision, admission: Admission): Promise<Skip | undefined> {
  const { pod, policy, cluster } = admission;
  const { cached: reference, place } = decision;
  if (!reference || decision.chosen || isRunning(decision, policy)) return undefined;
  const known = podObstacle(admission);
  if (known) return known;

  const node = pod.spec?.nodeName;
  const holder = place.pullPolicy === 'Always' ? undefined : cluster.nodes.preloadedOn(reference, node);
  if (holder) return skip('Preloaded', `the node ${holder} has an image of this name that came from no registry`);
  if (cluster.exemptions.get(exemptionKey.repository(reference))) {
    return skip('Restored', 'an earlier pod could not pull from this repository through Larder');
  }
  if (!cluster.nodes.hasReadyProxy) return skip('NoHealthyProxy', 'no proxy was ready when the pod was admitted');
  return (node ? cluster.nodes.proxyFault(node) : undefined) ?? askCache(reference, place.pullPolicy, admission);
}

/** Skips the image, unless its pod may start from a node's copy. If the node is not known yet, the binding decides. */
function meetObstacle(decision: ImageDecision, obstacle: Skip | undefined, { pod, cluster }: Admission): ImageDecision {
  const { cached: reference, place } = decision;
  if (!obstacle || !reference || place.pullPolicy === 'Always') return skipFor(decision, obstacle);
  const { reason } = obstacle;
  const node = pod.spec?.nodeName;
  if (reason === 'OlderOnNode' && !node && isMutable(place)) return { ...decision, unserved: obstacle };
  const holders = cluster.copies.nodesWithCacheName({ pod, reference, reason });
  // A volume cannot be changed at its binding, and with no proxy anywhere the rest of Larder may be down too.
  const mayWait = passesUpstream(reason) || (isMutable(place) && reason !== 'NoHealthyProxy');
  const keeps = node ? holders.has(node) : mayWait && holders.size > 0;
  return keeps ? { ...decision, unserved: obstacle } : skipFor(decision, obstacle);
}

function podObstacle({ pod, isNew, namespaceLabels, cluster: { exemptions } }: Admission): Skip | undefined {
  if (!namespaceLabels) return skip('NamespaceUnknown', "the namespace's labels could not be read");
  if (pod.metadata?.ownerReferences?.some(({ uid = '' }) => exemptions.get(exemptionKey.owner(uid)))) {
    return skip('Restored', 'it replaces a pod whose image volume could not be pulled through the proxy');
  }
  const present = pullSecretNames(pod);
  if (!isNew && sourceSecretNames(pod).some((source) => !present.includes(derivedSecretName(source)))) {
    return skip('PullSecret', 'the pod lacks the derived pull secrets, which only a new pod can be given');
  }
  return recreateLoop(pod, exemptions);
}

async function askCache(
  reference: Reference,
  pullPolicy: string | undefined,
  admission: Admission,
): Promise<Skip | undefined> {
  const { pod, isNew, cluster, signal } = admission;
  const shared = isNew
    ? usesSharedCredential(reference, admission)
    : pullSecretNames(pod).includes(SHARED_CREDENTIALS_SECRET);
  let credentials: PasswordCredential[];
  try {
    credentials = await cluster.pullSecrets.credentials(pod, reference, shared, signal);
  } catch (error) {
    return skip('PullSecret', `a pull secret could not be read: ${messageOf(error)}`);
  }
  if (!mayUseSalvaged(salvagedFate(reference, admission), reference, pullPolicy))
    credentials = credentials.filter((credential) => !salvageNamespaceOf(credential));
  const probing = unlessAborted(cluster.cache.probe(reference, credentials), signal);
  const result = await probing.catch((): ProbeResult => ({ served: false }));
  if (result.served && result.startFill) admission.fills.push(result.startFill);
  if (!result.served) return explainStatus(result.status, reference);
  return pullPolicy === 'Always' || reference.digest ? undefined : olderOnNode(reference, result.digest, admission);
}

/** Without Larder, a pod starts from its node's copy of a tag, even if the tag has moved since. */
function olderOnNode(reference: Reference, digest: Digest | undefined, { pod, cluster }: Admission): Skip | undefined {
  const holders = digest ? cluster.copies.nodesWithOlderImage(reference, digest) : new Set();
  const node = pod.spec?.nodeName;
  const applies = node ? holders.has(node) : holders.size > 0;
  return applies ? skip('OlderOnNode', 'the node has this tag from before it moved') : undefined;
}

function explainStatus(status: number | undefined, { registry }: Reference): Skip {
  if (status === undefined) return skip('CacheUnreachable', `the cache is down, or was still waiting for ${registry}`);
  if (status === 401) {
    return skip(
      'NodeIdentity',
      `${registry} accepts none of the pod's credentials for it, but the node may have its own`,
    );
  }
  const cause =
    status === 404 ? `${registry} does not have it` : `the cache cannot get it from ${registry} (${status})`;
  return skip('CacheCannotServe', `it is not stored, and ${cause}`);
}

function usesSharedCredential(reference: Reference, admission: Admission): boolean {
  const { policy, namespaceLabels = {} } = admission;
  return policy.sharesCredential(reference, namespaceLabels) || !!salvagedFate(reference, admission);
}

function salvagedFate(reference: Reference, { pod, cluster }: Admission): Fate | undefined {
  return cluster.pullSecrets.salvaged(pod.metadata?.namespace ?? '', reference);
}

/** A pod that keeps the name of a salvaged image needs its namespace's token all the same, in order to be rescued. */
function salvagedForRescue({ place, mapped }: ImageDecision, admission: Admission): Reference | undefined {
  const { pod, policy, namespaceLabels } = admission;
  const judged = policy.judgeRescue(pod, { ...place, image: mapped }, namespaceLabels);
  return 'reference' in judged && salvagedFate(judged.reference, admission) ? judged.reference : undefined;
}

function missingPullSecrets(references: readonly Reference[], admission: Admission): string[] {
  if (references.length === 0) return [];
  const shared = references.some((reference) => usesSharedCredential(reference, admission));
  const needed = [
    ...sourceSecretNames(admission.pod).map(derivedSecretName),
    ...(shared ? [SHARED_CREDENTIALS_SECRET] : []),
  ];
  const present = pullSecretNames(admission.pod);
  return needed.filter((name) => !present.includes(name));
}

async function derivePullSecrets(
  references: readonly Reference[],
  { pod, cluster, signal }: Admission,
): Promise<Skip | undefined> {
  if (references.length === 0) return undefined;
  const namespace = pod.metadata?.namespace ?? '';
  const registries = [...new Set(references.map(({ registry }) => registry))].sort();
  try {
    await Promise.all(
      sourceSecretNames(pod).map((source) => cluster.pullSecrets.derive(namespace, source, registries, signal)),
    );
    return undefined;
  } catch (error) {
    return skip('PullSecret', `a pull secret could not be derived: ${messageOf(error)}`);
  }
}

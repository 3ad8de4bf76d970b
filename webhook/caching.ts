import { fromProxyReference } from '../lib/oci/cache-name.ts';
import type { Reference } from '../lib/oci/reference.ts';
import { restoredContainers } from '../lib/rewrite/markers.ts';
import type { Labels, Pod } from '../lib/rewrite/pod.ts';
import type { CachingPolicy } from '../lib/rewrite/policy.ts';
import {
  derivedSecretName,
  pullSecretNames,
  SHARED_CREDENTIALS_SECRET,
  sourceSecretNames,
} from '../lib/rewrite/pull-secret.ts';
import { type Skip, skip } from '../lib/rewrite/skip.ts';
import type { Choice } from './choice.ts';
import type { RecreateLoops } from './recreate-loops.ts';
import type { AdmissionRequest } from './review.ts';

/** All the API calls of one admission, well within the 5 s after which the API server gives up on the webhook. */
const DEADLINE_MS = 2500;

/** What admission needs to know about the cluster. It answers from memory wherever it can. */
export interface Cluster {
  readonly hasReadyProxy: boolean;
  /** Whether the operator has asked that the pods of this owner keep their upstream images for now. */
  isExempt(ownerUid: string): boolean;
  namespaceLabels(namespace: string, signal: AbortSignal): Promise<Labels>;
  /** Makes sure that the derived secret of `source` holds its credentials for these registries, if `source` exists. */
  derive(namespace: string, source: string, registries: readonly string[], signal: AbortSignal): Promise<void>;
}

export interface Caching {
  readonly choices: readonly Choice[];
  /** What the pod needs among its pull secrets. */
  readonly pullSecrets: readonly string[];
}

/** Decides which images go through the cache, and prepares their credentials. Whatever is in doubt stays upstream. */
export async function chooseCaching(
  request: AdmissionRequest,
  pod: Pod,
  names: readonly Choice[],
  { policy, cluster, loops }: { policy: CachingPolicy; cluster: Cluster; loops: RecreateLoops },
): Promise<Caching> {
  const signal = AbortSignal.timeout(DEADLINE_MS);
  const labels = await cluster.namespaceLabels(pod.metadata?.namespace ?? '', signal).catch(() => undefined);
  const obstacle = labels
    ? (loops.check(pod) ?? pathFault(pod, cluster))
    : skip('NamespaceUnknown', "the namespace's labels could not be read");

  const choices = names.map((choice) => judge(pod, choice, policy, labels ?? {})).map(hinderedBy(obstacle));
  const references = choices.flatMap(({ cached, mapped }) => cached ?? fromProxyReference(mapped, policy.proxy) ?? []);
  if (references.length === 0) return { choices, pullSecrets: [] };

  const failure = await prepareCredentials(request, pod, references, { cluster, signal });
  if (failure) return { choices: choices.map(hinderedBy(failure)), pullSecrets: [] };
  const shared = references.some((reference) => policy.sharesCredential(reference, labels ?? {}));
  const pullSecrets = [
    ...sourceSecretNames(pod).map(derivedSecretName),
    ...(shared ? [SHARED_CREDENTIALS_SECRET] : []),
  ];
  return { choices, pullSecrets: request.operation === 'CREATE' ? pullSecrets : [] };
}

function judge(pod: Pod, choice: Choice, policy: CachingPolicy, namespaceLabels: Labels): Choice {
  // Someone else pointed this one at the proxy. It needs credentials, but no new name.
  if (fromProxyReference(choice.mapped, policy.proxy)) return choice;
  if (restoredContainers(pod).includes(choice.place.key)) {
    return { ...choice, skip: skip('Restored', 'it was given back its upstream image') };
  }
  const verdict = policy.judge(pod, { ...choice.place, image: choice.mapped }, namespaceLabels);
  return 'reason' in verdict ? { ...choice, skip: verdict } : { ...choice, cached: verdict.reference };
}

function hinderedBy(obstacle: Skip | undefined): (choice: Choice) => Choice {
  return (choice) => (obstacle && choice.cached ? { ...choice, cached: undefined, skip: obstacle } : choice);
}

function pathFault({ metadata }: Pod, cluster: Cluster): Skip | undefined {
  if (!cluster.hasReadyProxy) return skip('NoHealthyProxy', 'no proxy was ready when the pod was admitted');
  if (!metadata?.ownerReferences?.some(({ uid = '' }) => cluster.isExempt(uid))) return undefined;
  return skip('Restored', 'it replaces a pod whose image volume could not be pulled through the proxy');
}

async function prepareCredentials(
  { operation, dryRun }: AdmissionRequest,
  pod: Pod,
  references: readonly Reference[],
  { cluster, signal }: { cluster: Cluster; signal: AbortSignal },
): Promise<Skip | undefined> {
  const sources = sourceSecretNames(pod);
  const present = pullSecretNames(pod);
  if (operation !== 'CREATE' && sources.some((source) => !present.includes(derivedSecretName(source)))) {
    return skip('PullSecret', 'the pod lacks the derived pull secrets, which only a new pod can be given');
  }
  if (dryRun) return undefined;
  const registries = [...new Set(references.map(({ registry }) => registry))].sort();
  try {
    const namespace = pod.metadata?.namespace ?? '';
    await Promise.all(sources.map((source) => cluster.derive(namespace, source, registries, signal)));
    return undefined;
  } catch (error) {
    return skip('PullSecret', `a pull secret could not be derived: ${(error as Error).message}`);
  }
}

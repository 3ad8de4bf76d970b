import jsonPatch, { type Operation } from 'fast-json-patch';
import type { Logger } from 'pino';
import type { CachingPolicy } from '../lib/admission/policy.ts';
import { countDeletion } from '../lib/admission/recreate-loops.ts';
import { formatSkip, type Skip } from '../lib/admission/skip.ts';
import type { Pod } from '../lib/rewrite/pod.ts';
import { type CachingPlan, type Cluster, planCaching } from './caching-plan.ts';
import type { DryRuns } from './dry-runs.ts';
import type { ExtraMetadata } from './extra-metadata.ts';
import { applyRules, type ImageDecision } from './image-decision.ts';
import type { WebhookMetrics } from './metrics.ts';
import { patchImages, patchMetadata, patchPullSecrets } from './patch.ts';
import { type AdmissionRequest, type Mutation, parsePod, UNCHANGED } from './review.ts';

const SAVE_DELETION_MS = 2000;

/** Everything that follows from the configuration. It is replaced as a whole, so one request sees one version. */
export interface Setup {
  readonly policy: CachingPolicy;
  readonly extraMetadata: ExtraMetadata;
  /** Without a cluster, only the rules apply. */
  readonly cluster?: Cluster | undefined;
  /** Without dry runs, pods are rewritten with no check of the cluster's admission policies. */
  readonly dryRuns?: Pick<DryRuns, 'check'> | undefined;
}

/** Turns an admission request for a pod into a patch. For a pod that it has already patched, the patch is empty. */
export class Mutator {
  readonly #setup: () => Setup;
  readonly #log: Logger;
  readonly #metrics: WebhookMetrics;

  constructor(setup: () => Setup, log: Logger, metrics: WebhookMetrics) {
    this.#setup = setup;
    this.#log = log;
    this.#metrics = metrics;
  }

  async mutate(request: AdmissionRequest): Promise<Mutation> {
    if (!canChangeImages(request)) return UNCHANGED;
    const setup = this.#setup();
    const { policy, extraMetadata, cluster, dryRuns } = setup;
    if (request.operation === 'DELETE') await this.#countDeletion(request, setup);
    if (!request.object) return UNCHANGED;

    const object = parsePod(request.object);
    const pod = inNamespace(object, request);
    // The kubelet ignores changes to a mirror pod, and the API server refuses one that names a Secret.
    if (policy.exclusion(pod)?.reason === 'MirrorPod') return UNCHANGED;
    const mapped = applyRules(pod, request.oldObject ? parsePod(request.oldObject) : undefined, policy);
    if (mapped.length === 0) return UNCHANGED;

    const ephemeral = request.subResource === 'ephemeralcontainers';
    const added = mapped.some((decision) => decision.written !== decision.mapped) ? extraMetadata : {};
    const patchFor = ({ decisions, pullSecrets }: CachingPlan): Operation[] => [
      ...patchImages(decisions, policy),
      ...patchPullSecrets(object, pullSecrets),
      // That subresource drops changes to metadata, so its skips are explained in warnings.
      ...(ephemeral ? [] : patchMetadata(object, decisions, policy, added)),
    ];
    const podFor = (plan: CachingPlan): Pod =>
      inNamespace(jsonPatch.applyPatch(object, patchFor(plan), false, false).newDocument, request);
    const rulesAlone = { decisions: mapped, pullSecrets: [] };
    const checkAdmission = async (plan: CachingPlan, signal: AbortSignal): Promise<Skip | undefined> =>
      dryRuns?.check(podFor(rulesAlone), podFor(plan), signal);

    const plan = cluster ? await planCaching(request, pod, mapped, { policy, cluster, checkAdmission }) : rulesAlone;
    const patch = patchFor(plan);
    if (patch.length > 0 && !request.dryRun) this.#record(pod, plan.decisions);
    return { patch, warnings: plan.decisions.flatMap((decision) => warningsFor(decision, ephemeral)) };
  }

  async #countDeletion(request: AdmissionRequest, { policy, cluster }: Setup): Promise<void> {
    if (!cluster || !request.oldObject || request.dryRun) return;
    const pod = inNamespace(parsePod(request.oldObject), request);
    const user = request.userInfo?.username ?? '';
    const about = { namespace: request.namespace, pod: pod.metadata?.name, user };
    const signal = AbortSignal.timeout(SAVE_DELETION_MS);
    try {
      if (await countDeletion({ pod, user, at: Date.now() }, policy.proxy, cluster.exemptions, signal)) {
        this.#log.warn(
          about,
          'a rewritten pod keeps being deleted and made again: its successors will not be rewritten',
        );
      }
    } catch (error) {
      this.#log.warn({ ...about, err: error }, 'cannot save the count of a deletion, so only this replica knows it');
    }
  }

  #record({ metadata }: Pod, decisions: readonly ImageDecision[]): void {
    for (const decision of decisions) {
      const { place, written, cached, skip, ruleFailure } = decision;
      const about = { namespace: metadata?.namespace, pod: metadata?.name, container: place.key, image: written };
      this.#metrics.countImage(decision);
      if (ruleFailure) this.#log.warn({ ...about, cause: ruleFailure }, 'a rule failed');
      else this.#log.debug({ ...about, cached: cached !== undefined, skip }, 'image admitted');
    }
  }
}

function canChangeImages({ kind, subResource }: AdmissionRequest): boolean {
  return (kind?.kind ?? 'Pod') === 'Pod' && (!subResource || subResource === 'ephemeralcontainers');
}

/** Sets the pod's namespace from the request, since a new pod need not name it. */
function inNamespace<Kind extends Pod>(pod: Kind, { namespace }: AdmissionRequest): Kind {
  return { ...pod, metadata: { ...pod.metadata, namespace: namespace ?? pod.metadata?.namespace } };
}

function warningsFor({ place, ruleFailure, skip }: ImageDecision, withSkip: boolean): string[] {
  return [
    ...(ruleFailure ? [`${place.key} keeps its image: ${ruleFailure}`] : []),
    ...(skip && withSkip ? [`${place.key} is not cached: ${formatSkip(skip)}`] : []),
  ];
}

import type { Logger } from 'pino';
import type { Pod } from '../lib/rewrite/pod.ts';
import type { CachingPolicy } from '../lib/rewrite/policy.ts';
import { formatSkip } from '../lib/rewrite/skip.ts';
import { type Cluster, chooseCaching } from './caching.ts';
import { type Choice, chooseNames } from './choice.ts';
import type { Marks } from './marks.ts';
import type { WebhookMetrics } from './metrics.ts';
import { patchImages, patchMetadata, patchPullSecrets } from './patch.ts';
import { RecreateLoops } from './recreate-loops.ts';
import { type AdmissionRequest, type Mutation, UNCHANGED } from './review.ts';

/** Everything that follows from the configuration. It is replaced whole, so one request sees one version. */
export interface Setup {
  readonly policy: CachingPolicy;
  readonly marks: Marks;
  /** Without one, only the rules apply. */
  readonly cluster?: Cluster | undefined;
}

/** Turns an admission request into a patch. Run on its own result, it gives an empty one. */
export class Mutator {
  readonly #setup: () => Setup;
  readonly #log: Logger;
  readonly #metrics: WebhookMetrics;
  readonly #loops = new RecreateLoops();

  constructor(setup: () => Setup, log: Logger, metrics: WebhookMetrics) {
    this.#setup = setup;
    this.#log = log;
    this.#metrics = metrics;
  }

  async mutate(request: AdmissionRequest): Promise<Mutation> {
    const { object, oldObject, operation, subResource } = request;
    const { policy, marks, cluster } = this.#setup();
    const ephemeral = subResource === 'ephemeralcontainers';
    if (operation === 'DELETE') this.#noteDeletion(request, policy);
    if (!object || !canChangeImages(request)) return UNCHANGED;

    const pod = placed(object, request);
    // The kubelet ignores changes to a mirror pod, and the API server refuses one that names a Secret.
    if (policy.exclusion(pod)?.reason === 'MirrorPod') return UNCHANGED;
    const names = chooseNames(pod, oldObject ?? undefined, policy);
    if (names.length === 0) return UNCHANGED;

    const { choices, pullSecrets } = cluster
      ? await chooseCaching(request, pod, names, { policy, cluster, loops: this.#loops })
      : { choices: names, pullSecrets: [] };
    const added = choices.some(({ written, mapped }) => written !== mapped) ? marks : {};
    const patch = [
      ...patchImages(choices, policy.proxy),
      ...patchPullSecrets(object, pullSecrets),
      // That subresource drops changes to metadata, so its skips are explained in warnings.
      ...(ephemeral ? [] : patchMetadata(object, choices, policy.proxy, added)),
    ];
    if (patch.length > 0 && !request.dryRun) this.#record(pod, choices);
    return { patch, warnings: choices.flatMap((choice) => warningsOf(choice, ephemeral)) };
  }

  #noteDeletion(request: AdmissionRequest, { proxy }: CachingPolicy): void {
    if (!request.oldObject || request.dryRun) return;
    const pod = placed(request.oldObject, request);
    const user = request.userInfo?.username ?? '';
    if (!this.#loops.noteDeletion(pod, user, proxy)) return;
    this.#log.warn(
      { namespace: request.namespace, pod: pod.metadata?.name, user },
      'a rewritten pod keeps being deleted and made again: its successors will not be rewritten',
    );
  }

  #record({ metadata }: Pod, choices: readonly Choice[]): void {
    for (const choice of choices) {
      const { place, written, cached, skip, ruleFailure } = choice;
      const about = { namespace: metadata?.namespace, pod: metadata?.name, container: place.key, image: written };
      this.#metrics.countImage(choice);
      if (ruleFailure) this.#log.warn({ ...about, cause: ruleFailure }, 'a rule failed');
      else this.#log.debug({ ...about, cached: cached !== undefined, skip }, 'image admitted');
    }
  }
}

function canChangeImages({ kind, subResource }: AdmissionRequest): boolean {
  return (kind?.kind ?? 'Pod') === 'Pod' && (!subResource || subResource === 'ephemeralcontainers');
}

/** A new pod need not name its namespace. The request always does. */
function placed<Kind extends Pod>(pod: Kind, { namespace }: AdmissionRequest): Kind {
  return { ...pod, metadata: { ...pod.metadata, namespace: namespace ?? pod.metadata?.namespace } };
}

function warningsOf({ place, ruleFailure, skip }: Choice, withSkip: boolean): string[] {
  return [
    ...(ruleFailure ? [`${place.key} keeps its image: ${ruleFailure}`] : []),
    ...(skip && withSkip ? [`${place.key} is not cached: ${formatSkip(skip)}`] : []),
  ];
}

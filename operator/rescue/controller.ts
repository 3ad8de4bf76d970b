import { Counter } from '@prometheus-io/client';
import { type Exemptions, exemptionKey } from '../../lib/admission/exemptions.ts';
import { NodeCopies, type Sighting, sightingOf } from '../../lib/admission/node-copies.ts';
import type { ControllerSpec, Outcome } from '../../lib/kube/controller.ts';
import type { Indexer } from '../../lib/kube/indexer.ts';
import { parseKey } from '../../lib/kube/objects.ts';
import { WorkQueue } from '../../lib/kube/queue.ts';
import { type Pod, Pods, type Secret } from '../../lib/kube/resources.ts';
import { fromProxyReference } from '../../lib/oci/cache-name.ts';
import { tryParseReference } from '../../lib/oci/reference.ts';
import { metric } from '../../lib/process/metrics.ts';
import { podImages } from '../../lib/rewrite/pod.ts';
import type { ComponentPodStore } from '../cluster/component-pods.ts';
import type { CachedImageStore } from '../cluster/custom-resources.ts';
import type { NodeStore } from '../cluster/nodes.ts';
import type { Usage } from '../cluster/usage.ts';
import type { Workload } from '../cluster/workloads.ts';
import type { Checks } from '../images/checks.ts';
import type { Environment } from '../runtime/environment.ts';
import type { CachePoller } from '../store/poller.ts';
import type { Replicas } from '../store/replicas.ts';
import { ACTION_REASONS, type Action, changedPod, gaveUp } from './actions.ts';
import { StoredImages } from './stored-images.ts';
import { type Causes, rememberCauses, type StuckImage, stuckImages } from './stuck.ts';
import { ToCache } from './to-cache.ts';
import { ToUpstream } from './to-upstream.ts';

interface Dependencies extends Pick<Environment, 'client' | 'config' | 'events' | 'log' | 'metrics'> {
  readonly usage: Usage;
  readonly nodes: NodeStore;
  readonly proxies: ComponentPodStore;
  readonly cachedImages: CachedImageStore;
  readonly secrets: Indexer<Secret> | undefined;
  readonly cache: CachePoller;
  readonly replicas: Replicas;
  readonly checks: Checks;
  readonly exemptions: Exemptions;
}

interface StuckPod {
  readonly since: number;
  readonly causes: Causes;
  /** The Events that the pod has had, so that none is repeated. */
  readonly reported: Set<string>;
  /** When to try again for each image that could not be rescued, by the image's key. */
  readonly retryAt: Map<string, number>;
}

const RECHECK_MS = 5000;
const RETRY_AFTER_GIVING_UP_MS = 30_000;
/** How long a new leader waits for its first poll of the cache. */
const FIRST_POLL_MS = 5000;

/** Gives a pod whose pull has failed whichever name works. Only containers that wait for a pull are ever changed. */
export function rescueController(deps: Dependencies): ControllerSpec {
  const {
    client,
    events,
    log,
    metrics,
    usage,
    nodes,
    proxies,
    cachedImages,
    secrets,
    cache,
    replicas,
    checks,
    exemptions,
  } = deps;
  const storedImages = new StoredImages({ cachedImages, cache, replicas, checks, secrets });
  const toUpstream = new ToUpstream({ client, log, usage, nodes, proxies, exemptions, storedImages });
  const copies = new NodeCopies(usage.proxy);
  const toCache = new ToCache({ client, config: deps.config, usage, nodes, copies, proxies, exemptions, storedImages });
  const rescues = new Counter(metric('larder_operator_rescues_total', metrics));
  for (const reason of ACTION_REASONS) rescues.inc({ reason }, 0);

  const stuckPods = new Map<string, StuckPod>();
  const queue = new WorkQueue();
  const enqueueAll = (): void => {
    for (const key of stuckPods.keys()) queue.add(key);
  };
  proxies.subscribe(enqueueAll);
  cache.health.onChange(enqueueAll);
  usage.pods.subscribe((key, pod, before) => {
    copies.update(sightingOfRunning(pod), sightingOfRunning(before));
    if (!pod?.stuck) return void stuckPods.delete(key);
    const state = stuckPods.get(key) ?? {
      since: Date.now(),
      causes: new Map(),
      reported: new Set(),
      retryAt: new Map(),
    };
    stuckPods.set(key, state);
    rememberCauses(state.causes, pod.stuck);
    queue.add(key);
  });
  return { name: 'rescue', queue, reconcile, workers: 16 };

  async function reconcile(key: string, signal: AbortSignal): Promise<Outcome> {
    const state = stuckPods.get(key);
    if (!state) return undefined;
    if (cache.health.current.state === 'unsure' && Date.now() - state.since < FIRST_POLL_MS) return { afterMs: 1000 };
    if (!concernsLarder(key)) return { afterMs: RECHECK_MS };
    const pod = await client.get(Pods, parseKey(key), signal);
    if (!pod || pod.metadata.deletionTimestamp) return undefined;

    for (const stuck of stuckImages(pod, usage.policy.proxiesOf(pod), state.causes)) {
      if ((state.retryAt.get(stuck.key) ?? 0) > Date.now()) continue;
      const action = await handle(pod, stuck, state, signal);
      if (!action) continue;
      report(pod, stuck, action, state);
      if (gaveUp(action)) state.retryAt.set(stuck.key, Date.now() + RETRY_AFTER_GIVING_UP_MS);
      // The pod's other images are handled when the informer shows the change.
      if (changedPod(action)) break;
    }
    return { afterMs: RECHECK_MS };
  }

  /** Whether Larder could help this pod. The check saves an API request for each pod whose image is merely misspelt. */
  function concernsLarder(key: string): boolean {
    const pod = usage.pods.get(key);
    return podImages(pod ?? {}).some(({ image }) => {
      if (fromProxyReference(image, ...usage.policy.proxiesOf(pod ?? {}))) return true;
      const reference = tryParseReference(image);
      if (!pod || !reference) return false;
      const known = storedImages.digest(reference) ?? exemptions.get(exemptionKey.repository(reference));
      return known ?? toCache.isOnNode(pod, reference, pod.node);
    });
  }

  async function handle(
    pod: Pod,
    stuck: StuckImage,
    state: StuckPod,
    signal: AbortSignal,
  ): Promise<Action | undefined> {
    if (stuck.rewritten) return toUpstream.handle(pod, stuck, Date.now() - state.since, signal);
    await toUpstream.noteUpstreamFailure(pod, stuck, signal);
    return toCache.handle(pod, stuck, signal);
  }

  function report(pod: Pod, { key }: StuckImage, { reason, message }: Action, { reported }: StuckPod): void {
    if (reported.has(`${key} ${reason}`)) return;
    reported.add(`${key} ${reason}`);
    rescues.inc({ reason });
    events.warning(Pods, pod.metadata, reason, `${key} ${message}`);
  }
}

function sightingOfRunning(pod: Workload | undefined): Sighting | undefined {
  return pod && !pod.stuck ? sightingOf(pod, pod.placement?.node, pod.imageIds ?? {}) : undefined;
}

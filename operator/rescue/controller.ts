import { Counter } from '@prometheus-io/client';
import type { ControllerSpec, Outcome } from '../../lib/kube/controller.ts';
import { parseKey } from '../../lib/kube/objects.ts';
import { WorkQueue } from '../../lib/kube/queue.ts';
import { type Pod, Pods } from '../../lib/kube/resources.ts';
import { CACHING_LABEL, RESTORED_ANNOTATION, restoredContainers } from '../../lib/rewrite/markers.ts';
import { podImages } from '../../lib/rewrite/pod.ts';
import type { ComponentPodStore } from '../cluster/component-pods.ts';
import type { CachedImageStore } from '../cluster/custom-resources.ts';
import type { NodeStore } from '../cluster/nodes.ts';
import type { Usage } from '../cluster/usage.ts';
import type { Checks } from '../images/checks.ts';
import type { Environment } from '../runtime/environment.ts';
import type { WatchOwnObject } from '../runtime/own-object.ts';
import type { CachePoller } from '../store/poller.ts';
import { type Remedy, remedyFor } from './remedy.ts';
import { Situations } from './situation.ts';
import { type Stuck, stuckImages } from './stuck.ts';
import { Replacements } from './volumes.ts';

interface Dependencies extends Pick<Environment, 'client' | 'events' | 'metrics'> {
  readonly ownObject: WatchOwnObject;
  readonly usage: Usage;
  readonly nodes: NodeStore;
  readonly proxies: ComponentPodStore;
  readonly cachedImages: CachedImageStore;
  readonly cache: CachePoller;
  readonly checks: Checks;
}

const LOOK_AGAIN_MS = 5000;
/** A new leader has yet to hear from the cache. */
const FIRST_ANSWER_MS = 5000;

/** What can be done for a stuck image, by the reason of its Event. Each follows the name of the container or volume. */
const MESSAGES = {
  ImageRestored: ({ original, message }: Stuck) =>
    `could not pull through Larder, and is back on ${original}. ${message}`,
  PullRetried: () => 'tries again for the stored digest, as upstream is failing.',
  WaitingForCache: () => 'keeps waiting for the stored copy, as upstream is failing too.',
  PodReplaced: ({ original }: Stuck) => `could not pull through Larder. The next pod will use ${original}.`,
  CannotRestore: () =>
    `cannot pull through Larder, and cannot be changed. Make the pod again with ${CACHING_LABEL}=ignore.`,
};

type Action = keyof typeof MESSAGES;

/** Gets a pod going whose rewritten image cannot be pulled. Only containers that wait for a pull are ever changed. */
export function rescueController(deps: Dependencies): ControllerSpec {
  const { client, events, metrics, ownObject, usage, nodes, proxies, cachedImages, cache, checks } = deps;
  /** The pods with a failed pull: since when, and which Events they have had. */
  const waiting = new Map<string, { since: number; told: Set<string> }>();
  const queue = new WorkQueue();
  const replacements = new Replacements({ client, ownObject });
  const situations = new Situations({ nodes, cachedImages, cache, checks, proxies });
  const enqueueAll = (): void => {
    for (const key of waiting.keys()) queue.add(key);
  };
  proxies.subscribe(enqueueAll);
  cache.health.onChange(enqueueAll);
  const rescues = new Counter({
    name: 'larder_operator_rescues_total',
    help: 'What was done for images that could not be pulled through Larder, by the reason of its Event.',
    labelNames: ['reason'],
    registers: [metrics],
  });
  for (const reason of Object.keys(MESSAGES)) rescues.inc({ reason }, 0);

  usage.pods.subscribe((key, pod) => {
    const rewritten = pod?.stuck && podImages(pod).some(({ image }) => image.startsWith(`${usage.proxy}/`));
    if (!rewritten) return void waiting.delete(key);
    if (!waiting.has(key)) waiting.set(key, { since: Date.now(), told: new Set() });
    queue.add(key);
  });
  return { name: 'rescue', queue, reconcile, workers: 16 };

  async function reconcile(key: string, signal: AbortSignal): Promise<Outcome> {
    const state = waiting.get(key);
    if (!state) return undefined;
    const stuckForMs = Date.now() - state.since;
    if (cache.health.current.state === 'unsure' && stuckForMs < FIRST_ANSWER_MS) return { afterMs: 1000 };
    const pod = await client.get(Pods, parseKey(key), signal);
    if (!pod || pod.metadata.deletionTimestamp) return undefined;

    for (const stuck of stuckImages(pod, usage.proxy)) {
      const situation = await situations.of(stuck, pod.spec?.nodeName ?? '', stuckForMs, signal);
      const action = await apply(remedyFor(situation), pod, stuck, signal);
      if (action && !state.told.has(`${stuck.key} ${action}`)) {
        state.told.add(`${stuck.key} ${action}`);
        rescues.inc({ reason: action });
        events.warning(Pods, pod.metadata, action, `${stuck.key} ${MESSAGES[action](stuck)}`);
      }
      // Any other action makes `pod` stale. Its other images get their turn when the watch shows the change.
      if (action !== 'WaitingForCache' && action !== 'CannotRestore') break;
    }
    return { afterMs: LOOK_AGAIN_MS };
  }

  /** Undefined when it has taken a first step, and there is nothing to tell yet. */
  async function apply(remedy: Remedy, pod: Pod, stuck: Stuck, signal: AbortSignal): Promise<Action | undefined> {
    const { list, image, name, original } = stuck;
    const patchable = list === 'containers' || list === 'initContainers';
    if (remedy === 'restore') {
      if (!patchable) return list === 'volumes' ? replacements.replace(pod, signal) : 'CannotRestore';
      const restored = JSON.stringify([...new Set([...restoredContainers(pod), name])]);
      await setImage(pod, stuck, original, { [RESTORED_ANNOTATION]: restored }, signal);
      return 'ImageRestored';
    }
    const digest = situations.storedDigest(stuck);
    if (remedy === 'wait' || !patchable || !digest || image.includes('@')) return 'WaitingForCache';
    // The kubelet backs off per spelling of the image, and this is the only other spelling that there is.
    await setImage(pod, stuck, `${image}@${digest}`, {}, signal);
    return 'PullRetried';
  }

  /** Fails with 409 if the pod has changed at all, as the container may be running by now. */
  async function setImage(
    pod: Pod,
    place: Stuck,
    image: string,
    annotations: object,
    signal: AbortSignal,
  ): Promise<void> {
    const metadata = { resourceVersion: pod.metadata.resourceVersion, annotations };
    const body = { metadata, spec: { [place.list]: [{ name: place.name, image }] } };
    await client.patch(Pods, pod.metadata, { type: 'strategic', body }, signal);
  }
}

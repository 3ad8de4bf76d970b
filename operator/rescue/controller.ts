import { Counter } from '@prometheus-io/client';
import { LRUCache } from 'lru-cache';
import type { Outcome } from '../../lib/kube/controller.ts';
import { parseKey } from '../../lib/kube/objects.ts';
import { type Pod, Pods } from '../../lib/kube/resources.ts';
import { within } from '../../lib/oci/abort.ts';
import { RESTORED_ANNOTATION, restoredContainers } from '../../lib/rewrite/markers.ts';
import { podImages } from '../../lib/rewrite/pod.ts';
import { watchParts } from '../cluster/parts.ts';
import type { Checks } from '../images/checks.ts';
import type { Stored } from '../store/cache.ts';
import type { World } from '../world.ts';
import { PATIENCE_MS, remedyFor, type Situation } from './remedy.ts';
import { type Stuck, stuckImages } from './stuck.ts';
import { Replacements } from './volumes.ts';

const LOOK_AGAIN_MS = 5000;
const CHECK_DEADLINE_MS = 8000;
/** A new leader has yet to hear from the cache. */
const FIRST_ANSWER_MS = 5000;
const OPT_OUT = 'Make the pod again with the label larder.dev/caching=ignore.';

/** Gets a pod going whose rewritten image cannot be pulled. Only containers that wait for a pull are ever changed. */
export function controlRescue(world: World, checks: Checks): void {
  const { usage, cache, cachedImages, nodes, client, events } = world;
  const proxies = watchParts(world, 'proxy');
  const replacements = new Replacements(world);
  /** The pods with a failed pull: since when, and which Events they have had. */
  const waiting = new Map<string, { since: number; told: Set<string> }>();
  /** One check serves all the pods of a rollout. */
  const recentChecks = new LRUCache<string, Promise<Situation['upstream']>>({ max: 1000, ttl: LOOK_AGAIN_MS });
  const rescues = new Counter({
    name: 'larder_operator_rescues_total',
    help: 'What was done for images that could not be pulled through Larder, by the reason of its Event.',
    labelNames: ['reason'],
    registers: [world.metrics],
  });
  rescues.inc({ reason: 'ImageRestored' }, 0);

  const queue = world.control('rescue', reconcile, 16);
  const wakeAll = (): void => {
    for (const key of waiting.keys()) queue.add(key);
  };
  usage.pods.subscribe((key, pod) => {
    const rewritten = pod?.stuck && podImages(pod).some(({ image }) => image.startsWith(`${usage.proxy}/`));
    if (!rewritten) return void waiting.delete(key);
    if (!waiting.has(key)) waiting.set(key, { since: Date.now(), told: new Set() });
    queue.add(key);
  });
  proxies.subscribe(wakeAll);
  cache.health.onChange(wakeAll);

  async function reconcile(key: string, signal: AbortSignal): Promise<Outcome> {
    const state = waiting.get(key);
    if (!state) return undefined;
    const stuckForMs = Date.now() - state.since;
    if (cache.health.current.state === 'unsure' && stuckForMs < FIRST_ANSWER_MS) return { afterMs: 1000 };
    const pod = await client.get(Pods, parseKey(key), signal);
    if (!pod || pod.metadata.deletionTimestamp) return undefined;

    const tell = (reason: string, message: string): void => {
      if (state.told.has(message)) return;
      state.told.add(message);
      rescues.inc({ reason });
      events.warning(Pods, pod.metadata, reason, message);
    };
    for (const stuck of stuckImages(pod, usage.proxy)) {
      // A change makes `pod` stale. Its other images get their turn when the watch shows the change.
      if (await help(pod, stuck, await situationOf(pod, stuck, stuckForMs, signal), tell, signal)) break;
    }
    return { afterMs: LOOK_AGAIN_MS };
  }

  /** Says whether it changed the pod. */
  async function help(
    pod: Pod,
    stuck: Stuck,
    situation: Situation,
    tell: (reason: string, message: string) => void,
    signal: AbortSignal,
  ): Promise<boolean> {
    const { key, list, image, original } = stuck;
    const remedy = remedyFor(situation);
    const patchable = list === 'containers' || list === 'initContainers';
    const digest = storedCopy(stuck)?.digest;
    if (remedy === 'retry' && patchable && digest && !image.includes('@')) {
      // The kubelet backs off per spelling of the image, and this is the only other spelling that there is.
      await setImage(pod, stuck, `${image}@${digest}`, {}, signal);
      tell('PullRetried', `${key}: upstream is failing, so the pull is tried again for the stored digest.`);
    } else if (remedy !== 'restore') {
      tell('WaitingForCache', `${key}: upstream is failing too, so it keeps waiting for the stored copy.`);
      return false;
    } else if (patchable) {
      const restored = JSON.stringify([...new Set([...restoredContainers(pod), stuck.name])]);
      await setImage(pod, stuck, original, { [RESTORED_ANNOTATION]: restored }, signal);
      tell('ImageRestored', `${key} could not pull through Larder, and is back on ${original}. ${stuck.message}`);
    } else {
      const step = list === 'volumes' ? await replacements.replace(pod, signal) : 'impossible';
      if (step === 'evicted')
        tell('PodReplaced', `${key} could not pull through Larder. The next pod will use ${original}.`);
      if (step === 'impossible')
        tell('CannotRestore', `${key} cannot pull through Larder, and cannot be changed. ${OPT_OUT}`);
      return step !== 'impossible';
    }
    return true;
  }

  /** Fails with 409 if the pod has changed at all, as the container may be running by now. */
  async function setImage(
    { metadata }: Pod,
    { list, name }: Stuck,
    image: string,
    annotations: object,
    signal: AbortSignal,
  ): Promise<void> {
    const body = {
      metadata: { resourceVersion: metadata.resourceVersion, annotations },
      spec: { [list]: [{ name, image }] },
    };
    await client.patch(Pods, metadata, { type: 'strategic', body }, signal);
  }

  async function situationOf(pod: Pod, stuck: Stuck, stuckForMs: number, signal: AbortSignal): Promise<Situation> {
    const onceStored = cachedImages.by('image', stuck.canonical).some(({ status }) => status?.lastSuccessfulPull);
    const stored = !!storedCopy(stuck) || (!cache.isUp && onceStored);
    const upstream = stored && cache.isUp ? await checkUpstream(stuck.canonical, signal) : undefined;
    return { stored, upstream, proxy: proxyOn(pod.spec?.nodeName ?? ''), message: stuck.message, stuckForMs };
  }

  function storedCopy({ canonical }: Stuck): Stored | undefined {
    return cache.images.get(canonical) ?? cache.images.by('digest', canonical)[0];
  }

  function checkUpstream(image: string, signal: AbortSignal): Promise<Situation['upstream']> {
    // A cache that answers its polls but not this is waiting for upstream.
    const silence = { failure: { reason: 'Unreachable', message: 'no answer' } };
    const pending =
      recentChecks.get(image) ??
      within(
        CHECK_DEADLINE_MS,
        checks.check(image, signal).catch(() => undefined),
        silence,
      );
    recentChecks.set(image, pending, { noUpdateTTL: true });
    return pending;
  }

  function proxyOn(node: string): Situation['proxy'] {
    const here = proxies.by('node', node);
    if (here.some(({ ready }) => ready)) return 'ready';
    const isNew = (thing: { createdAt: number } | undefined): boolean =>
      !!thing && Date.now() - thing.createdAt < PATIENCE_MS;
    return isNew(nodes.get(node)) || here.some(isNew) ? 'starting' : 'missing';
  }
}

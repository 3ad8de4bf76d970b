import { Gauge } from '@prometheus-io/client';
import { messageOf } from '../../lib/base/message.ts';
import { sleep } from '../../lib/base/sleep.ts';
import { CANARY } from '../../lib/control/canary.ts';
import type { ControllerSpec, Outcome } from '../../lib/kube/controller.ts';
import { hasCode, tolerating } from '../../lib/kube/errors.ts';
import { WorkQueue } from '../../lib/kube/queue.ts';
import { readySince } from '../../lib/kube/readiness.ts';
import { type Pod, Pods } from '../../lib/kube/resources.ts';
import { formatReference } from '../../lib/oci/reference.ts';
import { metric } from '../../lib/process/metrics.ts';
import { failedPulls } from '../cluster/pull-failures.ts';
import type { Environment } from '../runtime/environment.ts';
import { MIRROR_STATES, type MirrorResult, mirrorResultOf, mirrorResultPatch } from './mirror-result.ts';
import { cannotRun, type NodePods, nodePod } from './node-pods.ts';
import type { ProxyPodStore } from './proxy-pods.ts';

interface Dependencies extends Pick<Environment, 'client' | 'config' | 'events' | 'metrics'> {
  readonly proxyPods: ProxyPodStore;
  readonly canaries: NodePods;
}

type Observation = Omit<MirrorResult, 'checkedAt'>;

/** Marks a proxy that serves the canary image. The chart sets it in mirror mode, and a proxy without it is not tested. */
const SERVES_CANARY_ANNOTATION = 'larder.dev/serves-canary';
const CONTAINER = 'canary';
const IMAGE = formatReference(CANARY);
const RECHECK_MS = { Active: 3_600_000, Inert: 300_000, Unknown: 300_000 };
const TIMEOUT_MS = 90_000;
/**
 * How long to wait before a failed canary is repeated. It is longer than the proxy takes to repair a rewritten hosts
 * file.
 */
const CONFIRM_AFTER_MS = 3000;

/**
 * Proves mirror mode on each node, with a pod whose image only the proxy has. containerd's settings prove nothing:
 * from version 2.2, its default `config_path` is a list that its default way of pulling ignores.
 */
export function canaryController({
  client,
  config,
  events,
  metrics,
  proxyPods,
  canaries,
}: Dependencies): ControllerSpec {
  const queue = new WorkQueue();
  const gauge: Gauge<'state'> = new Gauge({
    ...metric('larder_operator_mirror_nodes', metrics),
    collect() {
      const states = Array.from(proxyPods.values(), (pod) => mirrorResultOf(pod)?.state);
      for (const state of MIRROR_STATES) gauge.set({ state }, states.filter((each) => each === state).length);
    },
  });
  proxyPods.subscribe((_key, now, before) => {
    const node = (now ?? before)?.spec?.nodeName;
    if (node && config.current.proxy.mode === 'mirror') queue.add(node);
  });
  return { name: 'canary', queue, reconcile, workers: 16 };

  async function reconcile(node: string, signal: AbortSignal): Promise<Outcome> {
    // While two proxies share the port, the old one could answer, and it might not serve the canary image.
    const [known, second] = proxyPods.by('node', node);
    if (!known?.metadata.annotations?.[SERVES_CANARY_ANNOTATION] || second) return undefined;
    // The pod is read from the API server, because the informer may not yet show the last run's result.
    const proxy = dueInMs(known) === 0 ? await client.get(Pods, known.metadata, signal) : known;
    const afterMs = proxy && dueInMs(proxy);
    if (!proxy || afterMs === undefined) return undefined;
    if (afterMs > 0) return { afterMs };

    let found = await pull(proxy, signal);
    if (found.state === 'Inert') found = await sleep(CONFIRM_AFTER_MS, signal).then(() => pull(proxy, signal));
    const body = mirrorResultPatch({ ...found, checkedAt: new Date().toISOString() });
    const recorded = await tolerating([404], client.patch(Pods, proxy.metadata, { type: 'merge', body }, signal));
    if (recorded && found.state === 'Inert' && mirrorResultOf(proxy)?.state !== 'Inert') {
      const message = `The container runtime of ${node} does not pull through Larder. \`larder doctor\` says how to fix that.`;
      events.warning(Pods, proxy.metadata, 'MirrorInert', message);
    }
    return { afterMs: RECHECK_MS[found.state] };
  }

  async function pull(proxy: Pod, signal: AbortSignal): Promise<Observation> {
    const containers = [{ name: CONTAINER, image: IMAGE, imagePullPolicy: 'Always' }];
    const canary = nodePod(proxy, { component: 'canary', name: `${proxy.metadata.name}-canary`, containers });
    try {
      const found = await canaries.run(canary, signal, (until) => until(observe, TIMEOUT_MS));
      return found ?? { state: 'Unknown', message: `The canary pod did not pull its image in ${TIMEOUT_MS / 1000} s.` };
    } catch (error) {
      if (!hasCode(error, 400, 403, 422)) throw error;
      return { state: 'Unknown', message: `The canary pod was refused: ${messageOf(error)}` };
    }
  }
}

/**
 * Returns the time until a proxy's next canary, or undefined while it is not ready. A restarted proxy is due, as its
 * node may have rebooted.
 */
function dueInMs(proxy: Pod): number | undefined {
  const [since, last] = [readySince(proxy), mirrorResultOf(proxy)];
  if (since === undefined) return undefined;
  if (!last) return 0;
  const [checkedAt, now] = [Date.parse(last.checkedAt), Date.now()];
  // The time of readiness comes from the node's clock, which may be ahead of this one.
  return since > checkedAt && since <= now ? 0 : Math.max(0, checkedAt + RECHECK_MS[last.state] - now);
}

/** Returns the canary pod's result, or undefined while it has none. */
function observe(pod: Pod): Observation | undefined {
  const image = pod.spec?.containers.find(({ name }) => name === CONTAINER)?.image;
  if (image !== IMAGE) return { state: 'Unknown', message: `A webhook changed the canary's image to ${image}.` };
  if (pod.status?.containerStatuses?.some(({ name, imageID }) => name === CONTAINER && imageID))
    return { state: 'Active' };
  const failure = failedPulls(pod).find(({ container }) => container === CONTAINER);
  if (failure) return { state: 'Inert', message: failure.message };
  const refusal = cannotRun(pod);
  return refusal === undefined ? undefined : { state: 'Unknown', message: `The canary pod cannot run: ${refusal}` };
}

import { Counter, Gauge } from '@prometheus-io/client';
import { allEnded } from '../../lib/base/concurrency.ts';
import { parseShare } from '../../lib/base/size.ts';
import { atEarliest, type ControllerSpec, type Outcome } from '../../lib/kube/controller.ts';
import { Indexer } from '../../lib/kube/indexer.ts';
import { WorkQueue } from '../../lib/kube/queue.ts';
import { isReady } from '../../lib/kube/readiness.ts';
import type { Pod } from '../../lib/kube/resources.ts';
import { metric } from '../../lib/process/metrics.ts';
import type { NodeState, Placement } from '../cluster/placement.ts';
import type { Environment, Watch } from '../runtime/environment.ts';
import { Attempts } from './attempts.ts';
import type { Demand, Obstacle } from './demand.ts';
import { type PoolProgress, progressOf } from './pool-status.ts';
import { type PoolDependencies, poolsOf } from './pools.ts';
import { diskBytesOf, type Pull, prePullName, pullPod } from './pull-pod.ts';
import { Pulls } from './pulls.ts';
import { Rollouts } from './rollouts.ts';
import { type Source, type SourceDependencies, Sources } from './sources.ts';

interface Dependencies
  extends SourceDependencies,
    PoolDependencies,
    Pick<Environment, 'events' | 'metrics' | 'prePullPriorityClass'> {
  readonly watch: Watch;
}

/** A demand during one pass. */
interface Work {
  readonly demand: Demand;
  readonly attempts: Attempts;
  /** The nodes that do not have the image, and why. */
  readonly lacking: Map<string, Obstacle>;
  pulling: number;
}

const DEBOUNCE_MS = 50;
/** How soon to look again while a node lacks an image, as a retry or a timeout comes with no event. */
const RECHECK_MS = 2000;
const PULL_TIMEOUT_MS = 60 * 60_000;
/** A pod that has been starting for longer than this is more likely stuck on a volume than pulling. */
const YIELD_TO_POD_MS = 10 * 60_000;

const PULLING: Obstacle = { reason: 'Pulling', message: 'The node is pulling it.' };
const QUEUED: Obstacle = { reason: 'Queued', message: 'The node waits for its turn.' };
const NODE_BUSY: Obstacle = { reason: 'NodeBusy', message: 'A pod on the node may be waiting for a pull of its own.' };
const NO_PROXY: Obstacle = { reason: 'NoProxy', message: "The node's proxy is not ready." };
const UNFIT: Record<NonNullable<NodeState['unfit']>, Omit<Obstacle, 'reason'>> = {
  Cordoned: { message: 'The node is cordoned, or is being removed.' },
  NodeNotReady: { message: 'The node is not ready.' },
  DiskPressure: { message: 'The node is under disk pressure.', failed: true },
};
const TIMED_OUT: Obstacle = { reason: 'PullFailed', message: 'The pull did not end within an hour.', failed: true };

/**
 * Puts images on nodes, for rollouts and pools alike. Each pass compares what is wanted with the pods that exist, so a
 * new leader carries on where the last one stopped. A node makes one pre-pull at a time.
 */
export class PrePuller {
  /** By the name of the CachedImage. */
  readonly pools = new Indexer<PoolProgress>();
  readonly #deps: Dependencies;
  readonly #queue = new WorkQueue();
  readonly #placements = new Indexer<Placement, 'workload' | 'pulling'>({
    workload: ({ workload }) => (workload ? [workload] : []),
    pulling: ({ node, pullingSince }) => (pullingSince ? [node] : []),
  });
  readonly #rollouts: Rollouts;
  readonly #sources: Sources;
  readonly #pulls: Pulls;
  readonly #count: Counter<'result'>;
  #work = new Map<string, Work>();

  constructor(deps: Dependencies) {
    const { config, metrics, watch, usage, nodes, cachedImages, proxyPods, cache, fillFailures } = deps;
    const enqueue = (): void => this.#queue.add('all', DEBOUNCE_MS);
    const whileWanted = (): void => {
      if (this.#work.size > 0) enqueue();
    };
    this.#deps = deps;
    this.#rollouts = new Rollouts(watch, usage, this.#placements, enqueue);
    this.#sources = new Sources(deps, enqueue);
    this.#pulls = new Pulls(deps, watch, enqueue);
    usage.pods.subscribe((key, pod) => this.#placements.set(key, pod?.placement));
    this.#placements.subscribe((_key, now, before) => {
      const node = now?.pullingSince === before?.pullingSince ? undefined : (now ?? before)?.node;
      if (node && this.#work.values().some(({ lacking }) => lacking.has(node))) enqueue();
    });
    for (const source of [nodes, proxyPods, cache.images, fillFailures]) source.subscribe(whileWanted);
    cachedImages.subscribe((_name, now, before) => (now?.spec.prePull ?? before?.spec.prePull) && enqueue());
    config.onChange(enqueue);
    enqueue();

    this.#count = new Counter(metric('larder_operator_prepulls_total', metrics));
    const waiting: Gauge = new Gauge({
      ...metric('larder_operator_prepulls_pending', metrics),
      collect: () => waiting.set(this.#work.values().reduce((sum, { lacking }) => sum + lacking.size, 0)),
    });
  }

  get controllers(): ControllerSpec[] {
    const reconcile = (_key: string, signal: AbortSignal): Promise<Outcome> => this.#reconcile(signal);
    return [{ name: 'prepull', queue: this.#queue, reconcile }, this.#sources.controller];
  }

  async #reconcile(signal: AbortSignal): Promise<Outcome> {
    const pools = poolsOf(this.#deps, this.#placements);
    const rollouts = this.#deps.config.current.prePull.rollouts ? this.#rollouts.demands() : [];
    this.#work = new Map([...rollouts, ...pools.map(({ demand }) => demand)].map((it) => [it.id, this.#begin(it)]));

    const busy = new Set<string>();
    const spent = this.#pulls.all().filter((pull) => !this.#review(pull, busy));
    await this.#pulls.delete(spent, signal);
    await allEnded(this.#choose(busy).map((start) => start(signal)));

    const current = new Map(pools.map((pool) => [pool.object.metadata.name, pool]));
    for (const name of new Set([...this.pools.keys(), ...current.keys()])) {
      const pool = current.get(name);
      if (pool?.refreshing) continue;
      this.pools.set(name, pool && progressOf(pool, this.#work.get(pool.demand.id)?.lacking ?? new Map()));
    }
    const unfinished =
      pools.some(({ barred }) => barred.size > 0) || this.#work.values().some(({ lacking }) => lacking.size > 0);
    const ends = pools.map(({ object }) => Date.parse(object.spec.prePull?.until ?? ''));
    return atEarliest(unfinished ? Date.now() + RECHECK_MS : undefined, ...ends);
  }

  #begin(demand: Demand): Work {
    const last = this.#work.get(demand.id);
    // A changed CachedImage is tried at once, whatever has failed before.
    const unchanged = last && last.demand.subject.metadata.generation === demand.subject.metadata.generation;
    const attempts = unchanged ? last.attempts : new Attempts();
    const lacking = new Map(demand.nodes.filter((node) => !attempts.done.has(node)).map((node) => [node, QUEUED]));
    return { demand, attempts, lacking, pulling: 0 };
  }

  /** Notes what a pod says about its demand, and returns whether the pod stays. */
  #review(pull: Pull, busy: Set<string>): boolean {
    const { demand, node, state, createdAt } = pull;
    const work = this.#work.get(demand);
    const facts = this.#deps.nodes.get(node)?.state;
    if (!work || !facts || !isCurrent(pull, work, facts)) return false;
    if (state === 'done') {
      work.lacking.delete(node);
      if (!work.demand.hold) work.attempts.done.add(node);
      if (work.attempts.succeeded(node)) this.#count.inc({ result: 'Pulled' });
      return work.demand.hold;
    }
    if (state !== 'pulling' || Date.now() > createdAt + PULL_TIMEOUT_MS) {
      this.#fail(work, node, state === 'pulling' ? TIMED_OUT : state);
      return false;
    }
    if (this.#mustYield(pull, facts)) return false;
    if (work.lacking.has(node)) work.lacking.set(node, PULLING);
    work.attempts.started(node);
    work.pulling++;
    busy.add(node);
    return true;
  }

  /** A pull that has begun cannot be put behind a pod's own, so it goes on. */
  #mustYield({ node, begun }: Pull, { unfit }: NodeState): boolean {
    return !!unfit || (!begun && this.#hasStartingPod(node));
  }

  /** Chooses the pulls to start. The demand with the fewest under way goes first, so that none can shut out another. */
  #choose(busy: Set<string>): ((signal: AbortSignal) => Promise<void>)[] {
    const waiting = [...this.#work.values()].map((work) => ({ work, nodes: this.#freeNodes(work) }));
    const active = waiting.filter(({ work, nodes }) => work.pulling > 0 || nodes.length > 0);
    this.#sources.need(active.map(({ work }) => work.demand));
    let turns = active.flatMap(({ work, nodes }) => {
      const source = this.#sources.get(work.demand);
      if (!source || 'image' in source) return source ? [{ work, source, nodes: nodes.values() }] : [];
      for (const node of nodes) work.lacking.set(node, source);
      if (source.failed) this.#report(work, source, '');
      return [];
    });

    const starts = [];
    while (turns.length > 0 && busy.size < this.#deps.config.current.prePull.maxNodes) {
      const turn = turns.reduce((least, each) => (each.work.pulling < least.work.pulling ? each : least));
      const { work, source } = turn;
      const node = work.attempts.suspect && work.pulling > 0 ? undefined : turn.nodes.find((name) => !busy.has(name));
      if (node === undefined) {
        turns = turns.filter((each) => each !== turn);
        continue;
      }
      busy.add(node);
      work.pulling++;
      work.lacking.set(node, PULLING);
      starts.push((signal: AbortSignal) => this.#start(work, node, source, signal));
    }
    return starts;
  }

  /** Returns the nodes that could start now, those that have failed last. For the others, it notes why not. */
  #freeNodes({ demand, attempts, lacking }: Work): string[] {
    const now = Date.now();
    const free: string[] = [];
    for (const [node, state] of lacking) {
      if (state !== QUEUED) continue;
      const obstacle = demand.blocked ?? this.#obstacleOn(node) ?? attempts.delay(node, now)?.obstacle;
      if (obstacle) lacking.set(node, obstacle);
      else free.push(node);
    }
    return free.sort((a, b) => attempts.failures(a) - attempts.failures(b));
  }

  #obstacleOn(node: string): Obstacle | undefined {
    const facts = this.#deps.nodes.get(node)?.state;
    if (facts?.unfit) return { reason: facts.unfit, ...UNFIT[facts.unfit] };
    if (!facts || !this.#proxyOn(node)) return NO_PROXY;
    return this.#hasStartingPod(node) ? NODE_BUSY : undefined;
  }

  #hasStartingPod(node: string): boolean {
    return this.#placements
      .by('pulling', node)
      .some(({ pullingSince = 0 }) => Date.now() < pullingSince + YIELD_TO_POD_MS);
  }

  #proxyOn(node: string): Pod | undefined {
    return this.#deps.proxyPods.by('node', node).find(isReady);
  }

  async #start(work: Work, node: string, source: Source, signal: AbortSignal): Promise<void> {
    const { config, release, nodes, cache } = this.#deps;
    const { demand, attempts } = work;
    const { share, bytes } = parseShare(config.current.prePull.diskReserve);
    const proxy = this.#proxyOn(node);
    if (!proxy) return;
    const pod = pullPod(proxy, {
      name: prePullName(release, demand.id, node),
      demand,
      source,
      diskEpoch: nodes.get(node)?.state.diskEpoch ?? '',
      free: { share, bytes: bytes + diskBytesOf(cache.images.get(demand.image)) },
      priorityClassName: this.#deps.prePullPriorityClass,
    });
    attempts.started(node);
    const refusal = await this.#pulls.create(pod, signal);
    if (!refusal) return;
    this.#fail(work, node, refusal);
    work.lacking.set(node, refusal);
  }

  #fail(work: Work, node: string, obstacle: Obstacle): void {
    work.attempts.failed(node, obstacle, Date.now());
    this.#count.inc({ result: obstacle.reason });
    this.#report(work, obstacle, ` onto ${node}`);
  }

  /** Records one Event for each reason, however many nodes share it. */
  #report({ demand, attempts }: Work, { reason, message }: Obstacle, where: string): void {
    if (attempts.reported.has(reason)) return;
    attempts.reported.add(reason);
    const { resource, metadata } = demand.subject;
    this.#deps.events.warning(
      resource,
      metadata,
      'PrePullFailed',
      `Could not pull ${demand.image}${where}. ${message}`,
    );
  }
}

/** Whether a pod still serves its demand. A rollout's pull goes on when the rollout reaches its node. */
function isCurrent({ node, digest, diskEpoch }: Pull, { demand, lacking }: Work, facts: NodeState): boolean {
  return diskEpoch === facts.diskEpoch && digest === (demand.digest ?? digest) && (!demand.hold || lacking.has(node));
}

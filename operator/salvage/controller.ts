import { backoff } from '../../lib/base/backoff.ts';
import { messageOf } from '../../lib/base/message.ts';
import type { SalvageRequest, SalvageResult } from '../../lib/control/api.ts';
import type { NodeReader, Survey } from '../../lib/control/salvage.ts';
import { atEarliest, type ControllerSpec, type Outcome } from '../../lib/kube/controller.ts';
import { Indexer } from '../../lib/kube/indexer.ts';
import { WorkQueue } from '../../lib/kube/queue.ts';
import { canonicalImage } from '../../lib/oci/reference.ts';
import { type CachedImageStore, imageOf } from '../cluster/custom-resources.ts';
import { hasPlatform } from '../cluster/needs.ts';
import type { NodeStore } from '../cluster/nodes.ts';
import type { Usage } from '../cluster/usage.ts';
import type { Failure } from '../images/failure.ts';
import { type Fills, wantsRefresh } from '../images/fills.ts';
import type { Environment } from '../runtime/environment.ts';
import { type Credentials, fingerprint } from '../secrets/credentials.ts';
import type { CachePoller, Stored } from '../store/poller.ts';
import type { Readers } from './readers.ts';
import { explain, noDigest, SAVING } from './report.ts';
import { findRunning, type Run, type Running, runsOf } from './running.ts';

interface Dependencies extends Pick<Environment, 'client' | 'config'> {
  readonly usage: Usage;
  readonly nodes: NodeStore;
  readonly cachedImages: CachedImageStore;
  readonly cache: CachePoller;
  readonly credentials: Credentials;
  readonly fills: Pick<Fills, 'failures'>;
  readonly readers: Readers;
}

/** What is remembered of an image from its first failed fill until it is stored or unused. */
interface Progress {
  readonly since: number;
  /** A hash of everything that could change an attempt's result. When it changes, the retry does not wait. */
  inputs?: string;
  attempts: number;
  retryAt: number;
  /** The nodes whose content has been read in this round. */
  readonly read: Set<string>;
}

/** For each failure of a fill that a node can make up for, how long it must have lasted. */
const AFTER_MS: Readonly<Record<string, number>> = {
  NotFound: 0,
  LoginRefused: 0,
  Rejected: 0,
  Unreachable: 20_000,
  TLSFailure: 20_000,
  BrokenReply: 20_000,
};
const DEBOUNCE_MS = 500;
const NODES_PER_ATTEMPT = 4;
const FIRST_RETRY_MS = 15_000;
const LAST_RETRY_MS = 6 * 3_600_000;
/** The kubelet can take this long to give the cache a configuration that the operator has already. */
const CONFIG_LAG_MS = 90_000;

/** Has the cache take an image from the nodes that run it, when neither the store nor upstream has it. */
export class Salvage {
  /** Why each such image is not stored yet. */
  readonly states = new Indexer<Failure>();
  readonly controller: ControllerSpec;
  readonly #deps: Dependencies;
  readonly #progress = new Map<string, Progress>();
  #configuredAt = Number.NEGATIVE_INFINITY;

  constructor(deps: Dependencies) {
    const { usage, cachedImages, cache, credentials, config, fills } = deps;
    const queue = new WorkQueue();
    this.#deps = deps;
    this.controller = { name: 'salvage', queue, reconcile: (key, signal) => this.#reconcile(key, signal), workers: 4 };

    const enqueue = (image: string): void => {
      if (this.#progress.has(image) || fills.failures.get(image) || cache.images.get(image)?.salvaged)
        queue.add(image, DEBOUNCE_MS);
    };
    const enqueueAll = (): void => {
      for (const image of [...this.#progress.keys(), ...fills.failures.keys()]) enqueue(image);
    };
    fills.failures.subscribe(enqueue);
    cache.images.subscribe((image) => {
      for (const each of [image, ...usage.by('image', image).flatMap(({ running }) => running)]) enqueue(each);
    });
    usage.onImage(enqueue);
    cachedImages.subscribe((_name, now, before) => {
      const image = imageOf(now);
      if (image && now && wantsRefresh(now) && !(before && wantsRefresh(before)) && this.#progress.delete(image))
        enqueue(image);
    });
    cache.health.onChange(enqueueAll);
    credentials.onChange(enqueueAll);
    config.onChange(() => {
      this.#configuredAt = Date.now();
      enqueueAll();
    });
  }

  async #reconcile(image: string, signal: AbortSignal): Promise<Outcome> {
    const { cache, config, credentials } = this.#deps;
    if (!cache.isUp) return undefined;
    const runs = this.#runsToSave(image);
    const waitMs = runs.length > 0 ? this.#waitBefore(image, runs) : undefined;
    if (waitMs === undefined) {
      this.#progress.delete(image);
      this.states.set(image, undefined);
      return undefined;
    }

    const progress = this.#progress.get(image) ?? { since: Date.now(), attempts: 0, retryAt: 0, read: new Set() };
    this.#progress.set(image, progress);
    const logins = credentials.for(image);
    const { upstreams, operator } = config.current;
    const imageIds = [...new Set(runs.map(({ imageId }) => imageId))].sort();
    const inputs = fingerprint([imageIds, logins, upstreams, operator.containerdRoot]);
    if (progress.inputs !== inputs) Object.assign(progress, { inputs, attempts: 0, retryAt: progress.since + waitMs });
    if (progress.retryAt > Date.now()) return atEarliest(progress.retryAt);

    const running = await findRunning(this.#deps, image, signal);
    if (running && !this.states.get(image)) this.states.set(image, SAVING);
    const failure = running
      ? await this.#attempt({ image, logins }, running, progress, signal)
      : noDigest([...new Set(runs.map(({ node }) => node))].sort());
    this.states.set(image, failure);
    progress.retryAt = Date.now() + this.#retryMs(progress, failure, running);
    return atEarliest(progress.retryAt);
  }

  /** How long after an image was first missed to turn to its nodes, or undefined if they are not needed. */
  #waitBefore(image: string, runs: readonly Run[]): number | undefined {
    const stored = this.#deps.cache.images.get(image);
    if (stored) return this.#isOutdated(stored, runs) ? 0 : undefined;
    return AFTER_MS[this.#deps.fills.failures.get(image)?.reason ?? ''];
  }

  #retryMs(progress: Progress, failure: Failure | undefined, running: Running | undefined): number {
    // Another look at the same nodes would find the same, and each look costs a pod.
    const settled = failure?.reason === 'PartsMissing' && running?.nodes.every((node) => progress.read.has(node));
    if (settled) progress.read.clear();
    const retryMs = settled ? LAST_RETRY_MS : backoff(++progress.attempts, FIRST_RETRY_MS, LAST_RETRY_MS);
    const configuredMs = this.#configuredAt + CONFIG_LAG_MS - Date.now();
    return configuredMs > 0 ? Math.min(retryMs, configuredMs) : retryMs;
  }

  /** A digest that pods run under a tag is saved with that tag, unless the store has the tag for another. */
  #runsToSave(image: string): Run[] {
    const { config, usage, cache } = this.#deps;
    return (config.current.operator.salvage ? runsOf(usage, image) : []).filter(({ reference, digest }) => {
      const named = canonicalImage(reference);
      return named === image || (cache.images.get(named)?.digest ?? digest) !== digest;
    });
  }

  /**
   * Whether an image that came from a node must be taken again: it runs on a platform that is not stored, or all its
   * namespaces have moved on to another digest, as they do when their nodes have a credential that Larder lacks.
   */
  #isOutdated({ salvaged, digest, platforms }: Stored, runs: readonly Run[]): boolean {
    if (!salvaged) return false;
    const current = runs.filter((run) => (run.digest ?? digest) === digest);
    if (current.length === 0) return salvaged.namespaces.every((each) => runs.some((run) => run.namespace === each));
    return this.#platformsOf(current.map(({ node }) => node)).some((platform) => !hasPlatform(platforms, platform));
  }

  #platformsOf(nodes: readonly string[]): string[] {
    return [...new Set(nodes.flatMap((node) => this.#deps.nodes.get(node)?.platform ?? []))];
  }

  /** Tries with no node, and then with one more at a time. It returns why the image is still not stored. */
  async #attempt(
    request: Pick<SalvageRequest, 'image' | 'logins'>,
    { digest, namespaces, nodes }: Running,
    { read }: Progress,
    signal: AbortSignal,
  ): Promise<Failure | undefined> {
    const platforms = this.#platformsOf(nodes);
    const { config, credentials } = this.#deps;
    // In mirror mode no pod gets a token, and its own credential reaches the cache instead.
    const consumers = config.current.proxy.mode === 'mirror' ? credentials.consumersOf(request.image) : [];
    const owners = consumers.filter(({ namespace }) => namespaces.includes(namespace));
    const candidates = this.#choose(nodes, read);
    const readers: NodeReader[] = [];
    const unreadable: Record<string, string> = {};
    let survey: Survey = { parts: [], errors: {} };
    let isStored = false;
    using pods = new DisposableStack();

    for (const node of [undefined, ...candidates]) {
      try {
        if (node) readers.push(await this.#deps.readers.open(node, pods, signal));
      } catch (error) {
        signal.throwIfAborted();
        if (node) unreadable[node] = messageOf(error);
        continue;
      }
      const result = await this.#call({ ...request, digest, namespaces, owners, platforms, readers }, signal);
      if (result.state === 'failed') return { reason: 'NotStored', message: result.failure.message };
      if (result.state === 'incomplete') survey = result.survey;
      if (result.state !== 'stored') continue;
      this.#deps.cache.learn(request.image, result.stored);
      isStored = true;
      if (platforms.every((platform) => hasPlatform(result.stored.platforms, platform))) return undefined;
    }
    const errors = { ...survey.errors, ...unreadable };
    for (const { node } of readers) if (!errors[node]) read.add(node);
    const unread = nodes.filter((node) => !read.has(node) && !candidates.includes(node)).length;
    if (isStored) return { reason: 'PartsMissing', message: 'A platform that it runs on could not be completed.' };
    return explain({ parts: survey.parts, errors, read: readers.map(({ node }) => node), unread });
  }

  /** Prefers nodes that are well, then those that have not been read, and then one of each platform. */
  #choose(nodes: readonly string[], read: ReadonlySet<string>): string[] {
    const cost = (node: string): number => (this.#deps.readers.isLikelyToStart(node) ? 0 : 2) + Number(read.has(node));
    const sorted = nodes.toSorted((a, b) => cost(a) - cost(b));
    const firsts = Map.groupBy(sorted, (node) => this.#deps.nodes.get(node)?.platform)
      .values()
      .flatMap((group) => group.slice(0, 1));
    return [...new Set([...firsts, ...sorted])].slice(0, NODES_PER_ATTEMPT);
  }

  async #call(request: SalvageRequest, signal: AbortSignal): Promise<SalvageResult> {
    for (;;) {
      const result = await this.#deps.cache.call('salvage', request, signal);
      if (result.state !== 'filling') return result;
    }
  }
}

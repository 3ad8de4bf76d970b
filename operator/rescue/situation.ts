import { LRUCache } from 'lru-cache';
import { within } from '../../lib/async/deadline.ts';
import type { ComponentPodStore } from '../cluster/component-pods.ts';
import type { CachedImageStore } from '../cluster/custom-resources.ts';
import type { NodeStore } from '../cluster/nodes.ts';
import type { Checks } from '../images/checks.ts';
import type { CachePoller } from '../store/poller.ts';
import { proxyState, type Situation } from './remedy.ts';
import type { Stuck } from './stuck.ts';

interface Dependencies {
  readonly nodes: NodeStore;
  readonly proxies: ComponentPodStore;
  readonly cachedImages: CachedImageStore;
  readonly cache: CachePoller;
  readonly checks: Checks;
}

const CHECK_DEADLINE_MS = 8000;
const CHECK_FRESH_MS = 4000;
/** A cache that answers its polls, but not a check, is waiting for upstream. */
const SILENCE = { failure: { reason: 'Unreachable', message: 'no answer' } };

/** Finds out how things stand for an image that could not be pulled. */
export class Situations {
  readonly #deps: Dependencies;
  /** One check serves all the pods of a rollout. */
  readonly #recent = new LRUCache<string, Promise<Situation['upstream']>>({ max: 1000, ttl: CHECK_FRESH_MS });

  constructor(deps: Dependencies) {
    this.#deps = deps;
  }

  async of(stuck: Stuck, node: string, stuckForMs: number, signal: AbortSignal): Promise<Situation> {
    const { cache, cachedImages, nodes, proxies } = this.#deps;
    const onceStored = cachedImages.by('image', stuck.canonical).some(({ status }) => status?.lastSuccessfulPull);
    const stored = !!this.storedDigest(stuck) || (!cache.isUp && onceStored);
    const upstream = stored && cache.isUp ? await this.#check(stuck.canonical, signal) : undefined;
    const proxy = proxyState(proxies.by('node', node), nodes.get(node)?.createdAt, Date.now());
    return { stored, upstream, proxy, message: stuck.message, stuckForMs };
  }

  /** An image that is named by digest may be stored under a tag. */
  storedDigest({ canonical }: Stuck): string | undefined {
    const { images } = this.#deps.cache;
    return (images.get(canonical) ?? images.by('digest', canonical)[0])?.digest;
  }

  #check(image: string, signal: AbortSignal): Promise<Situation['upstream']> {
    const recent = this.#recent.get(image);
    if (recent) return recent;
    const answer = this.#deps.checks.check(image, signal).catch(() => undefined);
    const pending = within(CHECK_DEADLINE_MS, answer, SILENCE);
    this.#recent.set(image, pending);
    return pending;
  }
}

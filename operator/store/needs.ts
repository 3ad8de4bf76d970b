import { isDeepStrictEqual } from 'node:util';
import { mutex } from '../../lib/async/concurrency.ts';
import type { Needs } from '../../lib/control/api.ts';
import { mustKeep, platformsOf, type World } from '../world.ts';

/** Changes come in bursts, as in a rollout. */
const DEBOUNCE_MS = 500;

/** Resolves once every replica that answers knows what is needed now. */
export type TellNeeds = (signal: AbortSignal) => Promise<void>;

/** Tells each replica of the cache what it must not evict: when that changes, and when the replica restarts. */
export function controlNeeds(world: World): TellNeeds {
  const {
    cache: { replicas },
    usage,
    cachedImages,
    nodes,
    config,
  } = world;
  const told = new Map<string, Needs>();
  const oneAtATime = mutex();

  const queue = world.control('needs', (_key, signal) => tellInTurn(signal).then(() => undefined));
  const wake = (): void => queue.add('all', DEBOUNCE_MS);
  usage.subscribe(wake);
  cachedImages.subscribe(wake);
  nodes.subscribe(wake);
  config.onChange(wake);
  replicas.starts.subscribe((address) => {
    told.delete(address);
    queue.add('all');
  });

  /** One at a time, so that older needs never overtake newer ones. */
  function tellInTurn(signal: AbortSignal): Promise<void> {
    return oneAtATime(() => tell(signal));
  }

  async function tell(signal: AbortSignal): Promise<void> {
    const needs = needsOf(world);
    const behind = [...replicas.starts.keys()].filter((address) => !isDeepStrictEqual(told.get(address), needs));
    // A replica that fails must not end the turn while the call to a slower one is still on its way.
    const outcomes = await Promise.allSettled(
      behind.map(async (address) => {
        const start = replicas.starts.get(address);
        told.delete(address);
        await replicas.client.callReplica(address, 'needs', needs, signal);
        if (replicas.starts.get(address) === start) told.set(address, needs);
      }),
    );
    const failure = outcomes.find((outcome) => outcome.status === 'rejected');
    if (failure) throw failure.reason;
  }

  return tellInTurn;
}

function needsOf(world: World): Needs {
  const { usage, cachedImages } = world;
  const named = cachedImages.terms('image');
  const retained = named.filter((image) => mustKeep(world, image));
  const keep = new Set([...usage.terms('image'), ...usage.terms('running'), ...retained]);
  return {
    keep: [...keep].sort(),
    known: named.filter((image) => !keep.has(image)).sort(),
    platforms: platformsOf(world),
  };
}

import { isDeepStrictEqual } from 'node:util';
import { type CachedImage, lastCopyReason } from '../../crds/cachedimage.ts';
import { mutex } from '../../lib/base/concurrency.ts';
import type { RetentionSet } from '../../lib/control/api.ts';
import { conditionOf } from '../../lib/kube/conditions.ts';
import type { ControllerSpec } from '../../lib/kube/controller.ts';
import type { Indexer } from '../../lib/kube/indexer.ts';
import { WorkQueue } from '../../lib/kube/queue.ts';
import type { ConfigMap, Service } from '../../lib/kube/resources.ts';
import type { CachedImageStore } from '../cluster/custom-resources.ts';
import { isNeeded, platformsOf } from '../cluster/needs.ts';
import type { NodeStore } from '../cluster/nodes.ts';
import type { Usage } from '../cluster/usage.ts';
import type { Environment } from '../runtime/environment.ts';
import type { OwnObject } from '../runtime/own-object.ts';
import { outagePullsIn } from './outage-pulls.ts';
import type { Replicas } from './replicas.ts';

interface Dependencies extends Pick<Environment, 'config' | 'namespace' | 'release'> {
  /** The capacity of the store's claim, if it has one. */
  readonly volume: Indexer<number>;
  /** The cache's Service, which is as old as the install. */
  readonly service: OwnObject<Service>;
  readonly storeState: OwnObject<ConfigMap>;
  readonly usage: Usage;
  readonly nodes: NodeStore;
  readonly cachedImages: CachedImageStore;
  readonly replicas: Replicas;
}

/** How long to wait for further changes before sending. They come in bursts, as in a rollout. */
const DEBOUNCE_MS = 500;
const UNREADY_WITHIN_MS = 2000;

/** Resolves once every replica that answers has the current retention set. */
export type SendRetentionSet = (signal: AbortSignal) => Promise<void>;

/** Tells each replica of the cache what it must not evict: when that changes, and when the replica restarts. */
export function retentionSetController(deps: Dependencies): ControllerSpec & { readonly send: SendRetentionSet } {
  const { config, usage, nodes, cachedImages, replicas } = deps;
  const sent = new Map<string, RetentionSet>();
  const oneAtATime = mutex();

  const queue = new WorkQueue();
  const enqueue = (): void => queue.add('all', DEBOUNCE_MS);
  usage.subscribe(enqueue);
  cachedImages.subscribe(enqueue);
  nodes.subscribe(enqueue);
  usage.olderRevisions.subscribe(enqueue);
  deps.volume.subscribe(enqueue);
  deps.storeState.onChange(enqueue);
  config.onChange(enqueue);
  replicas.starts.subscribe((address) => {
    sent.delete(address);
    queue.add('all');
  });

  /** Sends the sets one at a time, so that an older set never overtakes a newer one. */
  function sendInTurn(signal: AbortSignal): Promise<void> {
    return oneAtATime(() => send(signal));
  }

  async function send(signal: AbortSignal): Promise<void> {
    const retentionSet = retentionSetOf(deps);
    const sendTo = (addresses: Iterable<string>, deadline: AbortSignal): Promise<PromiseSettledResult<void>[]> => {
      const behind = [...addresses].filter((address) => !isDeepStrictEqual(sent.get(address), retentionSet));
      // A replica that fails must not end the turn while the call to a slower one is still on its way.
      return Promise.allSettled(
        behind.map(async (address) => {
          const start = replicas.starts.get(address);
          sent.delete(address);
          await replicas.client.callReplica(address, 'needs', retentionSet, deadline);
          if (replicas.starts.get(address) === start) sent.set(address, retentionSet);
        }),
      );
    };
    const present = new Set([...replicas.starts.keys(), ...replicas.addresses(false)]);
    for (const address of sent.keys()) if (!present.has(address)) sent.delete(address);
    const outcomes = await sendTo(replicas.starts.keys(), signal);
    // A replica that is unready because its disk is full must learn what it may evict.
    await sendTo(replicas.addresses(false), AbortSignal.any([signal, AbortSignal.timeout(UNREADY_WITHIN_MS)]));
    const failure = outcomes.find((outcome) => outcome.status === 'rejected');
    if (failure) throw failure.reason;
  }

  return {
    name: 'needs',
    queue,
    reconcile: (_key, signal) => sendInTurn(signal).then(() => undefined),
    send: sendInTurn,
  };
}

function retentionSetOf(deps: Dependencies): RetentionSet {
  const { config, namespace, release, volume, usage, nodes, cachedImages } = deps;
  const named = cachedImages.indexValues('image');
  const retained = named.filter((image) => isNeeded(usage, cachedImages, image));
  const keep = new Set([...usage.indexValues('image'), ...usage.indexValues('running'), ...retained]);
  return {
    // No two clusters have the same UID for this namespace, and it outlives any reinstall.
    install: [usage.namespaces.get('kube-system')?.uid, namespace, release].join('/'),
    installedAt: deps.service.current?.metadata.creationTimestamp,
    outagePulls: outagePullsIn(deps.storeState.current),
    keep: [...keep].sort(),
    known: named.filter((image) => !keep.has(image)).sort(),
    revisions: usage.olderRevisions.indexValues('image').sort(),
    volumeBytes: volume.values().next().value,
    platforms: platformsOf(nodes, config),
    lastCopies: Object.fromEntries(
      cachedImages
        .values()
        .flatMap(({ status = {} }) =>
          status.image && lastCopyReason(status) ? [[status.image, status.copies ?? 1] as const] : [],
        ),
    ),
    inaccessible: named.filter((image) => cachedImages.by('image', image).some(isInaccessible)).sort(),
  };
}

function isInaccessible({ status }: CachedImage): boolean {
  return !!status?.isCached && conditionOf(status.conditions, 'AtRisk') !== undefined;
}

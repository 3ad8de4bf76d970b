import { tolerating } from '../../lib/kube/errors.ts';
import { formatTime } from '../../lib/kube/objects.ts';
import { type ConfigMap, ConfigMaps, type Pod } from '../../lib/kube/resources.ts';
import type { Environment } from '../runtime/environment.ts';
import type { OwnObject, WatchOwnObject } from '../runtime/own-object.ts';

interface Dependencies extends Pick<Environment, 'client'> {
  readonly ownObject: WatchOwnObject;
}

const EXEMPT_FOR_MS = 10 * 60_000;
/** For the webhook's watch to bring it the exemption. */
const SPREAD_MS = 3000;
/** Owners that replace an evicted pod and hold nothing against it. A Job would count it as a failure. */
const REPLACING = new Set(['ReplicaSet', 'ReplicationController', 'StatefulSet', 'DaemonSet']);

/**
 * A pod's volumes cannot be changed. So the pod's owner is listed in the ConfigMap `<release>-exempt`, for which the
 * webhook leaves its pods alone for a while, and the pod is evicted for the owner to make another.
 */
export class Replacements {
  readonly #deps: Dependencies;
  readonly #exemptions: OwnObject<ConfigMap>;

  constructor(deps: Dependencies) {
    this.#deps = deps;
    this.#exemptions = deps.ownObject(ConfigMaps, 'exempt');
  }

  /** Takes the next step. After undefined, call again shortly. */
  async replace({ metadata, status }: Pod, signal: AbortSignal): Promise<'PodReplaced' | 'CannotRestore' | undefined> {
    const owner = metadata.ownerReferences?.find(({ controller }) => controller);
    if (!owner || !REPLACING.has(owner.kind) || status?.phase !== 'Pending') return 'CannotRestore';
    if (status.containerStatuses?.some(({ state }) => state?.running)) return 'CannotRestore';

    const before = this.#exemptions.current;
    const leftMs = Date.parse(before?.data?.[owner.uid] ?? '') - Date.now();
    if (!(leftMs > EXEMPT_FOR_MS / 2)) {
      const current = Object.entries(before?.data ?? {}).filter(([, until]) => Date.parse(until) > Date.now());
      const data = { ...Object.fromEntries(current), [owner.uid]: formatTime(Date.now() + EXEMPT_FOR_MS) };
      await this.#exemptions.write(before, data, signal);
      return undefined;
    }
    if (leftMs > EXEMPT_FOR_MS - SPREAD_MS) return undefined;
    await tolerating([404], this.#deps.client.evict(metadata, signal));
    return 'PodReplaced';
  }
}

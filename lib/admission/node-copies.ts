/**
 * A node knows an image only under the names by which it was pulled. While the cache can serve an image, either name
 * starts a pod. While it cannot, a pod needs the name that its node has.
 */
import { LRUCache } from 'lru-cache';
import type * as kinds from '../kube/resources.ts';
import { toProxyReference } from '../oci/cache-name.ts';
import type { Digest } from '../oci/digest.ts';
import { canonicalImage, formatRepository, type Reference, tryParseReference } from '../oci/reference.ts';
import { type Pod, podImages } from '../rewrite/pod.ts';
import { sourceSecretNames } from './pull-secret.ts';

/** Evidence that a node has some names: a pod that started with them, or the node's own list. */
export interface Sighting {
  readonly node: string;
  /** As `canonicalImage` writes them. */
  readonly names: readonly string[];
  /** Identifies the pod's pull secrets, and is empty if it has none. A node's list does not tell. */
  readonly secrets?: string;
  /** When the pod ended, if it has. */
  readonly endedAt?: number;
}

interface Copy extends Pick<Sighting, 'node' | 'secrets'> {
  /** How many running pods, or lists, show the copy now. */
  witnesses: number;
  lastSeen: number;
}

/** An image that the cache cannot serve to a pod. */
export interface Unserved {
  readonly pod: Pod;
  readonly reference: Reference;
  /** The reason for which the image would be skipped. */
  readonly reason: string;
}

/** After these, the proxy can still pass a pull upstream, so a copy that the pod may not use costs nothing. */
const PASSES_UPSTREAM = new Set(['CacheUnreachable', 'CacheCannotServe']);
const UNSERVED = new Set([...PASSES_UPSTREAM, 'NodeIdentity', 'NoHealthyProxy', 'Restored']);
/** How long after its last use a copy is relied on with no proxy. The kubelet may delete any unused image. */
const RECENT_MS = 5 * 60_000;
/** How many copies are remembered after their pods have gone. A kubelet lists only its 50 largest images. */
const MAX_UNWITNESSED = 50_000;

export function sightingOfPod(pod: kinds.Pod): Sighting | undefined {
  const { spec, status } = pod;
  const statuses = [...(status?.initContainerStatuses ?? []), ...(status?.containerStatuses ?? [])];
  const started = statuses.filter(({ imageID, state }) => imageID && !state?.waiting?.reason?.includes('ImagePull'));
  const sighting = sightingOf(pod, spec?.nodeName, Object.fromEntries(started.map((it) => [it.name, it.imageID])));
  if (!sighting || (status?.phase !== 'Succeeded' && status?.phase !== 'Failed')) return sighting;
  const ends = started.map(({ state }) => Date.parse(state?.terminated?.finishedAt ?? '') || 0);
  return { ...sighting, endedAt: Math.max(...ends) };
}

/** `imageIds` has the `imageID` of each container that has started. */
export function sightingOf(
  pod: Pod,
  node: string | undefined,
  imageIds: Readonly<Record<string, string>>,
): Sighting | undefined {
  const ids = Object.values(imageIds);
  if (!node || ids.length === 0) return undefined;
  const images = podImages(pod).filter(({ key, list }) => list === 'volumes' || Object.hasOwn(imageIds, key));
  return { node, names: canonicalNames([...images.map(({ image }) => image), ...ids]), secrets: secretsOf(pod) };
}

export function sightingOfNode({ metadata, status }: kinds.Node): Sighting {
  return { node: metadata.name, names: canonicalNames((status?.images ?? []).flatMap(({ names }) => names ?? [])) };
}

/** Which nodes have an image under which of its two names. */
export class NodeCopies {
  readonly #proxy: string;
  /** By name, and then by node and secrets. */
  readonly #copies = new Map<string, Map<string, Copy>>();
  readonly #unwitnessed = new LRUCache<Copy, string>({
    max: MAX_UNWITNESSED,
    dispose: (name, copy, reason) => reason === 'evict' && this.#forget(name, copy),
  });

  constructor(proxy: string) {
    this.#proxy = proxy;
  }

  /** Takes in the change of one pod or node. */
  update(now: Sighting | undefined, before: Sighting | undefined): void {
    if (now) this.#count(now, 1);
    if (before) this.#count(before, -1);
  }

  /** The nodes on which the pod would start from a copy under the cache's name, and has no surer one under its own. */
  nodesWithCacheName({ pod, reference, reason }: Unserved): Set<string> {
    if (!UNSERVED.has(reason)) return new Set();
    const copies = this.#named(toProxyReference(reference, this.#proxy));
    const underOwnName = this.#nodesWith(canonicalImage(reference));
    const listed = new Set(copies.filter((copy) => copy.secrets === undefined).map(({ node }) => node));
    const secrets = secretsOf(pod);
    const usable = copies.filter((copy) => {
      // From Kubernetes 1.35, a pod with other credentials than those that pulled a copy has to pull it again.
      if (copy.secrets !== '' && copy.secrets !== secrets) {
        return PASSES_UPSTREAM.has(reason) && !underOwnName.has(copy.node);
      }
      const isThere = copy.witnesses > 0 || listed.has(copy.node) || Date.now() - copy.lastSeen < RECENT_MS;
      return isThere || (reason !== 'NoHealthyProxy' && !underOwnName.has(copy.node));
    });
    return new Set(usable.map(({ node }) => node));
  }

  /** The nodes that have an image under its own name, and not under the cache's. */
  nodesWithOwnNameOnly(reference: Reference): Set<string> {
    return this.#nodesWith(canonicalImage(reference)).difference(
      this.#nodesWith(toProxyReference(reference, this.#proxy)),
    );
  }

  /** Those of them on which a tag is not known to have `digest`, so that the cache's name would give a pod another image. */
  nodesWithOlderImage(reference: Reference, digest: Digest): Set<string> {
    return this.nodesWithOwnNameOnly(reference).difference(this.#nodesWith(`${formatRepository(reference)}@${digest}`));
  }

  #nodesWith(image: string): Set<string> {
    return new Set(this.#named(image).map(({ node }) => node));
  }

  #named(image: string): Copy[] {
    return canonicalNames([image]).flatMap((name) => [...(this.#copies.get(name)?.values() ?? [])]);
  }

  #count({ node, names, secrets, endedAt }: Sighting, step: 1 | -1): void {
    for (const name of names) {
      const copies = this.#copies.get(name) ?? new Map<string, Copy>();
      const copy = copies.get(keyOf({ node, secrets })) ?? { node, secrets, witnesses: 0, lastSeen: 0 };
      this.#copies.set(name, copies.set(keyOf(copy), copy));
      if (endedAt === undefined) copy.witnesses += step;
      copy.lastSeen = Math.max(copy.lastSeen, endedAt ?? Date.now());
      if (copy.witnesses > 0) this.#unwitnessed.delete(copy);
      else if (secrets === undefined) this.#forget(name, copy);
      else this.#unwitnessed.set(copy, name);
    }
  }

  #forget(name: string, copy: Copy): void {
    const copies = this.#copies.get(name);
    if (copies?.delete(keyOf(copy)) && copies.size === 0) this.#copies.delete(name);
  }
}

/** Whether a pull under the cache's name can still succeed, on a node that has no copy. */
export function passesUpstream(reason: string): boolean {
  return PASSES_UPSTREAM.has(reason);
}

function keyOf({ node, secrets }: Pick<Sighting, 'node' | 'secrets'>): string {
  return `${node} ${secrets}`;
}

function secretsOf(pod: Pod): string {
  const names = sourceSecretNames(pod).sort();
  return pod.spec?.imagePullSecrets?.length ? `${pod.metadata?.namespace}/${names.join()}` : '';
}

function canonicalNames(images: readonly string[]): string[] {
  return [...new Set(images.flatMap((image) => tryParseReference(image) ?? []).map(canonicalImage))];
}

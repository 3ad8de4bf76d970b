/** Which digest pods run under an image's name, and where. */

import type { KubeClient } from '../../lib/kube/client.ts';
import { type Node, Nodes } from '../../lib/kube/resources.ts';
import { fromProxyReference } from '../../lib/oci/cache-name.ts';
import { type Digest, isDigest } from '../../lib/oci/digest.ts';
import {
  canonicalImage,
  formatRepository,
  parseReference,
  type Reference,
  tryParseReference,
} from '../../lib/oci/reference.ts';
import type { Usage } from '../cluster/usage.ts';
import type { Environment } from '../runtime/environment.ts';

/** A container that has started. */
export interface Run {
  readonly namespace: string;
  readonly node: string;
  /** The image that its pod names. */
  readonly reference: Reference;
  /** The runtime's name for that image. It can be of another repository, if the node has the same image from both. */
  readonly imageId: string;
  /** The image's digest, unless only the node can tell. */
  readonly digest: Digest | undefined;
}

/** The pods that run one digest of a repository, under any name. */
export interface Running {
  readonly digest: Digest;
  readonly namespaces: readonly string[];
  readonly nodes: readonly string[];
}

/** How many nodes are asked for the names of their images. */
const MAX_LOOKUPS = 10;

/** Lists the containers that run an image. One that is named by digest is also run by pods that name a tag. */
export function runsOf(usage: Usage, image: string): Run[] {
  const keys = new Set([...usage.keysBy('image', image), ...usage.keysBy('running', image)]);
  return [...keys].flatMap((key) => {
    const pod = key.startsWith('Pod/') ? usage.pods.get(key.slice('Pod/'.length)) : undefined;
    const node = pod?.node;
    if (!pod || !node) return [];
    const { namespace } = pod.metadata;
    return usage.policy.imagesToKeep(pod, usage.namespaces.get(namespace)?.labels).flatMap(({ key, reference }) => {
      const imageId = pod.imageIds?.[key];
      if (!imageId || pod.unconfirmed?.includes(key)) return [];
      const digest = reference.digest ?? digestIn(reference, imageId, usage.policy.proxies);
      const matches = canonicalImage(reference) === image || `${formatRepository(reference)}@${digest}` === image;
      return matches ? [{ namespace, node, reference, imageId, digest }] : [];
    });
  });
}

/** Finds the digest that most of an image's containers run. It is undefined if no node knows one from its repository. */
export async function findRunning(
  { client, usage }: Pick<Environment, 'client'> & { readonly usage: Usage },
  image: string,
  signal: AbortSignal,
): Promise<Running | undefined> {
  const reference = parseReference(image);
  const runs = runsOf(usage, image);
  const lookedUp = new Map<string, Digest | undefined>();
  const unclear = Map.groupBy(
    runs.filter(({ digest }) => !digest),
    ({ imageId }) => imageId,
  );
  for (const [imageId, [run]] of unclear.entries().take(MAX_LOOKUPS)) {
    const node = await readNode(client, run?.node ?? '', signal);
    const names = node?.status?.images?.find((each) => each.names?.includes(imageId))?.names ?? [];
    lookedUp.set(imageId, names.map((name) => digestIn(reference, name, usage.policy.proxies)).find(isDigest));
  }
  const byDigest = Map.groupBy(runs, (run) => run.digest ?? lookedUp.get(run.imageId));
  byDigest.delete(undefined);
  const [digest, most = []] = [...byDigest].sort(([, a], [, b]) => b.length - a.length)[0] ?? [];
  if (!digest) return undefined;
  const all = [...most, ...runsOf(usage, `${formatRepository(reference)}@${digest}`)];
  const distinct = (field: 'namespace' | 'node'): string[] => [...new Set(all.map((run) => run[field]))].sort();
  return { digest, namespaces: distinct('namespace'), nodes: distinct('node') };
}

/** Returns the digest in a runtime's name for an image, if that name is of the repository. */
function digestIn(repository: Reference, name: string, proxies: readonly string[]): Digest | undefined {
  const named = fromProxyReference(name, ...proxies) ?? tryParseReference(name.replace(/^[\w-]+:\/\//, ''));
  return named && formatRepository(named) === formatRepository(repository) ? named.digest : undefined;
}

/** Reads a whole node, which the operator's informer does not keep. Its role may list nodes, but not get one. */
export async function readNode(client: KubeClient, name: string, signal: AbortSignal): Promise<Node | undefined> {
  return (await client.list(Nodes, { fieldSelector: `metadata.name=${name}` }, signal))[0];
}

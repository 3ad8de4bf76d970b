import { setTimeout as sleep } from 'node:timers/promises';
import { expect } from 'vitest';
import { CachedImages } from '../../../crds/cachedimage.ts';
import type { Pod } from '../../../lib/kube/resources.ts';
import type { Digest } from '../../../lib/oci/digest.ts';
import type { Cluster } from '../cluster/cluster.ts';
import type { ImageOptions } from '../cluster/images.ts';
import { type TestNamespace, uniqueName } from '../cluster/namespace.ts';
import type { PushedImage, Upstream } from '../cluster/upstream.ts';
import { waitFor } from '../wait.ts';

export interface Scene {
  readonly cluster: Cluster;
  readonly namespace: TestNamespace;
  readonly upstream: Upstream;
}

export const imageOf = (pod: Pod): string | undefined => pod.spec?.containers[0]?.image;
export const digestOf = (pod: Pod): string | undefined => pod.status?.containerStatuses?.[0]?.imageID.split('@')[1];
/** The layer that no other image has. */
export const layerOf = ({ manifest }: PushedImage): Digest => manifest.blobs.at(-1)!.digest;

/** A new image that is in use and in the store, and on no node. */
export async function storedImage(scene: Scene, options?: ImageOptions): Promise<PushedImage> {
  const image = await scene.upstream.push(`${uniqueName('app')}:1`, options);
  await scene.namespace.createPod(image.name, { spec: { nodeSelector: { pool: 'none' } } });
  await scene.cluster.larder.cached(image.name);
  return image;
}

/** The conditions of an image's CachedImage, as `{ Ready: 'True Cached' }`. */
export async function conditionsOf(cluster: Cluster, { name }: PushedImage): Promise<Record<string, string>> {
  const found = (await cluster.kube.list(CachedImages)).find(({ spec }) => spec.sourceImage === name);
  return Object.fromEntries(found?.status?.conditions?.map((it) => [it.type, `${it.status} ${it.reason}`]) ?? []);
}

/** Expects the pod to run this image, pulled through the proxy at the first attempt. */
export async function expectCleanStart(namespace: TestNamespace, created: Pod, image: PushedImage): Promise<void> {
  const pod = await namespace.ready(created);
  expect((await namespace.events(pod)).filter((event) => event.startsWith('Failed:'))).toEqual([]);
  expect([imageOf(pod), digestOf(pod)]).toEqual([`localhost:7439/${image.name}`, image.digest]);
}

export async function expectCleanPull(namespace: TestNamespace, image: PushedImage, node = 'node2'): Promise<void> {
  await expectCleanStart(namespace, await namespace.createPod(image.name, { node }), image);
}

/** The same for a pod that names the proxy itself. It tests the proxy under faults for which the webhook would not rewrite. */
export async function expectProxyPull(namespace: TestNamespace, image: PushedImage, node = 'node2'): Promise<void> {
  await expectCleanStart(namespace, await namespace.createPod(`localhost:7439/${image.name}`, { node }), image);
}

export interface Trickle {
  readonly image: PushedImage;
  /** The first byte that each download of the layer asked for. */
  readonly offsets: number[];
  release(): void;
}

/** containerd shows a download's progress by the MiB. */
const AT_FULL_SPEED = 1_200_000;

/** Pushes an image whose layer's download stays under way, too fast to count as stalled, until it is released. */
export async function trickle(upstream: Upstream): Promise<Trickle> {
  const image = await upstream.push('slow:1', { size: 3_000_000 });
  const offsets: number[] = [];
  let released = false;
  async function* slowly(body: AsyncIterable<Buffer>, offset: number): AsyncIterable<Buffer> {
    for await (const chunk of body) {
      for (let at = 0; at < chunk.length; at += 1024) {
        yield chunk.subarray(at, at + 1024);
        if (!released && offset + at > AT_FULL_SPEED) await sleep(100);
      }
      offset += chunk.length;
    }
  }
  upstream.fault = ({ method, url, headers }, _, pass) => {
    if (method !== 'GET' || !url?.endsWith(layerOf(image))) return pass();
    const offset = Number(/\d+/.exec(headers.range ?? '0')?.[0]);
    offsets.push(offset);
    pass((body) => slowly(body, offset));
  };
  return { image, offsets, release: () => void (released = true) };
}

/** Waits until a node's runtime has received part of an image's layer. */
export async function receiving(cluster: Cluster, node: string, image: PushedImage): Promise<void> {
  const hasBytes = new RegExp(`${layerOf(image)}\\s+[\\d.]+\\s*[kM]B`);
  await waitFor(`${node} to receive the layer`, async () =>
    hasBytes.test(await cluster.node(node).ctr('content', 'active')),
  );
}

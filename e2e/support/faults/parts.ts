/** Faults for Larder's own pods. Each gives a function that ends the fault, and is safe to call twice. */
import { type Pod, Pods, Services } from '../../../lib/kube/resources.ts';
import { statusesOf } from '../../../operator/cluster/pull-failures.ts';
import type { Cluster } from '../cluster/cluster.ts';
import type { Component } from '../cluster/larder.ts';
import { isReady } from '../cluster/namespace.ts';
import { waitFor } from '../wait.ts';
import { NO_PROXY_LABEL } from './release.ts';

export type Undo = () => Promise<unknown>;
/** `registry` is Distribution, in the cache's pod. */
export type Process = Component | 'registry';

/** The ready pods that run a process, on one node or on all. */
export function podsOf({ larder }: Cluster, process: Process, node?: string): Promise<Pod[]> {
  return waitFor(`a ready ${process}`, async () => {
    const all = await larder.pods(process === 'registry' ? 'cache' : process);
    const pods = all.filter((pod) => isReady(pod) && (!node || pod.spec?.nodeName === node));
    return pods.length > 0 ? pods : undefined;
  });
}

export async function freeze(cluster: Cluster, process: Process, node?: string): Promise<Undo> {
  const pods = await podsOf(cluster, process, node);
  await Promise.all(pods.map((pod) => cluster.larder.signal(pod, 'SIGSTOP', process)));
  // The kubelet may have replaced the container by then.
  return () => Promise.allSettled(pods.map((pod) => cluster.larder.signal(pod, 'SIGCONT', process)));
}

/**
 * Kills a process, and gives a function that waits for its replacement. A pod that has restarted before is deleted too,
 * to avoid the kubelet's back-off.
 */
export async function kill(cluster: Cluster, process: Process, node?: string): Promise<Undo> {
  const statusIn = (pod: Pod) => statusesOf(pod).find(({ name }) => name === process);
  const pods = await podsOf(cluster, process, node);
  for (const pod of pods) {
    await cluster.larder.signal(pod, 'SIGKILL', process);
    const { namespace, name } = pod.metadata;
    if (statusIn(pod)?.restartCount) await cluster.kube.delete(Pods, { namespace, name });
  }
  const dead = new Set(pods.map((pod) => statusIn(pod)?.containerID));
  return () =>
    waitFor(`another ${process}`, async () => {
      const now = await podsOf(cluster, process, node);
      return now.length === pods.length && now.every((pod) => !dead.has(statusIn(pod)?.containerID));
    });
}

export function cutOffCache(cluster: Cluster, node: string): Promise<Undo> {
  return cluster.node(node).drop('-p', 'tcp', '--dport', '7443');
}

/** Blocks pods from the API server. Kubelets still reach it, since no pod could start otherwise. */
export async function cutOffApiServer(cluster: Cluster): Promise<Undo> {
  const service = await cluster.kube.get(Services, { namespace: 'default', name: 'kubernetes' });
  const undos = await Promise.all((await cluster.nodes()).map((node) => node.drop('-d', service!.spec!.clusterIP!)));
  return () => Promise.all(undos.map((undo) => undo()));
}

export async function removeProxy(cluster: Cluster, node: string): Promise<Undo> {
  await cluster.kubectl(['label', 'node', node, '--overwrite', `${NO_PROXY_LABEL}=`]);
  await waitFor(`the proxy to leave ${node}`, async () =>
    (await cluster.larder.pods('proxy')).every(({ spec }) => spec?.nodeName !== node),
  );
  return async () => {
    await cluster.kubectl(['label', 'node', node, `${NO_PROXY_LABEL}-`]);
    await podsOf(cluster, 'proxy', node);
  };
}

/** Waits until the proxy of a node says that it can reach the cache. */
export async function reachesCache(cluster: Cluster, node: string): Promise<void> {
  await waitFor(`${node} to reach the cache`, async () => {
    const [proxy] = await podsOf(cluster, 'proxy', node);
    return /^larder_proxy_cache_up\b.* 1$/m.test(await cluster.larder.metrics(proxy!));
  });
}

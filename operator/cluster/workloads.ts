/** Pods and workloads, cut down to what the operator reads. It holds one of these for every pod in the cluster. */
import type { KubeObject, Resource } from '../../lib/kube/objects.ts';
import * as kinds from '../../lib/kube/resources.ts';
import { IGNORE_CONTAINERS_ANNOTATION, MIRROR_POD_ANNOTATION } from '../../lib/rewrite/markers.ts';
import { type Pod, type PodSpec, podOfWorkload } from '../../lib/rewrite/pod.ts';
import { failedPulls, statusesOf } from './pull-failures.ts';

/** A pod, or the pod that a workload would make. */
export interface Workload extends Pod {
  readonly metadata: NonNullable<Pod['metadata']> & { readonly namespace: string };
  /** Of a template. A pod got its account's pull secrets when it was admitted. */
  readonly serviceAccount?: string;
  /** Of a pod: the digest that each container's image had when it started. */
  readonly digests?: Readonly<Record<string, string>>;
  /** Of a pod: whether a pull has failed. */
  readonly stuck?: boolean;
}

export const WORKLOAD_KINDS: readonly Resource[] = [
  kinds.Pods,
  kinds.Deployments,
  kinds.StatefulSets,
  kinds.DaemonSets,
  kinds.ReplicaSets,
  kinds.ReplicationControllers,
  kinds.CronJobs,
  kinds.Jobs,
];

/** Undefined for a workload that will make no more pods, or whose owner speaks for it. */
export function trimWorkload({ kind }: Resource, object: KubeObject): Workload | undefined {
  const { namespace = '', ownerReferences = [] } = object.metadata;
  if (kind === 'Pod') return trimPod(object as kinds.Pod, namespace);

  // The ReplicaSets of a Deployment are its history, which would keep ten old images for ever.
  if (kind === 'ReplicaSet' && ownerReferences.some(({ controller }) => controller)) return undefined;
  if (kind === 'Job' && hasEnded(object as kinds.Job)) return undefined;
  const template = podOfWorkload(kind, object);
  const account = (template?.spec as kinds.Pod['spec'])?.serviceAccountName;
  return template && { ...essentials(template, namespace), serviceAccount: account || 'default' };
}

function trimPod(pod: kinds.Pod, namespace: string): Workload {
  const digests = statusesOf(pod).flatMap(({ name, imageID }) => {
    const [, digest] = imageID.split('@');
    return digest ? [[name, digest] as const] : [];
  });
  const { metadata, spec } = essentials(pod, namespace);
  return { metadata, spec, digests: Object.fromEntries(digests), stuck: failedPulls(pod).length > 0 };
}

function hasEnded({ status }: kinds.Job): boolean {
  return !!status?.conditions?.some(({ type, status }) => status === 'True' && /^(Complete|Failed)$/.test(type));
}

/** Everything that the caching policy reads. */
function essentials({ metadata = {}, spec = {} }: Pod, namespace: string): Workload {
  const marks = Object.entries(metadata.annotations ?? {}).filter(
    ([key]) => key === IGNORE_CONTAINERS_ANNOTATION || key === MIRROR_POD_ANNOTATION,
  );
  const volumes = spec.volumes?.filter(({ image }) => image);
  return {
    metadata: {
      namespace,
      labels: metadata.labels,
      annotations: marks.length > 0 ? Object.fromEntries(marks) : undefined,
      ownerReferences: metadata.ownerReferences?.map(({ kind }) => ({ kind })),
    },
    spec: {
      initContainers: trimContainers(spec.initContainers),
      containers: trimContainers(spec.containers),
      ephemeralContainers: trimContainers(spec.ephemeralContainers),
      volumes: volumes?.length ? volumes : undefined,
      imagePullSecrets: spec.imagePullSecrets,
      hostNetwork: spec.hostNetwork,
      os: spec.os,
      nodeSelector: spec.nodeSelector,
      priorityClassName: spec.priorityClassName,
    },
  };
}

function trimContainers(containers: PodSpec['containers']): PodSpec['containers'] {
  return containers?.map(({ name, image, imagePullPolicy }) => ({ name, image, imagePullPolicy }));
}

/** Pods and workloads, reduced to the fields that the operator reads, because it holds every pod in memory. */
import type { V1Container, V1PodSpec } from '@kubernetes/client-node';
import {
  IGNORE_CONTAINERS_ANNOTATION,
  MIRROR_POD_ANNOTATION,
  ORIGINAL_IMAGES_ANNOTATION,
} from '../../lib/admission/markers.ts';
import type { KubeObject, Resource } from '../../lib/kube/objects.ts';
import * as kinds from '../../lib/kube/resources.ts';
import { canonicalImage, tryParseReference } from '../../lib/oci/reference.ts';
import { visitEmbeddedImages } from '../../lib/rewrite/embedded-images.ts';
import { type Pod, type PodSpec, podImages, podOfWorkload } from '../../lib/rewrite/pod.ts';
import { type Placement, placementOf, prePulls } from './placement.ts';
import { type FailedPull, failedPulls, statusesOf } from './pull-failures.ts';
import { type Revision, readRevision } from './revisions.ts';

/** A pod, or the pod that a workload would make. */
export interface Workload extends Pod {
  readonly metadata: NonNullable<Pod['metadata']> & { readonly namespace: string };
  /** Set only for a template, since a pod got its service account's pull secrets at admission. */
  readonly serviceAccount?: string;
  /** Set only for a pod: each container's `imageID`, which has the digest that its image had when it started. */
  readonly imageIds?: Readonly<Record<string, string>>;
  /** Set only for a pod: the containers whose `imageID` may be that of an image which they named before an update. */
  readonly unconfirmed?: readonly string[];
  /** Set only for a pod: its node, even after it has ended. */
  readonly node?: string;
  /** The architectures that it selects, if it names any. */
  readonly architectures?: readonly string[];
  /** Set only for a part of a workload's history. */
  readonly revision?: Revision;
  /** Set only for a pod: its failed pulls, if it has any. */
  readonly stuck?: readonly FailedPull[];
  /** Set only for a pod that is on a node and has not ended. */
  readonly placement?: Placement;
  /** What looks like an image in each container's command, arguments and variables. `name` is the container's. */
  readonly embedded?: readonly { readonly name: string; readonly image: string }[];
}

export const WORKLOAD_KINDS: readonly Resource[] = [
  kinds.Pods,
  kinds.Deployments,
  kinds.StatefulSets,
  kinds.DaemonSets,
  kinds.ReplicaSets,
  kinds.ControllerRevisions,
  kinds.ReplicationControllers,
  kinds.CronJobs,
  kinds.Jobs,
];

/** How many embedded names the operator tries for one workload. */
const MAX_EMBEDDED = 500;

const MARKERS = [IGNORE_CONTAINERS_ANNOTATION, MIRROR_POD_ANNOTATION, ORIGINAL_IMAGES_ANNOTATION];
const ARCHITECTURE_LABELS = ['kubernetes.io/arch', 'beta.kubernetes.io/arch'];

/**
 * Reduces a pod or workload to the fields that the operator reads. It returns undefined for a Job that has ended, and
 * for a pod that pre-pulls, which neither uses its image nor may be rescued.
 */
export function trimWorkload({ kind }: Resource, object: KubeObject): Workload | undefined {
  const { namespace = '' } = object.metadata;
  if (kind === 'Pod') return prePulls(object) ? undefined : trimPod(object as kinds.Pod, namespace);

  if (kind === 'Job' && hasEnded(object as kinds.Job)) return undefined;
  const { revision, template = podOfWorkload(kind, object) } = readRevision(kind, object) ?? {};
  const account = (template?.spec as kinds.Pod['spec'])?.serviceAccountName;
  if (!template) return undefined;
  const embedded = revision ? undefined : embeddedImages(template.spec ?? {});
  return { ...essentials(template, namespace), embedded, revision, serviceAccount: account || 'default' };
}

function trimPod(pod: kinds.Pod, namespace: string): Workload {
  const imageIds = statusesOf(pod).flatMap(({ name, imageID }) => (imageID ? [[name, imageID] as const] : []));
  const failed = failedPulls(pod);
  const { metadata, spec, architectures } = essentials(pod, namespace);
  return {
    metadata,
    spec,
    architectures,
    embedded: embeddedImages(pod.spec ?? {}),
    imageIds: Object.fromEntries(imageIds),
    unconfirmed: unconfirmedContainers(pod),
    node: pod.spec?.nodeName,
    stuck: failed.length > 0 ? failed : undefined,
    placement: placementOf(pod),
  };
}

/** After `kubectl set image`, a container's status describes its old image until the new one has started. */
function unconfirmedContainers(pod: kinds.Pod): string[] | undefined {
  if (pod.metadata.generation === 1) return undefined;
  const named = new Map(podImages(pod).map(({ key, image }) => [key, image]));
  const names = statusesOf(pod).flatMap(({ name, image, imageID }) => {
    const wanted = imageID && named.get(name) !== image ? tryParseReference(named.get(name) ?? '') : undefined;
    if (!wanted) return [];
    const reported = tryParseReference(image);
    const confirmed = wanted.digest
      ? imageID.endsWith(wanted.digest)
      : reported && canonicalImage(reported) === canonicalImage(wanted);
    return confirmed ? [] : [name];
  });
  return names.length > 0 ? names : undefined;
}

function hasEnded({ status }: kinds.Job): boolean {
  return !!status?.conditions?.some(({ type, status }) => status === 'True' && /^(Complete|Failed)$/.test(type));
}

/** Keeps the fields that the caching policy reads, and the architectures. */
function essentials({ metadata = {}, spec = {} }: Pod, namespace: string): Workload {
  const markers = Object.entries(metadata.annotations ?? {}).filter(([key]) => MARKERS.includes(key));
  const volumes = spec.volumes?.filter(({ image }) => image);
  return {
    metadata: {
      namespace,
      labels: metadata.labels,
      annotations: markers.length > 0 ? Object.fromEntries(markers) : undefined,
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
    architectures: architecturesOf(spec),
  };
}

function architecturesOf(spec: PodSpec): string[] | undefined {
  const { nodeAffinity } = (spec as V1PodSpec).affinity ?? {};
  const required = (nodeAffinity?.requiredDuringSchedulingIgnoredDuringExecution?.nodeSelectorTerms ?? [])
    .flatMap(({ matchExpressions = [] }) => matchExpressions)
    .flatMap(({ key, operator, values = [] }) =>
      ARCHITECTURE_LABELS.includes(key) && operator === 'In' ? values : [],
    );
  const selected = ARCHITECTURE_LABELS.flatMap((label) => spec.nodeSelector?.[label] ?? []);
  const named = (selected.length > 0 ? selected : required).filter((name) => /^[a-z0-9]+$/.test(name));
  return named.length > 0 ? [...new Set(named)] : undefined;
}

function embeddedImages({ initContainers, containers }: PodSpec): Workload['embedded'] {
  const found: { name: string; image: string }[] = [];
  for (const container of [...(initContainers ?? []), ...(containers ?? [])]) {
    const { name, command, args, env } = container as V1Container;
    visitEmbeddedImages(
      { command, args, env },
      {
        images(_path, images) {
          for (const { image } of images.slice(0, MAX_EMBEDDED - found.length)) found.push({ name, image });
        },
      },
    );
  }
  return found.length > 0 ? found : undefined;
}

function trimContainers(containers: PodSpec['containers']): PodSpec['containers'] {
  return containers?.map(({ name, image, imagePullPolicy }) => ({ name, image, imagePullPolicy }));
}

export type Labels = Readonly<Record<string, string>>;

export interface Metadata {
  readonly name?: string;
  readonly generateName?: string;
  readonly namespace?: string;
  readonly labels?: Labels;
  readonly annotations?: Labels;
  readonly ownerReferences?: readonly { kind: string; name?: string; uid?: string; controller?: boolean }[];
}

interface Container {
  readonly name: string;
  readonly image?: string;
  readonly imagePullPolicy?: string;
}

export interface PodSpec {
  readonly containers?: readonly Container[];
  readonly initContainers?: readonly Container[];
  readonly ephemeralContainers?: readonly Container[];
  readonly volumes?: readonly { name: string; image?: { reference?: string; pullPolicy?: string } }[];
  readonly imagePullSecrets?: readonly { name?: string }[];
  readonly hostNetwork?: boolean;
  readonly nodeName?: string;
  readonly priorityClassName?: string;
  readonly os?: { readonly name: string };
  readonly nodeSelector?: Labels;
}

/** The fields of a pod, or of a pod template, that Larder reads. */
export interface Pod {
  readonly metadata?: Metadata;
  readonly spec?: PodSpec;
}

/** A place in a pod that names an image. */
export interface PodImage {
  /** Identifies the image in the pod. It is a container's name, or `volume/NAME` for an image volume. */
  readonly key: string;
  readonly name: string;
  readonly list: (typeof CONTAINER_LISTS)[number] | 'volumes';
  /** The JSON pointer to the image, from the pod. */
  readonly pointer: string;
  readonly image: string;
  readonly pullPolicy: string | undefined;
}

/** The fields of a pod spec that list containers. Sidecars are among the init containers. */
export const CONTAINER_LISTS = ['initContainers', 'containers', 'ephemeralContainers'] as const;

export function podImages({ spec }: Pod): PodImage[] {
  const containers = CONTAINER_LISTS.flatMap((list) =>
    (spec?.[list] ?? []).map(({ name, image = '', imagePullPolicy }, index) => {
      return { key: name, name, list, pointer: `/spec/${list}/${index}/image`, image, pullPolicy: imagePullPolicy };
    }),
  );
  const volumes = (spec?.volumes ?? []).map(({ name, image }, index) => ({
    key: `volume/${name}`,
    name,
    list: 'volumes' as const,
    pointer: `/spec/volumes/${index}/image/reference`,
    image: image?.reference ?? '',
    pullPolicy: image?.pullPolicy,
  }));
  return [...containers, ...volumes].filter(({ image }) => typeof image === 'string' && image !== '');
}

/** Where each built-in kind keeps the pod that it stands for. */
export const POD_PATHS: ReadonlyMap<string, readonly string[]> = new Map([
  ['Pod', []],
  ['PodTemplate', ['template']],
  ['ReplicationController', ['spec', 'template']],
  ['ReplicaSet', ['spec', 'template']],
  ['Deployment', ['spec', 'template']],
  ['StatefulSet', ['spec', 'template']],
  ['DaemonSet', ['spec', 'template']],
  ['Job', ['spec', 'template']],
  ['CronJob', ['spec', 'jobTemplate', 'spec', 'template']],
]);

/** The pod that a workload would make, in its namespace and owned by it. */
export function podOfWorkload(kind: string, workload: { readonly metadata?: Metadata }): Pod | undefined {
  const template = POD_PATHS.get(kind)?.reduce<object | undefined>(
    (parent, key) => (parent as Record<string, object | undefined> | undefined)?.[key],
    workload,
  ) as Pod | undefined;
  if (!template) return undefined;
  const { name, namespace } = workload.metadata ?? {};
  return { ...template, metadata: { ...template.metadata, namespace, ownerReferences: [{ kind, name }] } };
}

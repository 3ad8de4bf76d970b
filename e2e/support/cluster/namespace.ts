import { randomBytes } from 'node:crypto';
import { Events, type Pod, Pods, Secrets } from '../../../lib/kube/resources.ts';
import type { Credential } from '../distribution.ts';
import { type WaitOptions, waitFor } from '../wait.ts';
import type { Cluster } from './cluster.ts';

export interface PodOptions {
  readonly name?: string;
  /** A node's name. Without one, the scheduler chooses. */
  readonly node?: string;
  readonly pullPolicy?: 'Always' | 'IfNotPresent' | 'Never';
  readonly pullSecrets?: readonly string[];
  readonly labels?: Record<string, string>;
  readonly annotations?: Record<string, string>;
  /** More fields of its one container, which is called `app`. */
  readonly container?: object;
  /** More fields of its spec. */
  readonly spec?: object;
}

type PodName = Pod | string;

const nameOf = (pod: PodName) => (typeof pod === 'string' ? pod : pod.metadata.name);

export function uniqueName(prefix: string): string {
  return `${prefix}-${randomBytes(3).toString('hex')}`;
}

export function isReady(pod: Pod | undefined): boolean {
  const ready = pod?.status?.conditions?.some(({ type, status }) => type === 'Ready' && status === 'True');
  return !!ready && !pod?.metadata.deletionTimestamp;
}

/** Describes in one line why a pod is not ready. */
export function describePod({ metadata, spec, status }: Pod): string {
  const waiting = [...(status?.initContainerStatuses ?? []), ...(status?.containerStatuses ?? [])].flatMap(
    ({ name, state }) => (state?.waiting ? [`${name}: ${state.waiting.reason} ${state.waiting.message ?? ''}`] : []),
  );
  return [`${metadata.name} on ${spec?.nodeName} is ${status?.phase}`, ...waiting].join('; ');
}

/** A namespace and its pods. */
export class TestNamespace {
  readonly name: string;
  readonly #cluster: Cluster;

  constructor(cluster: Cluster, name: string) {
    this.#cluster = cluster;
    this.name = name;
  }

  kubectl(args: readonly string[], input?: string): Promise<string> {
    return this.#cluster.kubectl(['-n', this.name, ...args], input);
  }

  /** Creates a pod, and gives it as admitted. */
  createPod(image: string, options: PodOptions = {}): Promise<Pod> {
    const { name = uniqueName('pod'), labels, annotations } = options;
    return this.#cluster.kube.create(Pods, {
      metadata: { namespace: this.name, name, labels, annotations },
      spec: {
        nodeName: options.node,
        terminationGracePeriodSeconds: 1,
        automountServiceAccountToken: false,
        imagePullSecrets: options.pullSecrets?.map((secret) => ({ name: secret })),
        containers: [{ name: 'app', image, imagePullPolicy: options.pullPolicy, ...options.container }],
        ...options.spec,
      },
    });
  }

  /** Creates a pod, and gives it once it is ready. */
  async runPod(image: string, options: PodOptions = {}): Promise<Pod> {
    return this.ready(await this.createPod(image, options));
  }

  pod(pod: PodName): Promise<Pod | undefined> {
    return this.#cluster.kube.get(Pods, { namespace: this.name, name: nameOf(pod) });
  }

  pods(labelSelector?: string): Promise<Pod[]> {
    return this.#cluster.kube.list(Pods, { namespace: this.name, labelSelector });
  }

  /** Waits until a pod passes a check, and gives it. */
  until(pod: PodName, check: (pod: Pod) => unknown, options?: WaitOptions): Promise<Pod> {
    const passing = async () => {
      const current = await this.pod(pod);
      if (current && !check(current)) throw new Error(describePod(current));
      return current;
    };
    return waitFor(`pod ${nameOf(pod)}`, passing, options);
  }

  ready(pod: PodName, options?: WaitOptions): Promise<Pod> {
    return this.until(pod, isReady, options);
  }

  /** Waits until a pull for the pod has failed. */
  pullFailed(pod: PodName): Promise<Pod> {
    return this.until(pod, (current) => /ErrImagePull|ImagePullBackOff/.test(describePod(current)));
  }

  /** Deletes a pod, and waits until it is gone. */
  async deletePod(pod: PodName): Promise<void> {
    await this.#cluster.kube.delete(Pods, { namespace: this.name, name: nameOf(pod) });
    await waitFor(`pod ${nameOf(pod)} to go`, async () => !(await this.pod(pod)));
  }

  /** Runs a command in a pod's first container, and gives its stdout. */
  exec(pod: PodName, ...command: string[]): Promise<string> {
    return this.kubectl(['exec', nameOf(pod), '--', ...command]);
  }

  /** Gives the Events about one object, each as `Reason: message`. */
  async events(about: PodName): Promise<string[]> {
    const fieldSelector = `involvedObject.name=${nameOf(about)}`;
    const events = await this.#cluster.kube.list(Events, { namespace: this.name, fieldSelector });
    return events.map(({ reason, message }) => `${reason}: ${message}`);
  }

  /** Creates or replaces a pull secret with one credential, and gives its name. */
  async pullSecret(name: string, registry: string, credential: Credential): Promise<string> {
    await this.#cluster.apply({
      apiVersion: Secrets.apiVersion,
      kind: Secrets.kind,
      metadata: { namespace: this.name, name },
      type: 'kubernetes.io/dockerconfigjson',
      stringData: { '.dockerconfigjson': JSON.stringify({ auths: { [registry]: credential } }) },
    });
    return name;
  }
}

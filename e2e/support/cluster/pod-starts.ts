/** The conditions under which real clusters start pods: policies, nodes' own settings, and the scheduler. */
import type { Pod } from '../../../lib/kube/resources.ts';
import { basicAuthorization, type PasswordCredential } from '../../../lib/oci/credential.ts';
import { imagePolicy } from '../admission.ts';
import { waitFor } from '../wait.ts';
import type { Cluster } from './cluster.ts';
import type { PodOptions, TestNamespace } from './namespace.ts';
import type { ClusterNode } from './node.ts';

/** Has the scheduler bind a new pod to a node, which need not exist yet. Gives the time that admission and binding took. */
export async function schedule(
  namespace: TestNamespace,
  image: string,
  node: string,
  options: PodOptions = {},
): Promise<{ pod: Pod; seconds: number }> {
  const began = performance.now();
  const spec = { nodeSelector: { 'kubernetes.io/hostname': node }, ...options.spec };
  const created = await namespace.createPod(image, { ...options, spec });
  const pod = await namespace.until(created, (now) => now.spec?.nodeName);
  return { pod, seconds: (performance.now() - began) / 1000 };
}

/** The kubelet's `Failed` Events for a pod. */
export async function failedPulls(namespace: TestNamespace, pod: Pod): Promise<string[]> {
  return (await namespace.events(pod)).filter((event) => event.startsWith('Failed:'));
}

/** Puts a namespace under an `imagePolicy`, and waits until that refuses the image `refused`. */
export async function enforceImagePolicy(
  cluster: Cluster,
  namespace: TestNamespace,
  allowed: string,
  refused: string,
): Promise<AsyncDisposable> {
  const items = imagePolicy(namespace.name, allowed);
  await cluster.apply(...items);
  const trial = ['run', 'trial', `--image=${refused}`, '--labels=larder.dev/caching=ignore', '--dry-run=server'];
  await waitFor('the policy', () =>
    namespace.kubectl(trial).then(
      () => false,
      (error) => String(error).includes('image not allowed'),
    ),
  );
  const list = JSON.stringify({ apiVersion: 'v1', kind: 'List', items });
  return { [Symbol.asyncDispose]: () => cluster.kubectl(['delete', '-f', '-'], list).then(() => undefined) };
}

/** Gives a node's containerd a `hosts.toml` for one registry. */
export async function configureRegistry(node: ClusterNode, registry: string, hosts: string): Promise<AsyncDisposable> {
  const directory = `/etc/containerd/certs.d/${registry}`;
  await node.run(['sh', '-c', 'mkdir -p "$0" && cat > "$0/hosts.toml"', directory], hosts);
  return { [Symbol.asyncDispose]: () => node.run(['rm', '-r', directory]).then(() => undefined) };
}

export function giveNodeCredential(
  node: ClusterNode,
  registry: string,
  credential: PasswordCredential,
): Promise<AsyncDisposable> {
  const hosts = `[host."https://${registry}".header]\nauthorization = "${basicAuthorization(credential)}"\n`;
  return configureRegistry(node, registry, hosts);
}

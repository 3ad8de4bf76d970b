import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { createServer } from 'node:net';
import { CACHING_LABEL } from '../../../lib/admission/markers.ts';
import { kubernetesVersion } from '../../../scripts/paths.ts';
import { earlyFeatures } from '../kubernetes.ts';
import { attempt, run } from '../program.ts';
import { waitFor } from '../wait.ts';
import type { Backend } from './backend.ts';
import { hosts, hostsFile, kubeconfig, serverCertificates, volumesDirectory } from './state.ts';

const NAME = 'larder-test';
const CONTROL_PLANE = `${NAME}-control-plane`;
/** A host's port 443 is this port plus its index, on the machine's address in Docker's network. */
const FIRST_PORT = 20_000;
/**
 * A node logs one of these once it has set up its cgroups. An earlier `docker exec` would put a process in the node's
 * root cgroup, which breaks cgroup v2. kind waits for the same lines (`pkg/cluster/internal/providers/common`).
 */
const CGROUPS_READY = /Reached target .*Multi-User System|detected cgroup v1/;

const container = (node: string) => `${NAME}-${node}`;
const docker = async (...args: string[]) => (await run('docker', args)).trim();
const shell = (name: string, script: string, input = '') =>
  run('docker', ['exec', '-i', name, 'sh', '-ec', script], { input });
const kubectl = (...args: string[]) => run('kubectl', ['--kubeconfig', kubeconfig, ...args]);
const patchSystem = (object: string, patch: object) =>
  kubectl('-n', 'kube-system', 'patch', object, '--type=merge', '-p', JSON.stringify(patch));

function networkSetting(name: string, setting: 'Gateway' | 'IPAddress'): Promise<string> {
  return docker('inspect', '-f', `{{.NetworkSettings.Networks.kind.${setting}}}`, name);
}

const gateway = () => networkSetting(CONTROL_PLANE, 'Gateway');

/**
 * Gives the arguments of `docker run` that kind uses for a worker (`pkg/cluster/internal/providers/docker`). Those that
 * depend on the machine, such as the mounts for Btrfs and ZFS, are copied from the control plane.
 */
async function workerArguments(): Promise<string[]> {
  const [{ Config, HostConfig }] = JSON.parse(await docker('inspect', CONTROL_PLANE));
  const binds: string[] = [...(HostConfig.Binds ?? []), `${volumesDirectory}:${volumesDirectory}`];
  return [
    '--detach',
    '--tty',
    '--init=false',
    '--restart=on-failure:1',
    '--network=kind',
    '--cgroupns=private',
    `--label=io.x-k8s.kind.cluster=${NAME}`,
    '--label=io.x-k8s.kind.role=worker',
    '--privileged',
    '--security-opt=seccomp=unconfined',
    '--security-opt=apparmor=unconfined',
    '--tmpfs=/tmp',
    '--tmpfs=/run',
    '--volume=/var',
    '--env=KIND_EXPERIMENTAL_CONTAINERD_SNAPSHOTTER',
    ...binds.map((bind) => `--volume=${bind}`),
    ...(HostConfig.UsernsMode ? [`--userns=${HostConfig.UsernsMode}`] : []),
    Config.Image,
  ];
}

/** Makes a node resolve, reach and trust the tests' hosts. */
async function prepare(name: string): Promise<void> {
  const machine = await gateway();
  const rules = hosts.flatMap(({ address, index }) =>
    ['OUTPUT', 'PREROUTING'].map(
      (chain) => `-A ${chain} -d ${address} -p tcp -j DNAT --to ${machine}:${FIRST_PORT + index}`,
    ),
  );
  await shell(name, 'iptables-restore --noflush', ['*nat', ...rules, 'COMMIT', ''].join('\n'));
  await shell(name, 'cat >>/etc/hosts', hostsFile);
  const trust = 'cat >/usr/local/share/ca-certificates/test.crt; update-ca-certificates; systemctl restart containerd';
  await shell(name, trust, await readFile(serverCertificates.caFile, 'utf8'));
}

/** Pods resolve the cluster's names and the tests' hosts, and no others, so that none can reach a real registry. */
async function serveHostsInDns(): Promise<void> {
  const Corefile = `cluster.local {\n kubernetes\n health\n ready\n}\ntest {\n hosts /dev/null {\n${hostsFile} }\n}\n`;
  await patchSystem('configmap/coredns', { data: { Corefile } });
}

/** Larder cannot reach the images of kind's own pods, which would count as in use and at risk. */
async function optOutSystemPods(): Promise<void> {
  const metadata = { labels: { [CACHING_LABEL]: 'ignore' } };
  for (const workload of ['deployment/coredns', 'daemonset/kube-proxy', 'daemonset/kindnet'])
    await patchSystem(workload, { spec: { template: { metadata } } });
}

function joinConfig(name: string, address: string, token: string): string {
  const discovery = { apiServerEndpoint: `${CONTROL_PLANE}:6443`, token, unsafeSkipCAVerification: true };
  return JSON.stringify({
    apiVersion: 'kubeadm.k8s.io/v1beta4',
    kind: 'JoinConfiguration',
    discovery: { bootstrapToken: discovery },
    nodeRegistration: {
      name,
      criSocket: 'unix:///run/containerd/containerd.sock',
      // kind's network has IPv6 too, so the kubelet is told which address to use.
      kubeletExtraArgs: [{ name: 'node-ip', value: address }],
    },
    skipPhases: ['preflight'],
  });
}

/** kind makes the control plane. It cannot add a node later, so every worker is started as kind would, and joined. */
export const kind: Backend = {
  async up() {
    const kubelet = JSON.stringify({
      kind: 'KubeletConfiguration',
      failCgroupV1: false,
      serializeImagePulls: false,
      registryPullQPS: 0,
      syncFrequency: '10s',
    });
    // Nodes keep their layers, as those of the namespace cluster do.
    const containerd = '[plugins."io.containerd.grpc.v1.cri".containerd]\ndiscard_unpacked_layers = false';
    const config = {
      kind: 'Cluster',
      apiVersion: 'kind.x-k8s.io/v1alpha4',
      nodes: [{ role: 'control-plane', image: `kindest/node:v${kubernetesVersion}` }],
      featureGates: Object.fromEntries(earlyFeatures.map((name) => [name, true])),
      kubeadmConfigPatches: [kubelet],
      containerdConfigPatches: [containerd],
    };
    await run('kind', ['create', 'cluster', '--name', NAME, '--kubeconfig', kubeconfig, '--config', '-'], {
      input: JSON.stringify(config),
    });
    await prepare(CONTROL_PLANE);
    await serveHostsInDns();
    // This also restarts CoreDNS with its new configuration.
    await optOutSystemPods();
    await kubectl('taint', 'node', CONTROL_PLANE, '--overwrite', 'node-role.kubernetes.io/control-plane:NoSchedule');
    // Without a default StorageClass, claims bind to the tests' own volumes, as on the namespace cluster.
    await kubectl('delete', 'storageclass/standard', 'namespace/local-path-storage', '--wait=false');
  },

  async down() {
    // Pods write to the volumes as other users, so a node deletes their files as root.
    await attempt('docker', ['exec', container('node1'), 'find', volumesDirectory, '-mindepth', '1', '-delete']);
    // kind finds the workers by their label.
    await attempt('kind', ['delete', 'cluster', '--name', NAME, '--kubeconfig', kubeconfig]);
  },

  async startNode(node) {
    const name = container(node);
    await docker('run', '--name', name, '--hostname', node, ...(await workerArguments()));
    await waitFor(`${name} to boot`, async () => CGROUPS_READY.test(await docker('logs', name)));
    await waitFor(`containerd on ${name}`, () => docker('exec', name, 'ctr', 'version'));
    await prepare(name);
  },

  async joinNode(node) {
    const name = container(node);
    const token = await docker('exec', CONTROL_PLANE, 'kubeadm', 'token', 'create');
    const config = joinConfig(node, await networkSetting(name, 'IPAddress'), token);
    await shell(name, 'cat >/kind/kubeadm.conf; kubeadm join --config /kind/kubeadm.conf', config);
    // The node joins before its network is up, and stays tainted as not ready for some seconds after that.
    await kubectl('wait', '--for=condition=Ready', '--timeout=120s', `node/${node}`);
    const taints = () => kubectl('get', 'node', node, '-o', 'jsonpath={.spec.taints}');
    await waitFor(`${node} to lose its taints`, async () => !(await taints()).includes('node.kubernetes.io/not-ready'));
  },

  async removeNode(node) {
    await docker('rm', '-fv', container(node));
  },

  inside: (node) => ['docker', 'exec', '-i', node === CONTROL_PLANE ? node : container(node)],

  async listen({ index }) {
    const server = createServer().listen(FIRST_PORT + index, await gateway());
    await once(server, 'listening');
    return server;
  },
};

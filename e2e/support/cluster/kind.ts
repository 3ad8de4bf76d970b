import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { createServer } from 'node:net';
import { attempt, run } from '../program.ts';
import type { Backend } from './backend.ts';
import { hosts, hostsFile, kubeconfig, serverCertificates, volumesDirectory } from './state.ts';

const NAME = 'larder-test';
const CONTROL_PLANE = `${NAME}-control-plane`;
/** A host's port 443 is this port plus its index, on the machine's address in Docker's network. */
const FIRST_PORT = 20_000;

const container = (node: string) => `${NAME}-${node}`;
const docker = async (...args: string[]) => (await run('docker', args)).trim();
const shell = (name: string, script: string, input = '') =>
  run('docker', ['exec', '-i', name, 'sh', '-ec', script], { input });
const kubectl = (...args: string[]) => run('kubectl', ['--kubeconfig', kubeconfig, ...args]);

function gateway(): Promise<string> {
  return docker('inspect', '-f', '{{.NetworkSettings.Networks.kind.Gateway}}', CONTROL_PLANE);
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

async function serveHostsInDns(): Promise<void> {
  const coredns = ['-n', 'kube-system', 'configmap', 'coredns'];
  const original = await kubectl('get', ...coredns, '-o', 'jsonpath={.data.Corefile}');
  const Corefile = `${original}\ntest {\n hosts /dev/null {\n${hostsFile} }\n}\n`;
  await kubectl('patch', ...coredns, '--type=merge', '-p', JSON.stringify({ data: { Corefile } }));
  await kubectl('-n', 'kube-system', 'delete', 'pods', '-l', 'k8s-app=kube-dns', '--wait=false');
}

function joinConfig(name: string, token: string): string {
  const discovery = { apiServerEndpoint: `${CONTROL_PLANE}:6443`, token, unsafeSkipCAVerification: true };
  return JSON.stringify({
    apiVersion: 'kubeadm.k8s.io/v1beta4',
    kind: 'JoinConfiguration',
    discovery: { bootstrapToken: discovery },
    nodeRegistration: { name, criSocket: 'unix:///run/containerd/containerd.sock' },
    skipPhases: ['preflight'],
  });
}

/** kind makes the control plane. It cannot add a node later, so every worker is started as kind would, and joined. */
export const kind: Backend = {
  async up() {
    const kubelet = 'kind: KubeletConfiguration\nserializeImagePulls: false\nregistryPullQPS: 0\nsyncFrequency: 10s\n';
    const config = { kind: 'Cluster', apiVersion: 'kind.x-k8s.io/v1alpha4', kubeadmConfigPatches: [kubelet] };
    await run('kind', ['create', 'cluster', '--name', NAME, '--kubeconfig', kubeconfig, '--config', '-'], {
      input: JSON.stringify(config),
    });
    await prepare(CONTROL_PLANE);
    await serveHostsInDns();
    await kubectl('taint', 'node', CONTROL_PLANE, '--overwrite', 'node-role.kubernetes.io/control-plane:NoSchedule');
    // Claims then bind to the harness's volumes, as on the other cluster.
    await kubectl('delete', 'storageclass', 'standard');
  },

  async down() {
    // What pods wrote there is not this user's to remove.
    await attempt('docker', ['exec', container('node1'), 'find', volumesDirectory, '-mindepth', '1', '-delete']);
    const workers = await docker('ps', '-aq', '--filter', `label=${NAME}`);
    if (workers) await docker('rm', '-fv', ...workers.split('\n'));
    await attempt('kind', ['delete', 'cluster', '--name', NAME, '--kubeconfig', kubeconfig]);
  },

  async addNode(node) {
    const name = container(node);
    const image = await docker('inspect', '-f', '{{.Config.Image}}', CONTROL_PLANE);
    const flags =
      `-dt --name ${name} --hostname ${node} --label ${NAME} --network kind --privileged --cgroupns private ` +
      '--security-opt seccomp=unconfined --security-opt apparmor=unconfined --tmpfs /tmp --tmpfs /run ' +
      `--volume /var --volume /lib/modules:/lib/modules:ro --volume ${volumesDirectory}:${volumesDirectory}`;
    await docker('run', ...flags.split(' '), image);
    await shell(name, 'timeout 120 sh -c "until ctr version; do sleep 0.5; done"');
    await prepare(name);
    const token = await docker('exec', CONTROL_PLANE, 'kubeadm', 'token', 'create');
    await shell(name, 'cat >/join.yaml; kubeadm join --config /join.yaml', joinConfig(node, token));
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

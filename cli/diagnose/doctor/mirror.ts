import { mapBounded } from '../../../lib/base/concurrency.ts';
import { pause } from '../../../lib/base/sleep.ts';
import { CANARY } from '../../../lib/control/canary.ts';
import type { KubeClient } from '../../../lib/kube/client.ts';
import { isReady } from '../../../lib/kube/readiness.ts';
import { type Node, type Pod, Pods } from '../../../lib/kube/resources.ts';
import { mirrorResultOf, mirrorResultPatch } from '../../../operator/nodes/mirror-result.ts';
import { type Installation, readInstallation } from '../installation.ts';
import { failed, type Outcome, warning } from './check.ts';

const POLL_MS = 1000;
/** How long `doctor` waits for one more node's result before it gives up. */
const STALLED_MS = 30_000;

const setHostsDir = (directory: string): string => `Set the chart value \`proxy.containerdHostsDir=${directory}\`.`;
const OR_REWRITE = 'or set the chart value `proxy.mode=rewrite`.';

/** How to make containerd read Larder's hosts files, by a pattern for the node's versions, OS image and label names. */
const FIXES: readonly (readonly [RegExp, string])[] = [
  [/\+k3s/, setHostsDir('/var/lib/rancher/k3s/agent/etc/containerd/certs.d')],
  [/\+rke2/, setHostsDir('/var/lib/rancher/rke2/agent/etc/containerd/certs.d')],
  [/\bTalos\b/, setHostsDir('/etc/cri/conf.d/hosts')],
  [/\bmicrok8s\.io\//, setHostsDir('/var/snap/microk8s/current/args/certs.d')],
  [/\bBottlerocket\b/, 'Bottlerocket takes mirrors only from its own API. Set the chart value `proxy.mode=rewrite`.'],
  [/\+k0s/, `Set containerd's \`config_path\` in a file under /etc/k0s/containerd.d, ${OR_REWRITE}`],
  [/-gke\./, `GKE's inline mirror for Docker Hub excludes \`config_path\`. Replace it on the node, ${OR_REWRITE}`],
  [
    /-eks-/,
    `Leave \`discard_unpacked_layers\` on, or set \`config_path\` to one directory in the NodeConfig, ${OR_REWRITE}`,
  ],
];
const GENERAL_FIX =
  "Set containerd's registry `config_path` to one directory, the chart's `proxy.containerdHostsDir`, and restart containerd. " +
  'From version 2.2 its default is a list, which it ignores.';

/** What is wrong with mirror mode on a node whose proxy is ready. */
export function mirrorFault(node: Node, proxy: Pod): Outcome | undefined {
  const { state, message = 'The operator has not run a canary pull there yet.' } = mirrorResultOf(proxy) ?? {};
  if (state === 'Active') return undefined;
  if (state !== 'Inert') {
    const next = `Let pods in Larder's namespace use the registry ${CANARY.registry}, and run \`larder doctor --canary\`.`;
    return warning({ reason: 'MirrorNotProven', message, next });
  }
  const { kubeletVersion, osImage } = node.status?.nodeInfo ?? {};
  const signs = [kubeletVersion, osImage, ...Object.keys(node.metadata.labels ?? {})].join(' ');
  const fix = FIXES.find(([pattern]) => pattern.test(signs))?.[1] ?? GENERAL_FIX;
  return failed({
    reason: 'MirrorInert',
    message: 'A canary pull did not reach the proxy, so containerd does not use the mirror.',
    next: `${fix} Then run \`larder doctor --canary\`.`,
  });
}

/**
 * Waits until each ready proxy has a canary result, and returns the installation. With `repeat`, it waits for new
 * results.
 */
export async function awaitCanaries(
  client: KubeClient,
  installation: Installation,
  repeat: boolean,
  signal: AbortSignal,
): Promise<Installation> {
  const { release, pods } = installation;
  if (!pods.operator.some(isReady)) return installation;
  if (repeat) {
    const patch = { type: 'merge', body: mirrorResultPatch() } as const;
    await mapBounded(pods.proxy, 20, ({ metadata }) => client.patch(Pods, metadata, patch, signal));
  }
  let [fewest, progressAt] = [Number.POSITIVE_INFINITY, 0];
  for (;;) {
    const current = await readInstallation(client, release, signal);
    const pending = current.pods.proxy.filter((pod) => isReady(pod) && !mirrorResultOf(pod)).length;
    if (pending < fewest) [fewest, progressAt] = [pending, performance.now()];
    if (pending === 0 || performance.now() - progressAt > STALLED_MS || !(await pause(POLL_MS, signal))) return current;
  }
}

import pLimit from 'p-limit';
import { type KubeClient, pathOf } from '../../../lib/kube/client.ts';
import { DaemonSets, type Event, Events, type Node, Nodes, type Pod, Pods } from '../../../lib/kube/resources.ts';
import { isReady } from '../../cluster/release.ts';
import { cause, insecureEntry, runtimeCause, timeOf } from '../causes.ts';
import { holdUp, type Installation } from '../installation.ts';
import { someOf } from '../terminal.ts';
import { failed, type Outcome, ok, warning } from './check.ts';

const ASK_WITHIN_MS = 5000;
/** Network plugins that can replace kube-proxy with eBPF, and then map no host port on the loopback. */
const EBPF_PLUGINS = /^(cilium|anetd|calico-node)$/;

export interface NodeFacts {
  readonly node: Node;
  /** Its ready proxy, or else any that it has. */
  readonly proxy?: Pod;
  /** Undefined when the proxy could not be asked. */
  readonly reachesCache?: boolean;
  /** Its kubelet's Events about pulls, failed or not. */
  readonly pulls: readonly Event[];
  /** A network plugin that may not map loopback host ports. */
  readonly plugin?: string;
}

export async function checkNodes(
  client: KubeClient,
  installation: Installation,
  signal: AbortSignal,
): Promise<Outcome[]> {
  const [nodes, daemonSets, ...events] = await Promise.all([
    client.list(Nodes, { labelSelector: 'kubernetes.io/os!=windows' }, signal),
    client.list(DaemonSets, { metadataOnly: true }, signal),
    client.list(Events, { fieldSelector: 'reason=Failed' }, signal),
    client.list(Events, { fieldSelector: 'reason=Pulled' }, signal),
  ]);
  const plugin = daemonSets.map(({ metadata }) => metadata.name).find((name) => EBPF_PLUGINS.test(name));
  const pulls = Map.groupBy(events.flat(), ({ source, reportingInstance }) => source?.host ?? reportingInstance);
  const proxies = Map.groupBy(installation.pods.proxy, ({ spec }) => spec?.nodeName);
  // A proxy with no cache to reach has nothing to tell.
  const worthAsking = installation.pods.cache.some(isReady);
  const facts = await pLimit(20).map(nodes, async (node): Promise<NodeFacts> => {
    const own = proxies.get(node.metadata.name);
    const proxy = own?.find(isReady) ?? own?.[0];
    const reachesCache = proxy && isReady(proxy) && worthAsking ? await askProxy(client, proxy, signal) : undefined;
    return { node, proxy, reachesCache, pulls: pulls.get(node.metadata.name) ?? [], plugin };
  });

  const judged = facts.map((each) => ({ name: each.node.metadata.name, outcome: judgeNode(each, installation) }));
  return [...Map.groupBy(judged, ({ outcome }) => outcome.message).values()].flatMap((alike) => {
    const names = someOf(alike.map(({ name }) => name));
    return alike.slice(0, 1).map(({ outcome }) => ({ ...outcome, message: `${names}: ${outcome.message}` }));
  });
}

async function askProxy(
  client: KubeClient,
  { metadata, spec }: Pod,
  signal: AbortSignal,
): Promise<boolean | undefined> {
  const [, port] = /--admin-port=(\d+)/.exec(spec?.containers[0]?.args?.join(' ') ?? '') ?? [];
  const path = `${pathOf(Pods, metadata)}:${port}/proxy/metrics`;
  try {
    const deadline = AbortSignal.any([signal, AbortSignal.timeout(ASK_WITHIN_MS)]);
    const { body } = await client.connection.send({ method: 'GET', path, signal: deadline });
    const [, up] = /^larder_proxy_cache_up (\d)/m.exec(await body.text()) ?? [];
    return up === undefined ? undefined : up === '1';
  } catch {
    return undefined; // Many control planes may not dial a node's other ports.
  }
}

export function judgeNode(facts: NodeFacts, { config, release }: Pick<Installation, 'config' | 'release'>): Outcome {
  const { node, proxy, reachesCache } = facts;
  const { port, mode } = config.proxy;
  if (!proxy) {
    const next = 'Check the chart values `proxy.tolerations`, `proxy.nodeSelector` and `proxy.affinity`.';
    return failed({ reason: 'NoHealthyProxy', message: 'No proxy runs there.', next });
  }
  if (!isReady(proxy)) {
    const next = `Run \`kubectl -n ${release.namespace} describe pod ${proxy.metadata.name}\`.`;
    return failed({ reason: 'NoHealthyProxy', message: `The proxy is not ready: ${holdUp(proxy)}`, next });
  }
  const runtime = node.status?.nodeInfo?.containerRuntimeVersion.split(':')[0];
  if (mode === 'mirror' && runtime !== 'containerd') {
    const message = `Mirror mode sets up containerd, and the runtime is ${runtime}.`;
    return failed({ reason: 'RuntimeNotMirrored', message, next: 'Set the chart value `proxy.mode=rewrite`.' });
  }
  const last = lastPull(facts.pulls, proxy, port);
  const fault = runtimeCause(last?.message ?? '', port, proxy);
  if (fault) return failed(fault);
  if (reachesCache === false) {
    const message = 'The proxy cannot reach the cache, and pulls from upstream.';
    const next = "Let the node reach port 7443 of the cache's Service and pods: see `networkPolicy.nodeCidrs`.";
    return failed({ reason: 'ProxyCutOff', message, next });
  }
  const doubt = last ? undefined : doubtAbout(runtime, facts, port);
  return doubt ?? ok(reachesCache ? 'ready, and reaches the cache' : 'ready; not asked whether it reaches the cache');
}

/** The last word on a pull through this proxy since it became ready. Earlier failures are explained by that. */
function lastPull(pulls: readonly Event[], { status }: Pod, port: number): Event | undefined {
  const since = status?.conditions?.find(({ type }) => type === 'Ready')?.lastTransitionTime ?? '';
  const through = new RegExp(`^(Successfully pulled|Failed to pull) image "localhost:${port}/`);
  return pulls
    .filter((event) => timeOf(event) >= since && through.test(event.message ?? ''))
    .sort((a, b) => timeOf(a).localeCompare(timeOf(b)))
    .at(-1);
}

/** Set-ups that are known to fail, on a node where no pull has shown otherwise. */
function doubtAbout(runtime: string | undefined, { proxy, plugin }: NodeFacts, port: number): Outcome | undefined {
  const suspect = runtime === 'cri-o' ? 'CRI-O' : plugin;
  if (suspect && !proxy?.spec?.hostNetwork)
    return warning(cause('LoopbackHostPort', `The proxy uses a loopback host port, which ${suspect} may not map.`));
  if (runtime !== 'cri-o') return undefined;
  const message = 'CRI-O needs the proxy listed as insecure, and no recent pull shows that it is.';
  return warning({ reason: 'RuntimeNeedsInsecureEntry', message, next: insecureEntry(port) });
}

import { mapBounded } from '../../../lib/base/concurrency.ts';
import { formatAddress } from '../../../lib/base/network.ts';
import { type KubeClient, pathOf } from '../../../lib/kube/client.ts';
import { isReady } from '../../../lib/kube/readiness.ts';
import { DaemonSets, type Event, Events, type Node, Nodes, type Pod, Pods } from '../../../lib/kube/resources.ts';
import { targetNode } from '../../../operator/nodes/proxy-pods.ts';
import { type Cause, cause, insecureEntry, runtimeCause, timeOf } from '../causes.ts';
import { holdUp, type Installation, isVirtual } from '../installation.ts';
import { someOf } from '../terminal.ts';
import { failed, nodeDownStep, type Outcome, ok, warning } from './check.ts';
import { mirrorFault } from './mirror.ts';

const METRICS_TIMEOUT_MS = 5000;
/** Network plugins that can replace kube-proxy with eBPF, and then map no host port on the loopback. */
const EBPF_PLUGINS = /^(cilium|anetd|calico-node)$/;

interface ProxyMetrics {
  /** Whether the proxy can reach the cache, or undefined when the proxy could not be asked. */
  readonly reachesCache?: boolean;
  readonly skippedHostsFiles?: number;
}

export interface NodeFacts extends ProxyMetrics {
  readonly node: Node;
  /** The node's ready proxy pod, or else any of its proxy pods. */
  readonly proxy?: Pod;
  /** The Events of the node's kubelet about pulls, failed or not. */
  readonly pulls: readonly Event[];
  /** The name of a network plugin that might not map loopback host ports. */
  readonly plugin?: string;
  /** Why the API server last refused to create a pod of the proxy. */
  readonly refusal?: string;
}

export async function checkNodes(
  client: KubeClient,
  installation: Installation,
  signal: AbortSignal,
): Promise<Outcome[]> {
  const { namespace, name } = installation.release;
  const [nodes, daemonSets, refusals, ...events] = await Promise.all([
    client.list(Nodes, { labelSelector: 'kubernetes.io/os!=windows' }, signal),
    client.list(DaemonSets, { metadataOnly: true }, signal),
    client.list(Events, { namespace, fieldSelector: `reason=FailedCreate,involvedObject.name=${name}-proxy` }, signal),
    client.list(Events, { fieldSelector: 'reason=Failed' }, signal),
    client.list(Events, { fieldSelector: 'reason=Pulled' }, signal),
  ]);
  const plugin = daemonSets.map(({ metadata }) => metadata.name).find((each) => EBPF_PLUGINS.test(each));
  const refusal = refusals.sort((a, b) => timeOf(a).localeCompare(timeOf(b))).at(-1)?.message;
  const pulls = Map.groupBy(events.flat(), ({ source, reportingInstance }) => source?.host ?? reportingInstance);
  const proxies = Map.groupBy(installation.pods.proxy, targetNode);
  // While the cache is down, the proxies are not asked whether they reach it. The store's check reports that once.
  const cacheIsUp = installation.pods.cache.some(isReady);
  const facts = await mapBounded(nodes, 20, async (node): Promise<NodeFacts> => {
    const own = proxies.get(node.metadata.name);
    const proxy = own?.find(isReady) ?? own?.[0];
    const metrics = proxy && isReady(proxy) && cacheIsUp ? await readMetrics(client, proxy, signal) : {};
    return { node, proxy, ...metrics, pulls: pulls.get(node.metadata.name) ?? [], plugin, refusal };
  });

  const judged = facts.map((each) => ({ name: each.node.metadata.name, outcome: judgeNode(each, installation) }));
  return [...Map.groupBy(judged, ({ outcome }) => `${outcome.message} ${outcome.next}`).values()].flatMap((alike) => {
    const names = someOf(alike.map(({ name }) => name));
    return alike.slice(0, 1).map(({ outcome }) => ({ ...outcome, message: `${names}: ${outcome.message}` }));
  });
}

/**
 * Reads a proxy's metrics through the API server. That often fails, as many control planes cannot reach a node's ports.
 */
async function readMetrics(client: KubeClient, { metadata, spec }: Pod, signal: AbortSignal): Promise<ProxyMetrics> {
  const [, port] = /--admin-port=(\d+)/.exec(spec?.containers[0]?.args?.join(' ') ?? '') ?? [];
  const path = `${pathOf(Pods, metadata)}:${port}/proxy/metrics`;
  try {
    const deadline = AbortSignal.any([signal, AbortSignal.timeout(METRICS_TIMEOUT_MS)]);
    const text = await (await client.connection.send({ method: 'GET', path, signal: deadline })).body.text();
    const [, up] = /^larder_proxy_cache_up (\d)/m.exec(text) ?? [];
    const [, skipped = 0] = /^larder_proxy_hosts_files_skipped (\d+)/m.exec(text) ?? [];
    return { reachesCache: up === undefined ? undefined : up === '1', skippedHostsFiles: Number(skipped) };
  } catch {
    return {};
  }
}

export function isDown({ status }: Node): boolean {
  return !!status?.conditions?.some((each) => each.type === 'Ready' && each.status === 'Unknown');
}

export function judgeNode(facts: NodeFacts, { config, release }: Pick<Installation, 'config' | 'release'>): Outcome {
  const { node, proxy } = facts;
  if (!proxy && isVirtual(node)) return ok('a virtual node, which pulls from upstream');
  if (isDown(node)) return warning({ reason: 'NodeDown', message: 'The node is down.', next: nodeDownStep('NAME') });
  if (!proxy && facts.refusal) {
    const next = facts.refusal.includes('PodSecurity')
      ? `Run \`kubectl label --overwrite namespace ${release.namespace} pod-security.kubernetes.io/enforce=privileged\`.`
      : "Have that policy or quota allow the proxy's pods.";
    return failed({ reason: 'ProxyRefused', message: `The proxy's pod was refused: ${facts.refusal}`, next });
  }
  if (!proxy) {
    const next = 'Check the chart values `proxy.tolerations`, `proxy.nodeSelector` and `proxy.affinity`.';
    return failed({ reason: 'NoHealthyProxy', message: 'No proxy runs there.', next });
  }
  if (!isReady(proxy)) {
    const next = `Run \`kubectl -n ${release.namespace} describe pod ${proxy.metadata.name}\`.`;
    return failed({ reason: 'NoHealthyProxy', message: `The proxy is not ready: ${holdUp(proxy)}`, next });
  }
  return checkPulls(facts, proxy, config.proxy);
}

/** Checks the path from a node's container runtime, through its ready proxy, to the cache. */
function checkPulls(facts: NodeFacts, proxy: Pod, { port, mode }: Installation['config']['proxy']): Outcome {
  const { node, reachesCache } = facts;
  const runtime = node.status?.nodeInfo?.containerRuntimeVersion.split(':')[0];
  if (mode === 'mirror' && runtime !== 'containerd') {
    const message = `Mirror mode sets up containerd, and the runtime is ${runtime}.`;
    return failed({ reason: 'RuntimeNotMirrored', message, next: 'Set the chart value `proxy.mode=rewrite`.' });
  }
  const last = lastPull(facts.pulls, proxy, port);
  const fault = last && failedPullCause(last, port, node, proxy);
  if (fault) return failed(fault);
  // Whether the proxy reaches the cache does not matter on a node whose runtime never asks it.
  const mirror = mode === 'mirror' ? checkMirror(facts, proxy) : undefined;
  if (mirror?.state === 'failed') return mirror;
  if (reachesCache === false) {
    const message = 'The proxy cannot reach the cache, and pulls from upstream.';
    const next = "Let the node reach port 7443 of the cache's Service and pods: see `networkPolicy.nodeCidrs`.";
    return failed({ reason: 'ProxyCutOff', message, next });
  }
  const risk = last ? undefined : knownRisk(runtime, facts, port);
  return mirror ?? risk ?? healthy(facts);
}

function healthy({ reachesCache }: ProxyMetrics): Outcome {
  return ok(reachesCache ? 'ready, and reaches the cache' : 'ready; not asked whether it reaches the cache');
}

function failedPullCause({ message = '' }: Event, port: number, node: Node, proxy: Pod): Cause | undefined {
  // containerd applies `_default` to the proxy's address too, and then names that address as `ns` in its requests.
  if (!message.includes(`ns=localhost%3A${port}`)) return runtimeCause(message, port, proxy);
  // Spegel listens on the node's own address. containerd goes on from there to the proxy, but quotes the first failure.
  const addresses = node.status?.addresses ?? [];
  if (addresses.some(({ address }) => message.includes(`http://${formatAddress(address, '')}`))) return undefined;
  return {
    reason: 'RuntimeMirrorsLoopback',
    message: "containerd sends pulls for the proxy to the mirror in the node's `_default` hosts file.",
    next: `Beside \`_default\`, add localhost:${port}/hosts.toml with the line server = "http://localhost:${port}".`,
  };
}

function checkMirror({ node, skippedHostsFiles }: NodeFacts, proxy: Pod): Outcome | undefined {
  const fault = mirrorFault(node, proxy);
  if (fault || !skippedHostsFiles) return fault;
  const { metadata } = proxy;
  return warning({
    reason: 'HostsFileSkipped',
    message: `The proxy could not register in ${skippedHostsFiles} of containerd's hosts files, whose registries bypass it.`,
    next: `\`kubectl -n ${metadata.namespace} logs ${metadata.name}\` names each file and the reason.`,
  });
}

/** The kubelet's latest Event about a pull through this proxy. Events from before the proxy was ready do not count. */
function lastPull(pulls: readonly Event[], { status }: Pod, port: number): Event | undefined {
  const since = status?.conditions?.find(({ type }) => type === 'Ready')?.lastTransitionTime ?? '';
  const through = new RegExp(`^(Successfully pulled|Failed to pull) image "localhost:${port}/`);
  return pulls
    .filter((event) => timeOf(event) >= since && through.test(event.message ?? ''))
    .sort((a, b) => timeOf(a).localeCompare(timeOf(b)))
    .at(-1);
}

/** Warns of a set-up that is known to fail, on a node where no pull has shown otherwise. */
function knownRisk(runtime: string | undefined, { proxy, plugin }: NodeFacts, port: number): Outcome | undefined {
  const suspect = runtime === 'cri-o' ? 'CRI-O' : plugin;
  if (suspect && !proxy?.spec?.hostNetwork)
    return warning(cause('LoopbackHostPort', `The proxy uses a loopback host port, which ${suspect} may not map.`));
  if (runtime !== 'cri-o') return undefined;
  const message = 'CRI-O needs the proxy listed as insecure, and no recent pull shows that it is.';
  return warning({ reason: 'RuntimeNeedsInsecureEntry', message, next: insecureEntry(port) });
}

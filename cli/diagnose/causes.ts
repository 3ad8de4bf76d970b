/** Turns what kubelets and the cache report into a cause and a next step. */
import type { CachedImage } from '../../crds/cachedimage.ts';
import { conditionOf } from '../../lib/kube/conditions.ts';
import type { Event, Pod } from '../../lib/kube/resources.ts';
import { fromProxyReference } from '../../lib/oci/cache-name.ts';
import { canonicalImage, tryParseReference } from '../../lib/oci/reference.ts';
import type { Installation } from './installation.ts';

export interface Cause {
  readonly reason: string;
  readonly message: string;
  readonly next?: string;
}

const DOCTOR = 'Run `larder doctor`.';
const SET_PROXY = 'HTTPS_PROXY and NO_PROXY in the chart values `controllers.env` and `proxy.env`';

const SAVE_BY_HAND =
  'Keep its pods running. Name another repository that has it in the chart value `mirrors`, or `larder import` a copy.';

const NEXT_STEPS: Readonly<Record<string, string>> = {
  NotFound: "Correct the image's name or tag, or push the image.",
  LoginRefused: 'Give the pod or its service account a pull secret that may read this repository.',
  Saving: 'Keep its pods running, and wait.',
  PartsMissing: SAVE_BY_HAND,
  NodeUnreadable: SAVE_BY_HAND,
  NoDigest: 'Export it on that node with `ctr -n k8s.io images export`, and `larder import` the file.',
  NoAccess: 'If they should run it, give them a pull secret that may read this repository.',
  Lost: '`larder import` a copy, or name another repository that has it in the chart value `mirrors`.',
  SingleCopy:
    'Before any drain or upgrade, save last copies with `larder export --cluster`, or give the cache a second node or `registry.persistence`.',
  PlatformNotStored: 'If this lasts, check that upstream has the image for that platform.',
  RunningDigestNotStored: "Keep its pods running, or restart them if the tag's present image will do.",
  MissingPullSecret: "Create that Secret in the pod's namespace.",
  RateLimited: 'Add a credential for this registry to the chart value `logins`, or a fallback registry to `mirrors`.',
  QuotaLow: 'Add a credential for this registry to the chart value `logins`.',
  UnknownAuthority: 'Put its CA in a Secret, and name that in the chart value `rootCertificateAuthorities`.',
  NodeDistrusts: "Add the registry's CA to the node's container runtime.",
  TLSFailure:
    "Repair the registry's certificate. One that speaks HTTP belongs in the chart value `insecureRegistries`.",
  Unreachable: `Check the registry and its name. If nodes reach it through an HTTP proxy, set ${SET_PROXY}.`,
  CacheCutOff: `If nodes go through an HTTP proxy, set ${SET_PROXY}. Otherwise let the cache's pod through the firewall.`,
  HttpProxyFails: `Check the proxy and its credential, or correct ${SET_PROXY}.`,
  Forbidden: 'Allow it in `upstreams.allow`, `upstreams.deny` or `upstreams.denyAddresses`.',
  TooLarge: 'Raise the chart value `cache.maxSize`.',
  OverCap: 'Raise the chart value `cache.maxSize`, or retain fewer images.',
  StoreFull: 'Enlarge the volume, or lower the chart value `cache.maxSize` and run `larder collect`.',
  StoreReadOnly: "Check the store's volume or bucket, and the right to write to it.",
  StoreUnavailable: "Read the log of the container `registry` in the cache's pod.",
  LoopbackHostPort: 'Set the chart value `proxy.hostNetwork=true`, which needs no port mapping.',
  ProxyUnreachable: "Look for a firewall rule on the node's loopback.",
  RuntimeUsesHttpProxy: "Add localhost to NO_PROXY in the container runtime's environment.",
  CacheUnreachable: DOCTOR,
  NoHealthyProxy: DOCTOR,
  WebhookDown: DOCTOR,
  NoCachedImage: `If this lasts, the operator is not at work. ${DOCTOR}`,
  PullSecret: 'Install with the chart value `secretAccess=true`, and make the pod again.',
  NodeIdentity: 'Add a cloud credential for this registry to the chart value `logins`, with a `namespaceSelector`.',
  AdmissionPolicy:
    "Let the policy allow the cache's name for that registry, or set the chart value `proxy.mode=mirror`.",
  RecreateLoop: 'The chart value `proxy.mode=mirror` caches such pods without changing their images.',
};

export function cause(reason: string, message: string): Cause {
  return { reason, message, next: Object.hasOwn(NEXT_STEPS, reason) ? NEXT_STEPS[reason] : undefined };
}

/** The HTTP proxy of a component's pods: its address, or an empty string when it comes from a Secret. */
export function httpProxyOf(pods: readonly Pod[]): string | undefined {
  const variable = pods[0]?.spec?.containers[0]?.env?.find(({ name }) => /^https_proxy$/i.test(name));
  return variable?.valueFrom ? '' : variable?.value || undefined;
}

/** Tells apart the set-up faults that the cache reports under one reason. */
export function upstreamCause({ reason, message }: Cause, installation?: Installation): Cause {
  if (reason === 'TLSFailure' && /self.signed|unable to (get|verify)/i.test(message))
    return cause('UnknownAuthority', `Larder does not trust the registry's CA. ${message}`);
  const address = httpProxyOf(installation?.pods.cache ?? []) ?? '';
  const proxy = URL.parse(address.includes('://') ? address : `http://${address}`);
  if (reason === 'Unreachable' && (/proxy response/i.test(message) || (proxy && message.includes(proxy.hostname))))
    return cause('HttpProxyFails', `The cache's HTTP proxy does not let it through. ${message}`);
  return cause(reason, message);
}

/** Why an image is not in the store, or undefined if it is. `pulls` are the kubelets' Events. */
export function notStored(
  image: CachedImage | undefined,
  pulls: readonly Event[],
  installation?: Installation,
): Cause | undefined {
  const { isCached, conditions, lastSuccessfulPull } = image?.status ?? {};
  if (isCached) return undefined;
  const ready = conditionOf(conditions, 'Ready');
  if (!image || !ready) return cause('NoCachedImage', 'The operator has yet to take it up.');
  const found = upstreamCause(ready, installation);
  const salvaged = conditionOf(conditions, 'Salvaged');
  // A node's pull shows that the registry is up only if the image was never stored, and so cannot have come from the
  // store.
  if (found.reason === 'Unreachable' && !lastSuccessfulPull && wasPulled(image, pulls, installation))
    return cause('CacheCutOff', `A node pulled this image, but the cache cannot reach its registry. ${ready.message}`);
  if (salvaged) return onNodesAlone(found, salvaged);
  return lastSuccessfulPull ? onceStored(found, lastSuccessfulPull) : found;
}

/** Whether a node has pulled an image since Larder has known of it. */
function wasPulled({ metadata, status }: CachedImage, pulls: readonly Event[], installation?: Installation): boolean {
  const proxy = `localhost:${installation?.config.proxy.port}`;
  return pulls.some(
    (event) => timeOf(event) >= (metadata.creationTimestamp ?? '') && pulledImage(event, proxy) === status?.image,
  );
}

/** Explains an image that the store has lost. Its name was right, since it was stored under it. */
function onceStored(upstream: Cause, storedAt: string): Cause {
  if (upstream.reason === 'NotFound')
    return cause('Lost', `It was stored on ${storedAt.slice(0, 10)}, and neither the store nor upstream has it now.`);
  if (upstream.reason !== 'LoginRefused') return upstream;
  return { ...upstream, next: `${upstream.next} If the repository has been deleted, ${NEXT_STEPS.Lost}` };
}

/** Explains an image that pods run and upstream does not give. Only a NotFound shows that it is gone for the nodes too. */
function onNodesAlone(upstream: Cause, { reason, message }: Cause): Cause {
  const own = cause(reason, `${message} Upstream: ${upstream.message}`);
  if (upstream.reason === 'NotFound' || !upstream.next) return own;
  const step = upstream.reason === 'LoginRefused' ? `${upstream.next} Or: ${NEXT_STEPS.NodeIdentity}` : upstream.next;
  return { ...own, next: `If the registry still has it: ${step}${own.next ? ` If not: ${own.next}` : ''}` };
}

/** Whether a pod that kept its name for the node's credential depends on an image that Larder takes from nodes. */
export function awaitsSalvage(image: CachedImage | undefined, skip: { readonly reason: string } | undefined): boolean {
  return skip?.reason === 'NodeIdentity' && !!conditionOf(image?.status?.conditions, 'Salvaged');
}

/** Why a namespace's pods could not pull a stored image with upstream gone, or undefined if they could. */
export function riskIn(image: CachedImage | undefined, namespace: string): Cause | undefined {
  const risk = image?.status?.atRiskIn?.find(({ namespaces }) => namespaces.includes(namespace));
  return risk && cause(risk.reason, risk.message);
}

function pulledImage({ message = '' }: Event, proxy: string): string | undefined {
  const [, text = ''] = /^Successfully pulled image "([^"]+)"/.exec(message) ?? [];
  const reference = fromProxyReference(text, proxy) ?? tryParseReference(text);
  return reference && canonicalImage(reference);
}

export function timeOf({ lastTimestamp, eventTime, metadata }: Event): string {
  return lastTimestamp ?? eventTime ?? metadata.creationTimestamp ?? '';
}

export function insecureEntry(port: number): string {
  const entry = `[[registry]] with location = "localhost:${port}" and insecure = true`;
  return `On each such node, add ${entry} to a file in /etc/containers/registries.conf.d, and reload CRI-O.`;
}

/** Recognises a kubelet's message about a pull that never reached the proxy. `proxy` is that node's, if it is ready. */
export function runtimeCause(message: string, port: number, proxy: Pod | undefined): Cause | undefined {
  if (!message.includes(`localhost:${port}`)) return undefined;
  if (message.includes('proxyconnect'))
    return cause('RuntimeUsesHttpProxy', 'The container runtime sends its pulls for localhost to an HTTP proxy.');
  if (message.includes('server gave HTTP response to HTTPS client')) {
    const reason = 'RuntimeNeedsInsecureEntry';
    return {
      reason,
      message: "The container runtime insists on HTTPS with Larder's proxy.",
      next: insecureEntry(port),
    };
  }
  if (!new RegExp(`dial tcp (127\\.0\\.0\\.1|\\[::1\\]):${port}:`).test(message)) return undefined;
  if (!proxy) return cause('NoHealthyProxy', 'The node had no ready proxy.');
  if (proxy.spec?.hostNetwork)
    return cause('ProxyUnreachable', `The proxy is ready, but the container runtime cannot connect to port ${port}.`);
  return cause('LoopbackHostPort', 'The proxy is ready, but the network plugin does not map its loopback host port.');
}

/** The cause for each status in a kubelet's message. Runtimes quote the registry's response last. */
const KUBELET_REASONS: readonly [RegExp, string][] = [
  [/signed by unknown authority/, 'NodeDistrusts'],
  [/x509:|tls:|HTTP response to HTTPS client/, 'TLSFailure'],
  [/\b429 |toomanyrequests/i, 'RateLimited'],
  [/\b40[13] |unauthorized|authorization failed|access denied|auth credentials/i, 'LoginRefused'],
  [/: not found|manifest unknown|\b404 /, 'NotFound'],
  [/dial tcp|no such host|i\/o timeout|deadline exceeded|\b50[234] /, 'Unreachable'],
];

export function pullCause(message: string): Cause {
  return cause(KUBELET_REASONS.find(([pattern]) => pattern.test(message))?.[1] ?? 'PullFailed', message);
}

import { compileRegexp, type Regexp } from '../go/regexp.ts';
import { fromProxyReference, toProxyReference } from '../oci/cache-name.ts';
import { isAllowed, matchesName } from '../oci/name-pattern.ts';
import { canonicalImage, InvalidReferenceError, parseReference, type Reference } from '../oci/reference.ts';
import { type LabelSelector, matchesSelector } from './label-selector.ts';
import { CACHING_LABEL, IGNORE_CONTAINERS_ANNOTATION, KUIK_CACHING_LABEL, MIRROR_POD_ANNOTATION } from './markers.ts';
import { type Labels, type Pod, type PodImage, podImages } from './pod.ts';
import { sourceSecretNames } from './pull-secret.ts';
import { type RuleSettings, Rules } from './rules.ts';
import { type Skip, skip } from './skip.ts';

/** The parts of the configuration file that the policy reads. */
export interface PolicySettings {
  readonly webhook: {
    readonly ignoredNamespaces: readonly string[];
    readonly objectSelector: LabelSelector;
    readonly ignoredImages: readonly string[];
    readonly acceptedImages: readonly string[];
    readonly ignorePullPolicyAlways: boolean;
    readonly cacheSystemPods: boolean;
  };
  readonly rewrite: RuleSettings;
  readonly upstreams: {
    readonly allow: readonly string[];
    readonly deny: readonly string[];
    readonly logins: readonly { readonly match: string; readonly namespaceSelector?: LabelSelector }[];
  };
  readonly proxy: { readonly port: number; readonly mode: string; readonly mirrorRegistries: readonly string[] };
  readonly operator: { readonly secretAccess: boolean };
}

export type Verdict = { readonly reference: Reference } | Skip;

export interface KeptImage extends PodImage {
  /** The image upstream. */
  readonly reference: Reference;
}

const SYSTEM_PRIORITIES = new Set(['system-node-critical', 'system-cluster-critical']);
const PRIVATE_ECR = /^\d{12}\.dkr[.-]ecr(?:-fips)?\./;
const LOOPBACK = /^(?:(?:.+\.)?localhost|127(?:\.\d+){3}|0\.0\.0\.0|\[::1?\])(?::\d+)?$/;

/** Says which images are cached, and why the others are not. It is pure, so the webhook and the operator agree. */
export class CachingPolicy {
  /** `localhost:7439`. */
  readonly proxy: string;
  readonly rules: Rules;
  readonly #settings: PolicySettings;
  readonly #ignoredNamespaces: ReadonlySet<string>;
  readonly #ignored: Regexp[];
  readonly #accepted: Regexp[];

  /** A webhook that stands in for another tool has no namespace of its own, and spares none that it is called for. */
  constructor(settings: PolicySettings, ownNamespace?: string) {
    const reserved = ownNamespace === undefined ? [] : ['kube-system', ownNamespace];
    this.proxy = `localhost:${settings.proxy.port}`;
    this.rules = new Rules(settings.rewrite);
    this.#settings = settings;
    this.#ignoredNamespaces = new Set([...reserved, ...settings.webhook.ignoredNamespaces]);
    this.#ignored = settings.webhook.ignoredImages.map(compileRegexp);
    this.#accepted = settings.webhook.acceptedImages.map(compileRegexp);
  }

  /** Why a pod is beyond Larder's reach: neither rules nor caching apply to it. */
  exclusion({ metadata = {} }: Pod): Skip | undefined {
    const { namespace = '', annotations = {}, labels } = metadata;
    const { objectSelector } = this.#settings.webhook;
    if (MIRROR_POD_ANNOTATION in annotations) return skip('MirrorPod', 'the kubelet runs this pod from a file');
    if (this.#ignoredNamespaces.has(namespace)) {
      return skip('IgnoredNamespace', `the namespace ${namespace} is left alone`);
    }
    if (!matchesSelector(objectSelector, labels)) return skip('NotSelected', 'the pod does not match objectSelector');
    return undefined;
  }

  /** Judges an image that names its upstream, after the rules. `pod.metadata.namespace` must be set. */
  judge(pod: Pod, image: PodImage, namespaceLabels: Labels = {}): Verdict {
    const verdict =
      this.exclusion(pod) ??
      optOut(pod, image, namespaceLabels) ??
      windowsPod(pod) ??
      this.#unsafeToRewrite(pod) ??
      this.#unfitPullPolicy(image) ??
      this.#judgeName(image.image);
    if ('reason' in verdict || !this.#needsNodeIdentity(pod, verdict.reference, namespaceLabels)) return verdict;
    return skip(
      'NodeIdentity',
      "only the node's own identity can pull it: no pull secret or shared credential applies",
    );
  }

  /** Whether pods of a namespace may pull an image with a cluster-wide credential. */
  sharesCredential(reference: Reference, namespaceLabels: Labels): boolean {
    const { operator, upstreams } = this.#settings;
    return (
      operator.secretAccess &&
      upstreams.logins.some(
        ({ match, namespaceSelector }) =>
          namespaceSelector && matchesName(match, reference) && matchesSelector(namespaceSelector, namespaceLabels),
      )
    );
  }

  /** What to keep for a pod that exists: images that point at the proxy, and those that would if it were made now. */
  imagesToKeep(pod: Pod, namespaceLabels?: Labels): KeptImage[] {
    return podImages(pod).flatMap((image) => this.#keep(pod, image, namespaceLabels));
  }

  /** What to keep for a pod that has yet to pass the rules, such as one from `podOfWorkload`. */
  templateImagesToKeep(pod: Pod, namespaceLabels?: Labels): KeptImage[] {
    return podImages(pod).flatMap((image) =>
      this.#keep(pod, { ...image, image: this.rules.tryApply(image.image).image }, namespaceLabels),
    );
  }

  #keep(pod: Pod, image: PodImage, namespaceLabels?: Labels): KeptImage[] {
    const rewritten = fromProxyReference(image.image, this.proxy);
    const verdict = rewritten ? { reference: rewritten } : this.judge(pod, image, namespaceLabels);
    if ('reason' in verdict || this.#forbidden(verdict.reference)) return [];
    return [{ ...image, reference: verdict.reference }];
  }

  /** Dangers that come from a changed name. Mirror mode has none of them. */
  #unsafeToRewrite({ metadata = {}, spec = {} }: Pod): Skip | undefined {
    const { proxy, operator, webhook } = this.#settings;
    if (proxy.mode === 'mirror') return undefined;
    if (!operator.secretAccess && spec.imagePullSecrets?.length) {
      return skip('PullSecret', 'the pod has pull secrets, and Larder is installed without access to Secrets');
    }
    if (metadata.labels?.[CACHING_LABEL] === 'always') return undefined;
    if (metadata.labels?.['cnpg.io/podRole'] === 'instance') {
      return skip('RecreateLoop', 'CloudNativePG replaces a pod whose image differs from its spec');
    }
    return webhook.cacheSystemPods ? undefined : systemPod({ metadata, spec });
  }

  /** ECR serves nobody without a credential, and the kubelet's credential providers do not know rewritten names. */
  #needsNodeIdentity(pod: Pod, reference: Reference, namespaceLabels: Labels): boolean {
    if (this.#settings.proxy.mode === 'mirror' || !PRIVATE_ECR.test(reference.registry)) return false;
    return sourceSecretNames(pod).length === 0 && !this.sharesCredential(reference, namespaceLabels);
  }

  #unfitPullPolicy({ pullPolicy, image }: PodImage): Skip | undefined {
    if (pullPolicy === 'Never') return skip('PullPolicy', 'the pull policy is Never');
    // A template may leave the policy out. The API server then chooses Always for `latest`, written or implied.
    const always = pullPolicy ? pullPolicy === 'Always' : /:latest(?:@|$)|(?:^|\/)[^:/]+$/.test(image);
    if (always && this.#settings.webhook.ignorePullPolicyAlways) {
      return skip('PullPolicy', 'the pull policy is Always, and ignorePullPolicyAlways is set');
    }
    return undefined;
  }

  #judgeName(text: string): Verdict {
    try {
      const reference = parseReference(text);
      const refusal = this.#forbidden(reference) ?? this.#unmirrored(reference) ?? this.#filtered(text, reference);
      if (refusal) return refusal;
      toProxyReference(reference, this.proxy);
      return { reference };
    } catch (error) {
      if (error instanceof InvalidReferenceError) return skip('InvalidReference', error.message);
      throw error;
    }
  }

  #forbidden(reference: Reference): Skip | undefined {
    if (LOOPBACK.test(reference.registry)) return skip('LocalRegistry', `${reference.registry} is the node itself`);
    if (isAllowed(this.#settings.upstreams, reference)) return undefined;
    return skip('RegistryDenied', 'upstreams.allow or upstreams.deny keeps the cache from this image');
  }

  #unmirrored({ registry }: Reference): Skip | undefined {
    const { mode, mirrorRegistries } = this.#settings.proxy;
    if (mode !== 'mirror' || mirrorRegistries.length === 0 || mirrorRegistries.includes(registry)) return undefined;
    return skip('RegistryNotMirrored', `proxy.mirrorRegistries lacks ${registry}`);
  }

  /** Patterns see the image as written, as kuik's do, and in full, so that `^docker\.io/` takes `nginx` too. */
  #filtered(text: string, reference: Reference): Skip | undefined {
    const matches = (pattern: Regexp): boolean => pattern.test(text) || pattern.test(canonicalImage(reference));
    const ignoring = this.#ignored.find(matches);
    if (ignoring) return skip('IgnoredImage', `it matches ${ignoring.pattern} in ignoredImages`);
    if (this.#accepted.length > 0 && !this.#accepted.some(matches)) {
      return skip('IgnoredImage', 'it matches nothing in acceptedImages');
    }
    return undefined;
  }
}

function optOut({ metadata = {} }: Pod, { name, key }: PodImage, namespaceLabels: Labels): Skip | undefined {
  for (const label of [CACHING_LABEL, KUIK_CACHING_LABEL]) {
    if (metadata.labels?.[label] === 'ignore') return skip('OptedOut', `the pod has the label ${label}=ignore`);
    if (namespaceLabels[label] === 'ignore') return skip('OptedOut', `the namespace has the label ${label}=ignore`);
  }
  const listed = (metadata.annotations?.[IGNORE_CONTAINERS_ANNOTATION] ?? '').split(',').map((item) => item.trim());
  if (listed.includes(name) || listed.includes(key)) {
    return skip('OptedOut', `the annotation ${IGNORE_CONTAINERS_ANNOTATION} names it`);
  }
  return undefined;
}

function windowsPod({ spec }: Pod): Skip | undefined {
  const os = spec?.os?.name ?? spec?.nodeSelector?.['kubernetes.io/os'];
  return os === 'windows' ? skip('Windows', 'the proxy does not run on Windows nodes') : undefined;
}

/** The network, DNS and storage drivers of a node, which the proxy or the cache may be waiting for. */
function systemPod({ metadata = {}, spec = {} }: Pod): Skip | undefined {
  if (SYSTEM_PRIORITIES.has(spec.priorityClassName ?? '')) {
    return skip('SystemPod', `a node may need a ${spec.priorityClassName} pod before its proxy can start`);
  }
  if (spec.hostNetwork && metadata.ownerReferences?.some(({ kind }) => kind === 'DaemonSet')) {
    return skip('SystemPod', "a node may need a DaemonSet on the host's network before its proxy can start");
  }
  return undefined;
}

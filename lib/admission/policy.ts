import { compileRegexp, type Regexp } from '../go/regexp.ts';
import { fromProxyReference, toProxyReference } from '../oci/cache-name.ts';
import { isAllowed, matchesName } from '../oci/name-pattern.ts';
import {
  canonicalImage,
  formatReference,
  formatRepository,
  InvalidReferenceError,
  parseReference,
  type Reference,
  tagOrDigestOf,
  tryParseReference,
} from '../oci/reference.ts';
import { type Labels, type Pod, type PodImage, podImages } from '../rewrite/pod.ts';
import { type RuleSettings, Rules } from '../rewrite/rules.ts';
import { type LabelSelector, matchesSelector } from './label-selector.ts';
import { MIRROR_POD_ANNOTATION, ORIGINAL_IMAGES_ANNOTATION, readByImage } from './markers.ts';
import {
  ignoredNamespace,
  insistsOnCaching,
  isPlaceholder,
  optOut,
  recreatingOwner,
  systemPod,
  windowsPod,
} from './pod-checks.ts';
import { type Skip, skip } from './skip.ts';

/** The parts of the configuration file that the policy reads. */
export interface PolicySettings {
  readonly webhook: {
    readonly caching: boolean;
    readonly ignoredNamespaces: readonly string[];
    readonly objectSelector: LabelSelector;
    readonly ignoredImages: readonly string[];
    readonly acceptedImages: readonly string[];
    readonly streamedImages: readonly string[];
    readonly ignorePullPolicyAlways: boolean;
    readonly cacheSystemPods: boolean;
  };
  readonly rewrite: RuleSettings;
  readonly upstreams: {
    readonly allow: readonly string[];
    readonly deny: readonly string[];
    readonly logins: readonly { readonly match: string; readonly namespaceSelector?: LabelSelector }[];
  };
  readonly proxy: {
    readonly port: number;
    readonly formerPorts: readonly number[];
    readonly mode: string;
    readonly mirrorRegistries: readonly string[];
  };
  readonly operator: { readonly secretAccess: boolean; readonly rescueFromCache: boolean };
}

export type CacheDecision = { readonly reference: Reference } | Skip;

export interface KeptImage extends PodImage {
  /** The image upstream. */
  readonly reference: Reference;
}

const LOOPBACK =
  /^(?:(?:.+\.)?localhost|127(?:\.\d+){3}|0\.0\.0\.0|\[(?:[0:]+1?|[0:]+ffff:7f[0-9a-f]{2}:[0-9a-f]+)\])(?::\d+)?$/;

/** Says which images are cached, and why the others are not. It is pure, so the webhook and the operator agree. */
export class CachingPolicy {
  /** The proxy's host and port in image names, such as `localhost:7439`. */
  readonly proxy: string;
  /** That, and then the same for each port that the proxy had before. */
  readonly proxies: readonly string[];
  readonly rules: Rules;
  readonly #settings: PolicySettings;
  readonly #ignoredNamespaces: readonly string[];
  readonly #systemNamespaces: readonly string[];
  readonly #ignored: Regexp[];
  readonly #accepted: Regexp[];

  /** Without `ownNamespace`, as under `larder as`, kube-system is treated like any other namespace. */
  constructor(settings: PolicySettings, ownNamespace?: string) {
    this.proxy = `localhost:${settings.proxy.port}`;
    this.proxies = [this.proxy, ...settings.proxy.formerPorts.map((port) => `localhost:${port}`)];
    this.rules = new Rules(settings.rewrite);
    this.#settings = settings;
    this.#ignoredNamespaces = settings.webhook.ignoredNamespaces.concat(ownNamespace ?? []);
    this.#systemNamespaces = ownNamespace === undefined ? [] : ['kube-system'];
    this.#ignored = settings.webhook.ignoredImages.map(compileRegexp);
    this.#accepted = settings.webhook.acceptedImages.map(compileRegexp);
  }

  /** Returns the upstream name of an image that names the proxy, by any spelling of the loopback. Any other stays as it is. */
  withoutProxy(image: string): string {
    const [, host = '', port, path] = /^([^/]+):(\d+)\/(.*)$/.exec(image) ?? [];
    const isProxy =
      this.#settings.webhook.caching &&
      this.proxies.includes(`localhost:${Number(port)}`) &&
      LOOPBACK.test(host.toLowerCase());
    const reference = isProxy ? fromProxyReference(`${this.proxy}/${path}`, this.proxy) : undefined;
    return reference ? this.withoutProxy(formatReference(reference)) : image;
  }

  /**
   * The proxy's names, and those with another port that Larder once gave to this pod. `helm template` and `helm rollback`
   * cannot tell the proxy of a former port, so there the pod's annotation tells it from a registry on the node.
   */
  proxiesOf(pod: Pod): readonly string[] {
    const given = podImages(pod).flatMap(({ key, image }) => {
      const proxy = /^localhost:\d+(?=\/)/.exec(image)?.[0];
      const reference = proxy && !this.proxies.includes(proxy) && fromProxyReference(image, proxy);
      const written = reference && readByImage(pod, ORIGINAL_IMAGES_ANNOTATION).get(key);
      if (!written) return [];
      const names = [written, this.rules.tryApply(written).image].flatMap((name) => tryParseReference(name) ?? []);
      return names.map(formatRepository).includes(formatRepository(reference)) ? proxy : [];
    });
    return [...this.proxies, ...given];
  }

  /** Why the webhook applies neither rules nor caching to a pod. */
  exclusion(pod: Pod): Skip | undefined {
    return this.#outOfScope(pod) ?? ignoredNamespace(pod, this.#systemNamespaces);
  }

  /** Decides whether the webhook may rewrite an image, as it is after the rules. `pod.metadata.namespace` must be set. */
  judge(pod: Pod, image: PodImage, namespaceLabels: Labels = {}): CacheDecision {
    return (
      this.exclusion(pod) ??
      optOut(pod, image, namespaceLabels) ??
      windowsPod(pod) ??
      this.#unsafeToRewrite(pod) ??
      this.#unlessStreamed(pod, this.#judgeImage(image))
    );
  }

  /** Whether nodes stream an image, which they can do only under its own name. */
  isStreamed(reference: Reference): boolean {
    return this.#settings.webhook.streamedImages.some((pattern) => matchesName(pattern, reference));
  }

  /**
   * Decides whether an image may get the cache's name after its pull has failed. Such a pod has nothing left to lose,
   * so this also allows system pods and kube-system. Opt-outs hold, as does an owner that would undo the change.
   */
  judgeRescue(pod: Pod, image: PodImage, namespaceLabels: Labels = {}): CacheDecision {
    if (!this.#settings.operator.rescueFromCache) return skip('OptedOut', 'operator.rescueFromCache is off');
    return (
      this.#outOfScope(pod) ??
      optOut(pod, image, namespaceLabels) ??
      windowsPod(pod) ??
      this.#needsOwnName(pod) ??
      this.#judgeImage(image)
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

  /**
   * Returns the images to store for a pod: those that point at the proxy, and those that a rewrite or a rescue could
   * point at it.
   */
  imagesToKeep(pod: Pod, namespaceLabels?: Labels): KeptImage[] {
    return podImages(pod).flatMap((image) => this.#keep(pod, image, namespaceLabels));
  }

  /** Works like `imagesToKeep` for a pod to which the rules have not been applied yet, such as one from `podOfWorkload`. */
  templateImagesToKeep(pod: Pod, namespaceLabels?: Labels): KeptImage[] {
    if (this.exclusion(pod)) return this.imagesToKeep(pod, namespaceLabels);
    return podImages(pod).flatMap((place) => {
      const image = isPlaceholder(place.image) ? place.image : this.rules.tryApply(place.image).image;
      return this.#keep(pod, { ...place, image }, namespaceLabels);
    });
  }

  #keep(pod: Pod, image: PodImage, namespaceLabels?: Labels): KeptImage[] {
    const rewritten = fromProxyReference(image.image, ...this.proxiesOf(pod));
    let decision = rewritten ? { reference: rewritten } : this.judge(pod, image, namespaceLabels);
    if ('reason' in decision) decision = this.judgeRescue(pod, image, namespaceLabels);
    if ('reason' in decision || this.#forbidden(decision.reference)) return [];
    return [{ ...image, reference: decision.reference }];
  }

  /** Why Larder never changes a pod, at admission or later. */
  #outOfScope(pod: Pod): Skip | undefined {
    const { annotations = {}, labels } = pod.metadata ?? {};
    if (MIRROR_POD_ANNOTATION in annotations) return skip('MirrorPod', 'the kubelet runs this pod from a file');
    const selected = matchesSelector(this.#settings.webhook.objectSelector, labels);
    return (
      ignoredNamespace(pod, this.#ignoredNamespaces) ??
      (selected ? undefined : skip('NotSelected', 'the pod does not match objectSelector'))
    );
  }

  /** Returns why changing the pod's image names would be unsafe. Mirror mode changes no name, so it is always safe. */
  #unsafeToRewrite(pod: Pod): Skip | undefined {
    const { proxy, webhook } = this.#settings;
    if (proxy.mode === 'mirror') return undefined;
    return this.#needsOwnName(pod) ?? (webhook.cacheSystemPods || insistsOnCaching(pod) ? undefined : systemPod(pod));
  }

  #unlessStreamed(pod: Pod, decision: CacheDecision): CacheDecision {
    const renames = this.#settings.proxy.mode !== 'mirror' && !insistsOnCaching(pod);
    if ('reason' in decision || !renames || !this.isStreamed(decision.reference)) return decision;
    return skip('Streamed', 'nodes stream this image, and can do so only under its own name');
  }

  #needsOwnName(pod: Pod): Skip | undefined {
    if (!this.#settings.operator.secretAccess && pod.spec?.imagePullSecrets?.length) {
      return skip('PullSecret', 'the pod has pull secrets, and Larder is installed without access to Secrets');
    }
    return recreatingOwner(pod);
  }

  #judgeImage(place: PodImage): CacheDecision {
    if (isPlaceholder(place.image)) return skip('Placeholder', 'another webhook is meant to fill in this image');
    return this.#unfitPullPolicy(place) ?? this.#judgeName(place.image);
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

  #judgeName(text: string): CacheDecision {
    try {
      const reference = parseReference(text);
      const skipped = this.#forbidden(reference) ?? this.#unmirrored(reference) ?? this.#filtered(text, reference);
      if (skipped) return skipped;
      toProxyReference(reference, this.proxy);
      return { reference };
    } catch (error) {
      if (error instanceof InvalidReferenceError) return skip('InvalidReference', error.message);
      throw error;
    }
  }

  #forbidden(reference: Reference): Skip | undefined {
    if (LOOPBACK.test(reference.registry)) return skip('LocalRegistry', `${reference.registry} is the node itself`);
    if (isAllowed(this.#settings.upstreams, reference, tagOrDigestOf(reference))) return undefined;
    return skip('RegistryDenied', 'upstreams.allow or upstreams.deny keeps the cache from this image');
  }

  #unmirrored({ registry }: Reference): Skip | undefined {
    const { mode, mirrorRegistries } = this.#settings.proxy;
    if (mode !== 'mirror' || mirrorRegistries.length === 0 || mirrorRegistries.includes(registry)) return undefined;
    return skip('RegistryNotMirrored', `proxy.mirrorRegistries lacks ${registry}`);
  }

  /**
   * Applies the include and exclude patterns. They are tried on the image as written, as in kuik, and on its full name,
   * so that `^docker\.io/` matches `nginx`.
   */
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

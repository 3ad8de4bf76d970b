import { PREVIOUS_REVISION } from '../../crds/cachedimage.ts';
import { CachingPolicy } from '../../lib/admission/policy.ts';
import { pullSecretNames } from '../../lib/admission/pull-secret.ts';
import { Indexer } from '../../lib/kube/indexer.ts';
import type { Informer } from '../../lib/kube/informer.ts';
import { type KubeObject, keyOf, type Resource } from '../../lib/kube/objects.ts';
import { Namespaces } from '../../lib/kube/resources.ts';
import { fromProxyReference } from '../../lib/oci/cache-name.ts';
import { isDigest } from '../../lib/oci/digest.ts';
import { canonicalImage, formatRepository, tryParseReference, withTagOrDigest } from '../../lib/oci/reference.ts';
import type { Labels } from '../../lib/rewrite/pod.ts';
import type { Environment, Watch } from '../runtime/environment.ts';
import { type CachedImageStore, imageOf, repositoryOf } from './custom-resources.ts';
import { trimWorkload, WORKLOAD_KINDS, type Workload } from './workloads.ts';

interface Dependencies extends Pick<Environment, 'client' | 'config' | 'log' | 'namespace'> {
  readonly watch: Watch;
  readonly cachedImages: CachedImageStore;
}

const NONE: readonly string[] = [];

type Workloads = Informer<KubeObject, Workload, 'namespace' | 'owner'>;

/** A pod or workload that names images which Larder keeps. Images are in the form of `canonicalImage`. */
export interface ImageConsumer {
  readonly namespace: string;
  readonly images: readonly string[];
  /** The names in its arguments and variables that may be images. Those that have a CachedImage are in `images` too. */
  readonly embedded?: readonly string[];
  /** The digests that its containers run, even if their tags have moved since. */
  readonly running: readonly string[];
  /** Those of `running` that the runtime reports under another repository, which may be the only one to have them. */
  readonly aliased?: readonly string[];
  /** The platforms that it selects, if it names any. */
  readonly platforms?: readonly string[];
  /** It is a workload's previous revision, which would make a pod only after `kubectl rollout undo`. */
  readonly previous?: boolean;
  readonly pullSecrets: readonly string[];
  readonly serviceAccount: string | undefined;
}

export interface NamespaceFacts {
  readonly uid: string | undefined;
  readonly labels: Labels;
  readonly terminating: boolean;
}

/** Indexes which pods and workloads use which images, by `Kind/namespace/name`, and follows changes to the settings. */
export class Usage extends Indexer<ImageConsumer, 'image' | 'embedded' | 'running' | 'pullSecret'> {
  readonly namespaces: Indexer<NamespaceFacts>;
  /** Every pod by `namespace/name`, including those that use no cached image. */
  readonly pods: Indexer<Workload>;
  /** By workload, the images of the revisions before its previous one. They are not in use. */
  readonly olderRevisions = new Indexer<readonly string[], 'image'>({ image: (images) => images });
  readonly #deps: Dependencies;
  readonly #watches: Workloads[];
  #policy: CachingPolicy;

  constructor(deps: Dependencies) {
    super({
      image: (consumer) => consumer.images,
      embedded: (consumer) => consumer.embedded ?? NONE,
      running: (consumer) => consumer.running,
      pullSecret: ({ namespace, pullSecrets }) => pullSecrets.map((name) => keyOf({ namespace, name })),
    });
    this.#deps = deps;
    this.#policy = new CachingPolicy(deps.config.current, deps.namespace);
    this.namespaces = deps.watch(Namespaces, {
      metadataOnly: true,
      transform: ({ metadata }) => ({
        uid: metadata.uid,
        labels: metadata.labels ?? {},
        terminating: !!metadata.deletionTimestamp,
      }),
    });
    this.#watches = WORKLOAD_KINDS.map((resource) => this.#follow(resource));
    this.pods = this.#watches[0] ?? new Indexer();

    this.namespaces.subscribe((namespace) => this.#reevaluate((watch) => watch.keysBy('namespace', namespace)));
    deps.cachedImages.subscribe((_name, now, before) => {
      if (imageOf(now) === imageOf(before)) return;
      const keys = [now, before].flatMap((object) => [...this.keysBy('embedded', imageOf(object) ?? '')]);
      this.#reevaluate((_watch, kind) =>
        keys.filter((key) => key.startsWith(`${kind}/`)).map((key) => key.slice(kind.length + 1)),
      );
    });
    deps.config.onChange((config) => {
      try {
        this.#policy = new CachingPolicy(config, deps.namespace);
        this.#reevaluate((watch) => watch.keys());
      } catch (error) {
        deps.log.error({ err: error }, 'keeping the last good rewrite rules');
      }
    });
  }

  get policy(): CachingPolicy {
    return this.#policy;
  }

  /** The proxy's address, such as `localhost:7439`. */
  get proxy(): string {
    return this.#policy.proxy;
  }

  isUsed(image: string): boolean {
    return this.keysBy('image', image).size > 0;
  }

  /** Calls `listener` for each image whose consumers have changed. */
  onImage(listener: (image: string) => void): void {
    this.subscribe((_key, now, before) => {
      for (const image of new Set([...(now?.images ?? NONE), ...(before?.images ?? NONE)])) listener(image);
    });
  }

  /** The images of the pods and workloads that have changed too lately for the informers to have seen it. */
  async unseenImages(signal: AbortSignal): Promise<Set<string>> {
    const workloads = (await Promise.all(this.#watches.map((watch) => watch.unseen(signal)))).flat();
    return new Set(workloads.flatMap((workload) => this.#consumerOf(workload)?.images ?? NONE));
  }

  #follow(resource: Resource): Workloads {
    const watch: Workloads = this.#deps.watch(resource, {
      transform: (object) => trimWorkload(resource, object),
      indexes: {
        namespace: ({ metadata }) => [metadata.namespace],
        owner: ({ revision }) => (revision ? [revision.owner] : NONE),
      },
    });
    watch.subscribe((key, _now, before) => this.#evaluate(watch, key, before));
    return watch;
  }

  #reevaluate(keysOf: (watch: Workloads, kind: string) => Iterable<string>): void {
    for (const watch of this.#watches) for (const key of keysOf(watch, watch.resource.kind)) this.#evaluate(watch, key);
  }

  #evaluate(watch: Workloads, key: string, before?: Workload): void {
    const workload = watch.get(key);
    this.set(`${watch.resource.kind}/${key}`, workload?.revision ? undefined : this.#consumerOf(workload));
    for (const owner of new Set([workload?.revision?.owner, before?.revision?.owner]))
      if (owner) this.#evaluateHistory(owner, watch.by('owner', owner));
  }

  /** The newest revision stands in for the template of an owner that is not watched, such as an Argo Rollout. */
  #evaluateHistory(owner: string, revisions: Workload[]): void {
    const [newest, previous, ...older] = revisions
      .sort((a, b) => (b.revision?.number ?? 0) - (a.revision?.number ?? 0))
      .map((revision) => this.#consumerOf(revision));
    // An image must not look forgotten while it passes from one of these to the next.
    this.olderRevisions.set(
      owner,
      older.length > 0 ? distinct(older.flatMap((each) => each?.images ?? NONE)) : undefined,
    );
    this.set(owner + PREVIOUS_REVISION, previous && { ...previous, previous: true });
    if (!WORKLOAD_KINDS.some(({ kind }) => owner.startsWith(`${kind}/`))) this.set(owner, newest);
  }

  #consumerOf(workload: Workload | undefined): ImageConsumer | undefined {
    if (!workload) return undefined;
    const { config, cachedImages } = this.#deps;
    const isProven = (image: string): boolean => cachedImages.keysBy('image', image).size > 0;
    const labels = this.namespaces.get(workload.metadata.namespace)?.labels;
    return consumerOf(workload, this.#policy, labels, config.current.operator.embeddedImages ? isProven : undefined);
  }
}

/** Reduces a workload to its images. An embedded name counts only if `isProven` says that it is known to be an image. */
export function consumerOf(
  workload: Workload,
  policy: CachingPolicy,
  namespaceLabels?: Labels,
  isProven?: (image: string) => boolean,
): ImageConsumer | undefined {
  const { metadata, imageIds, architectures, serviceAccount } = workload;
  const kept = policy[imageIds ? 'imagesToKeep' : 'templateImagesToKeep'](workload, namespaceLabels);
  const embedded = isProven ? embeddedImagesToKeep(workload, policy, namespaceLabels) : NONE;
  if (kept.length === 0 && embedded.length === 0) return undefined;
  const running = kept.flatMap(({ key, reference }) => {
    const imageId = imageIds?.[key];
    const [name = '', digest] = typeof imageId === 'string' ? imageId.replace(/^[\w-]+:\/\//, '').split('@') : [];
    if (!isDigest(digest)) return [];
    const reported = fromProxyReference(name, ...policy.proxiesOf(workload)) ?? tryParseReference(name);
    const isAliased = !reported || formatRepository(reported) !== formatRepository(reference);
    return { image: canonicalImage(withTagOrDigest(reference, digest)), isAliased };
  });
  return {
    namespace: metadata.namespace,
    images: distinct([
      ...kept.map(({ reference }) => canonicalImage(reference)),
      ...embedded.filter((image) => isProven?.(image)),
    ]),
    embedded,
    running: distinct(running.map(({ image }) => image)),
    aliased: distinct(running.flatMap(({ image, isAliased }) => (isAliased ? image : []))),
    platforms: architectures?.map((architecture) => `linux/${architecture}`),
    pullSecrets: distinct(pullSecretNames(workload)),
    serviceAccount,
  };
}

/** The digests of an image's repository that a pod runs, as far as the runtime vouches for them. */
export function runningAs({ running, aliased }: ImageConsumer, image: string): string[] {
  if (running.length === 0) return [];
  const prefix = `${repositoryOf(image)}@`;
  return running.filter((each) => each.startsWith(prefix) && !aliased?.includes(each));
}

/** Applies the policy to the pod that the workload would start: an ordinary one, with its labels and pull secrets. */
function embeddedImagesToKeep(workload: Workload, policy: CachingPolicy, namespaceLabels?: Labels): readonly string[] {
  const { metadata, spec, embedded } = workload;
  if (!embedded) return NONE;
  const pod = { metadata, spec: { containers: embedded, imagePullSecrets: spec?.imagePullSecrets } };
  return distinct(policy.templateImagesToKeep(pod, namespaceLabels).map(({ reference }) => canonicalImage(reference)));
}

function distinct(texts: string[]): readonly string[] {
  return texts.length > 0 ? [...new Set(texts)] : NONE;
}

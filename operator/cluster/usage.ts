import type { Informer } from '../../lib/kube/informer.ts';
import { type KubeObject, keyOf, type Resource } from '../../lib/kube/objects.ts';
import { Namespaces } from '../../lib/kube/resources.ts';
import { Store } from '../../lib/kube/store.ts';
import { isDigest } from '../../lib/oci/digest.ts';
import { canonicalImage, withTagOrDigest } from '../../lib/oci/reference.ts';
import type { Labels } from '../../lib/rewrite/pod.ts';
import { CachingPolicy } from '../../lib/rewrite/policy.ts';
import { pullSecretNames } from '../../lib/rewrite/pull-secret.ts';
import type { Environment, Watch } from '../runtime/environment.ts';
import { trimWorkload, WORKLOAD_KINDS, type Workload } from './workloads.ts';

interface Dependencies extends Pick<Environment, 'client' | 'config' | 'log' | 'namespace'> {
  readonly watch: Watch;
}

const NONE: readonly string[] = [];

/** A pod or workload that names images which Larder keeps. Images are as `canonicalImage` writes them. */
export interface ImageConsumer {
  readonly namespace: string;
  readonly images: readonly string[];
  /** What its containers run, by digest, wherever their tags point now. */
  readonly running: readonly string[];
  readonly pullSecrets: readonly string[];
  readonly serviceAccount: string | undefined;
}

export interface NamespaceFacts {
  readonly labels: Labels;
  readonly terminating: boolean;
}

/** Who uses which image. Keys are `Kind/namespace/name`. It follows pods, workloads, namespaces and the settings. */
export class Usage extends Store<ImageConsumer, 'image' | 'running' | 'pullSecret'> {
  readonly namespaces: Store<NamespaceFacts>;
  /** By `namespace/name`, whether or not they use an image that is kept. */
  readonly pods: Store<Workload>;
  readonly #deps: Dependencies;
  readonly #watches: Informer<KubeObject, Workload, 'namespace'>[];
  #policy: CachingPolicy;

  constructor(deps: Dependencies) {
    super({
      image: (consumer) => consumer.images,
      running: (consumer) => consumer.running,
      pullSecret: ({ namespace, pullSecrets }) => pullSecrets.map((name) => keyOf({ namespace, name })),
    });
    this.#deps = deps;
    this.#policy = new CachingPolicy(deps.config.current, deps.namespace);
    this.namespaces = deps.watch(Namespaces, {
      metadataOnly: true,
      transform: ({ metadata }) => ({ labels: metadata.labels ?? {}, terminating: !!metadata.deletionTimestamp }),
    });
    this.#watches = WORKLOAD_KINDS.map((resource) => this.#follow(resource));
    this.pods = this.#watches[0] ?? new Store();

    this.namespaces.subscribe((namespace) => this.#reevaluate((watch) => watch.keysBy('namespace', namespace)));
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

  /** `localhost:7439`. */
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

  #follow(resource: Resource): Informer<KubeObject, Workload, 'namespace'> {
    const watch = this.#deps.watch<KubeObject, Workload, 'namespace'>(resource, {
      transform: (object) => trimWorkload(resource, object),
      indexes: { namespace: ({ metadata }) => [metadata.namespace] },
    });
    watch.subscribe((key, workload) => this.set(`${resource.kind}/${key}`, this.#consumerOf(workload)));
    return watch;
  }

  #reevaluate(keysOf: (watch: Store<Workload, 'namespace'>) => Iterable<string>): void {
    for (const watch of this.#watches) {
      for (const key of keysOf(watch)) this.set(`${watch.resource.kind}/${key}`, this.#consumerOf(watch.get(key)));
    }
  }

  #consumerOf(workload: Workload | undefined): ImageConsumer | undefined {
    return workload && consumerOf(workload, this.#policy, this.namespaces.get(workload.metadata.namespace)?.labels);
  }
}

export function consumerOf(
  workload: Workload,
  policy: CachingPolicy,
  namespaceLabels?: Labels,
): ImageConsumer | undefined {
  const { metadata, digests, serviceAccount } = workload;
  const kept = policy[digests ? 'imagesToKeep' : 'templateImagesToKeep'](workload, namespaceLabels);
  if (kept.length === 0) return undefined;
  const running = kept.flatMap(({ key, reference }) => {
    const digest = digests?.[key];
    return typeof digest === 'string' && isDigest(digest) ? [canonicalImage(withTagOrDigest(reference, digest))] : [];
  });
  return {
    namespace: metadata.namespace,
    images: distinct(kept.map(({ reference }) => canonicalImage(reference))),
    running: distinct(running),
    pullSecrets: distinct(pullSecretNames(workload)),
    serviceAccount,
  };
}

function distinct(texts: string[]): readonly string[] {
  return texts.length > 0 ? [...new Set(texts)] : NONE;
}

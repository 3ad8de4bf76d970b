import { hash } from 'node:crypto';
import { isGenerated } from '../../crds/names.ts';
import { derivedSecretName, SHARED_CREDENTIALS_SECRET } from '../../lib/admission/pull-secret.ts';
import { matchingCredentials, readKeyring } from '../../lib/credentials/keyring.ts';
import { Indexer } from '../../lib/kube/indexer.ts';
import { keyOf } from '../../lib/kube/objects.ts';
import { type Secret, ServiceAccounts } from '../../lib/kube/resources.ts';
import { cachePath } from '../../lib/oci/cache-name.ts';
import type { PasswordCredential } from '../../lib/oci/credential.ts';
import { formatRepository, parseReference, type RepositoryName } from '../../lib/oci/reference.ts';
import { type CachedImageStore, imageOf, type RepositoryStore, repositoryOf } from '../cluster/custom-resources.ts';
import type { ImageConsumer, Usage } from '../cluster/usage.ts';
import type { Environment, Watch } from '../runtime/environment.ts';

interface Dependencies extends Pick<Environment, 'namespace'> {
  readonly watch: Watch;
  readonly usage: Usage;
  readonly repositories: RepositoryStore;
  readonly cachedImages: CachedImageStore;
}

/** The pods and workloads of one namespace that use an image with the same pull secrets. */
export interface ConsumerGroup {
  readonly namespace: string;
  /** Whether they are all previous revisions. */
  readonly previous?: boolean;
  /** Every credential that the kubelet would try for these consumers through Larder. */
  readonly credentials: readonly PasswordCredential[];
}

/** How many credentials are tried for an image. Each one that upstream refuses costs a request at each check. */
const MAX_CREDENTIALS = 200;
const MAX_PER_NAMESPACE = 10;

/** Hashes a value that holds credentials, so that a change can be detected without keeping them. */
export function fingerprint(value: unknown): string {
  return hash('sha256', JSON.stringify(value), 'base64');
}

export function credentialId({ username, password }: PasswordCredential): string {
  return fingerprint([username, password]);
}

export function distinct(credentials: Iterable<PasswordCredential>): PasswordCredential[] {
  return [...new Map(Array.from(credentials, (credential) => [credentialId(credential), credential])).values()];
}

/**
 * Finds the credentials of the pods and workloads that use an image. A fill may use any of them, so it does not depend
 * on a single namespace.
 */
export class Credentials {
  readonly #deps: Dependencies;
  readonly #secrets: Indexer<Secret>;
  /** The pull secrets of the service accounts that have some. */
  readonly #accounts: Indexer<string[]>;

  /** Without `secrets`, no credential is found. */
  constructor(deps: Dependencies, secrets: Indexer<Secret> | undefined) {
    this.#deps = deps;
    this.#secrets = secrets ?? new Indexer();
    this.#accounts = secrets
      ? deps.watch(ServiceAccounts, {
          transform: ({ imagePullSecrets }) => imagePullSecrets?.map(({ name = '' }) => name),
        })
      : new Indexer();
  }

  /** Calls `listener` when any pull secret, service account or Repository changes. */
  onChange(listener: () => void): void {
    for (const source of [this.#secrets, this.#accounts, this.#deps.repositories]) source.subscribe(listener);
  }

  /**
   * The credentials to fill and check an image with: those of its CachedImages and its Repository, and then one of
   * each namespace in turn, so that no tenant can crowd out another. The cache adds the cluster-wide ones.
   */
  for(image: string): PasswordCredential[] {
    const name = parseReference(image);
    const queues = Map.groupBy(
      this.#lenders(image).flatMap((each) => this.#groups(each)),
      ({ namespace }) => namespace,
    )
      .values()
      .map((groups) => distinct(groups.flatMap(({ credentials }) => credentials)))
      .toArray();
    const turns = Array.from({ length: MAX_PER_NAMESPACE }, (_, turn) => queues.flatMap((queue) => queue[turn] ?? []));
    return distinct([...this.#ofCachedImages(image, name), ...this.#ofRepository(name), ...turns.flat()]).slice(
      0,
      MAX_CREDENTIALS,
    );
  }

  /** An image's consumers, with the scoped tokens of their namespace beside their own credentials. */
  consumersOf(image: string): ConsumerGroup[] {
    const rewritten = this.#rewritten(parseReference(image));
    return this.#groups(image).map(({ namespace, previous, credentials, secrets }) => {
      // The webhook never sees a pod in kube-system, so that has the tokens only if it names them.
      const hasTokens = namespace !== 'kube-system' || secrets.includes(SHARED_CREDENTIALS_SECRET);
      const tokens = hasTokens ? this.#in(namespace, SHARED_CREDENTIALS_SECRET, rewritten) : [];
      return { namespace, previous, credentials: [...credentials, ...tokens] };
    });
  }

  /** Groups an image's consumers by their credentials, including those that a derived secret kept after a rotation. */
  #groups(image: string): (ConsumerGroup & { readonly secrets: readonly string[] })[] {
    const name = parseReference(image);
    const rewritten = this.#rewritten(name);
    const consumers = (['image', 'embedded', 'running'] as const)
      .flatMap((index) => this.#deps.usage.by(index, image))
      .sort((a, b) => Number(!a.previous) - Number(!b.previous));
    const sets = new Map(
      consumers.map((consumer) => {
        const [namespace, secrets] = [consumer.namespace, this.#pullSecretsOf(consumer)];
        return [[namespace, ...secrets].join(' '), { namespace, secrets, previous: consumer.previous }];
      }),
    );
    return [...sets]
      .sort(([a], [b]) => a.localeCompare(b))
      .map(([, { namespace, secrets, previous }]) => ({
        namespace,
        previous,
        secrets,
        credentials: distinct([
          ...secrets.flatMap((secret) => this.#in(namespace, secret, name)),
          ...secrets.flatMap((secret) => this.#in(namespace, derivedSecretName(secret), rewritten)),
        ]),
      }));
  }

  /**
   * The images whose consumers lend an image their credentials. One that a user has asked for ahead of its pods borrows
   * from the rest of its repository.
   */
  #lenders(image: string): string[] {
    const { usage, cachedImages } = this.#deps;
    const askedFor = cachedImages
      .by('image', image)
      .some(({ metadata, spec }) => spec.prePull || !isGenerated(metadata));
    if (!askedFor || usage.keysBy('image', image).size > 0) return [image];
    return [image, ...cachedImages.by('repository', repositoryOf(image)).flatMap((object) => imageOf(object) ?? [])];
  }

  #ofCachedImages(image: string, name: RepositoryName): PasswordCredential[] {
    const secrets = this.#deps.cachedImages.by('image', image).flatMap(({ spec }) => spec.pullSecrets ?? []);
    return secrets.flatMap((secret) => this.#in(secret.namespace, secret.name, name));
  }

  #ofRepository(name: RepositoryName): PasswordCredential[] {
    return this.#deps.repositories.by('repository', formatRepository(name)).flatMap(({ spec }) => {
      const namespace = spec.pullSecretsNamespace || this.#deps.namespace;
      return (spec.pullSecretNames ?? []).flatMap((secret) => this.#in(namespace, secret, name));
    });
  }

  /** Returns a consumer's pull secrets. As at admission, a service account's apply only to a pod that names none. */
  #pullSecretsOf({ namespace, pullSecrets, serviceAccount: name }: ImageConsumer): readonly string[] {
    return name && pullSecrets.length === 0 ? (this.#accounts.get(keyOf({ namespace, name })) ?? []) : pullSecrets;
  }

  #in(namespace: string, secret: string, name: RepositoryName): PasswordCredential[] {
    return matchingCredentials(readKeyring(this.#secrets.get(keyOf({ namespace, name: secret })) ?? {}), name);
  }

  #rewritten(name: RepositoryName): RepositoryName {
    return { registry: this.#deps.usage.proxy, repository: cachePath(name) };
  }
}

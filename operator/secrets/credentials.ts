import { hash } from 'node:crypto';
import { keyOf } from '../../lib/kube/objects.ts';
import { type Secret, ServiceAccounts } from '../../lib/kube/resources.ts';
import { Store } from '../../lib/kube/store.ts';
import type { PasswordCredential } from '../../lib/oci/credential.ts';
import { formatRepository, parseReference, type Reference } from '../../lib/oci/reference.ts';
import { matchingCredentials, readKeyring } from '../../lib/rewrite/keyring.ts';
import type { RepositoryStore } from '../cluster/custom-resources.ts';
import type { ImageConsumer, Usage } from '../cluster/usage.ts';
import type { Environment, Watch } from '../runtime/environment.ts';

interface Dependencies extends Pick<Environment, 'namespace'> {
  readonly watch: Watch;
  readonly usage: Usage;
  readonly repositories: RepositoryStore;
}

/** Each one that upstream refuses costs a request. */
const MAX_CREDENTIALS = 20;

/** Tells whether something that holds credentials has changed, without keeping them. */
export function fingerprint(value: unknown): string {
  return hash('sha256', JSON.stringify(value), 'base64');
}

/** Finds the credentials to fill and check an image with. Any current consumer's will do, so no one namespace is needed. */
export class Credentials {
  readonly #deps: Dependencies;
  readonly #secrets: Store<Secret>;
  /** The pull secrets of the service accounts that have some. */
  readonly #accounts: Store<string[]>;

  /** With no `secrets`, it finds none. */
  constructor(deps: Dependencies, secrets: Store<Secret> | undefined) {
    this.#deps = deps;
    this.#secrets = secrets ?? new Store();
    this.#accounts = secrets
      ? deps.watch(ServiceAccounts, {
          transform: ({ imagePullSecrets }) => imagePullSecrets?.map(({ name = '' }) => name),
        })
      : new Store();
  }

  /** Also called for changes that make no difference. */
  onChange(listener: () => void): void {
    for (const source of [this.#secrets, this.#accounts, this.#deps.repositories]) {
      source.subscribe(listener);
    }
  }

  /** Those of its Repository, then those of its consumers, each once. The cache adds the cluster-wide ones. */
  for(image: string): PasswordCredential[] {
    const reference = parseReference(image);
    const consumers = this.#deps.usage.by('image', image);
    const keys = new Set([
      ...this.#ofRepository(reference),
      ...consumers.flatMap((consumer) => this.#ofConsumer(consumer)).sort(),
    ]);
    const found = [...keys].flatMap((key) => matchingCredentials(readKeyring(this.#secrets.get(key) ?? {}), reference));
    const distinct = new Map(
      found.map((credential) => [JSON.stringify([credential.username, credential.password]), credential]),
    );
    return [...distinct.values().take(MAX_CREDENTIALS)];
  }

  #ofRepository(reference: Reference): string[] {
    return this.#deps.repositories.by('repository', formatRepository(reference)).flatMap(({ spec }) => {
      const namespace = spec.pullSecretsNamespace || this.#deps.namespace;
      return (spec.pullSecretNames ?? []).map((name) => keyOf({ namespace, name }));
    });
  }

  /** As at admission, an account's pull secrets go only to a pod that names none. */
  #ofConsumer({ namespace, pullSecrets, serviceAccount: name }: ImageConsumer): string[] {
    const names = name && pullSecrets.length === 0 ? this.#accounts.get(keyOf({ namespace, name })) : pullSecrets;
    return (names ?? []).map((secret) => keyOf({ namespace, name: secret }));
  }
}

import { hash } from 'node:crypto';
import { keyOf } from '../../lib/kube/objects.ts';
import { type Secret, ServiceAccounts } from '../../lib/kube/resources.ts';
import { Store } from '../../lib/kube/store.ts';
import type { PasswordCredential } from '../../lib/oci/credential.ts';
import { formatRepository, parseReference, type Reference } from '../../lib/oci/reference.ts';
import { matchingCredentials, readKeyring } from '../../lib/rewrite/keyring.ts';
import type { User } from '../cluster/usage.ts';
import type { World } from '../world.ts';

/** Each one that upstream refuses costs a request. */
const MAX_CREDENTIALS = 20;

/** Tells whether something that holds credentials has changed, without keeping them. */
export function fingerprint(value: unknown): string {
  return hash('sha256', JSON.stringify(value), 'base64');
}

/** Finds the credentials to fill and check an image with. Any current user's will do, so no one namespace is needed. */
export class Credentials {
  readonly #world: World;
  readonly #secrets: Store<Secret>;
  /** The pull secrets of the service accounts that have some. */
  readonly #accounts: Store<string[]>;

  /** With no `secrets`, it finds none. */
  constructor(world: World, secrets: Store<Secret> | undefined) {
    this.#world = world;
    this.#secrets = secrets ?? new Store();
    this.#accounts = secrets
      ? world.watch(ServiceAccounts, { trim: ({ imagePullSecrets }) => imagePullSecrets?.map(({ name = '' }) => name) })
      : new Store();
  }

  /** Also called for changes that make no difference. */
  onChange(listener: () => void): void {
    for (const source of [this.#secrets, this.#accounts, this.#world.repositories]) {
      source.subscribe(listener);
    }
  }

  /** Those of its Repository, then those of its users, each once. The cache adds the cluster-wide ones. */
  for(image: string): PasswordCredential[] {
    const reference = parseReference(image);
    const users = this.#world.usage.by('image', image);
    const keys = new Set([...this.#ofRepository(reference), ...users.flatMap((user) => this.#ofUser(user)).sort()]);
    const found = [...keys].flatMap((key) => matchingCredentials(readKeyring(this.#secrets.get(key) ?? {}), reference));
    const distinct = new Map(
      found.map((credential) => [JSON.stringify([credential.username, credential.password]), credential]),
    );
    return [...distinct.values().take(MAX_CREDENTIALS)];
  }

  #ofRepository(reference: Reference): string[] {
    return this.#world.repositories.by('repository', formatRepository(reference)).flatMap(({ spec }) => {
      const namespace = spec.pullSecretsNamespace || this.#world.namespace;
      return (spec.pullSecretNames ?? []).map((name) => keyOf({ namespace, name }));
    });
  }

  /** As at admission, an account's pull secrets go only to a pod that names none. */
  #ofUser({ namespace, pullSecrets, serviceAccount: name }: User): string[] {
    const names = name && pullSecrets.length === 0 ? this.#accounts.get(keyOf({ namespace, name })) : pullSecrets;
    return (names ?? []).map((secret) => keyOf({ namespace, name: secret }));
  }
}

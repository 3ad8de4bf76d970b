import { LRUCache } from 'lru-cache';
import type { Logger } from 'pino';
import { PROXIES_ANNOTATION, PULL_SECRET_LABEL } from '../lib/admission/markers.ts';
import {
  coveredRegistries,
  derivedSecretName,
  deriveSecret,
  isDerivedFrom,
  SHARED_CREDENTIALS_SECRET,
  sourceSecretNames,
} from '../lib/admission/pull-secret.ts';
import { type Fate, fateOf } from '../lib/admission/salvaged.ts';
import { hasRoomForSecret, SPARE_TO_CREATE } from '../lib/admission/secret-quota.ts';
import { type KeyringEntry, matchingCredentials, readKeyring } from '../lib/credentials/keyring.ts';
import type { KubeClient } from '../lib/kube/client.ts';
import { hasCode } from '../lib/kube/errors.ts';
import { Informer } from '../lib/kube/informer.ts';
import { keyOf } from '../lib/kube/objects.ts';
import { type Secret, Secrets } from '../lib/kube/resources.ts';
import { cachePath } from '../lib/oci/cache-name.ts';
import { basicAuthorization, type PasswordCredential } from '../lib/oci/credential.ts';
import type { Reference, RepositoryName } from '../lib/oci/reference.ts';
import type { Pod } from '../lib/rewrite/pod.ts';

/** The registries of all callers that wait for the same write of a derived secret. */
interface Batch {
  waiting: boolean;
  readonly registries: string[];
  readonly done: Promise<void>;
}

/**
 * How long a derived secret's credentials are cached. It changes whenever its source does, so its version shows whether
 * they are current.
 */
const REMEMBER_VERSIONED_MS = 60_000;
const REMEMBER_UNVERSIONED_MS = 1000;

/** Stands in for `PullSecrets` when Larder may not read Secrets. */
export const WITHOUT_SECRET_ACCESS: Pick<PullSecrets, 'credentials' | 'derive' | 'salvaged'> = {
  salvaged: () => undefined,
  credentials: () => Promise.resolve([]),
  derive: () => Promise.reject(new Error('Larder is installed without access to Secrets')),
};

/**
 * Reads a pod's credentials, and makes derived pull secrets in time for its first pull. It watches only the metadata
 * of Larder's own pull secrets, which shows when there is nothing to do. The operator keeps them up to date.
 */
export class PullSecrets {
  readonly informer: Informer<Secret, Pick<Secret, 'metadata'>>;
  readonly #client: KubeClient;
  readonly #proxies: readonly string[];
  readonly #batches = new Map<string, Batch>();
  readonly #keyrings = new LRUCache<string, Promise<KeyringEntry[]>>({ max: 2000, ttl: REMEMBER_UNVERSIONED_MS });

  constructor(client: KubeClient, proxies: readonly string[], log: Logger) {
    this.#client = client;
    this.#proxies = proxies;
    this.informer = new Informer(client, Secrets, {
      log,
      labelSelector: PULL_SECRET_LABEL,
      metadataOnly: true,
      transform: ({ metadata: { name, labels, annotations, resourceVersion } }): Pick<Secret, 'metadata'> => ({
        metadata: { name, labels, annotations, resourceVersion },
      }),
    });
  }

  /** The credentials that the kubelet will have for the rewritten image. `shared` adds the namespace's scoped tokens. */
  async credentials(
    pod: Pod,
    reference: Reference,
    shared: boolean,
    signal: AbortSignal,
  ): Promise<PasswordCredential[]> {
    const namespace = pod.metadata?.namespace ?? '';
    const rewritten = { registry: this.#proxies[0] ?? '', repository: cachePath(reference) };
    const read = async (name: string, versionedBy: string, image: RepositoryName): Promise<PasswordCredential[]> =>
      matchingCredentials(await this.#keyring(namespace, name, versionedBy, signal), image);
    const sources = sourceSecretNames(pod);
    // A derived secret may also hold the credential that upstream approved before its source was rotated.
    const derived = sources.map(derivedSecretName).filter((name) => this.informer.get(keyOf({ namespace, name })));
    const found = await Promise.all([
      ...sources.map((source) => read(source, derivedSecretName(source), reference)),
      ...[...derived, ...(shared ? [SHARED_CREDENTIALS_SECRET] : [])].map((name) => read(name, name, rewritten)),
    ]);
    return [...new Map(found.flat().map((credential) => [basicAuthorization(credential), credential])).values()];
  }

  /** What upstream says of an image, if it was taken from a node and the namespace's scoped tokens open it. */
  salvaged(namespace: string, reference: Reference): Fate | undefined {
    return fateOf(this.informer.get(keyOf({ namespace, name: SHARED_CREDENTIALS_SECRET })), reference);
  }

  /** Makes sure that the derived secret of `source` holds its credentials for these registries, if `source` exists. */
  async derive(namespace: string, source: string, registries: readonly string[], signal: AbortSignal): Promise<void> {
    const known = this.informer.get(keyOf({ namespace, name: derivedSecretName(source) }));
    if (known && this.#covers(known, source, registries)) return;

    // Pods arrive in bursts. Writes to one Secret run one at a time, and all callers that wait share the next one.
    const key = keyOf({ namespace, name: source });
    const last = this.#batches.get(key);
    if (last?.waiting) {
      last.registries.push(...registries);
      return last.done;
    }
    const write = async (): Promise<void> => {
      batch.waiting = false;
      try {
        await this.#write(namespace, source, batch.registries, signal);
      } finally {
        if (this.#batches.get(key) === batch) this.#batches.delete(key);
      }
    };
    const done = (last?.done ?? Promise.resolve()).then(write, write);
    const batch: Batch = { waiting: true, registries: [...registries], done };
    this.#batches.set(key, batch);
    return done;
  }

  #keyring(namespace: string, name: string, versionedBy: string, signal: AbortSignal): Promise<KeyringEntry[]> {
    const version = this.informer.get(keyOf({ namespace, name: versionedBy }))?.metadata.resourceVersion;
    const key = `${keyOf({ namespace, name })} ${version}`;
    const known = this.#keyrings.get(key);
    if (known) return known;
    const reading = this.#client.get(Secrets, { namespace, name }, signal).then((secret) => readKeyring(secret ?? {}));
    reading.catch(() => this.#keyrings.delete(key));
    this.#keyrings.set(key, reading, { ttl: version ? REMEMBER_VERSIONED_MS : REMEMBER_UNVERSIONED_MS });
    return reading;
  }

  async #write(namespace: string, name: string, registries: readonly string[], signal: AbortSignal): Promise<void> {
    for (;;) {
      const [source, existing] = await Promise.all([
        this.#client.get(Secrets, { namespace, name }, signal),
        this.#client.get(Secrets, { namespace, name: derivedSecretName(name) }, signal),
      ]);
      if (existing && !isDerivedFrom(existing, name)) {
        throw new Error(`the Secret ${existing.metadata.name} exists, and Larder did not make it`);
      }
      // The operator derives from a source that comes later. The kubelet ignores missing secrets meanwhile.
      if (!source || (existing && this.#covers(existing, name, registries))) return;
      try {
        await this.#save(deriveSecret(source, registries, this.#proxies, existing), existing, signal);
        return;
      } catch (error) {
        // Another replica or the operator wrote first. The signal ends the attempts.
        if (!hasCode(error, 409)) throw error;
      }
    }
  }

  async #save(secret: Secret, existing: Secret | undefined, signal: AbortSignal): Promise<Secret> {
    if (!existing) {
      if (!(await hasRoomForSecret(this.#client, secret.metadata.namespace ?? '', signal))) {
        throw new Error(`the namespace's quota has room for fewer than ${SPARE_TO_CREATE} more Secrets`);
      }
      return this.#client.create(Secrets, secret, signal);
    }
    return this.#client.replace(Secrets, { ...secret, metadata: { ...existing.metadata, ...secret.metadata } }, signal);
  }

  #covers(secret: Pick<Secret, 'metadata'>, source: string, registries: readonly string[]): boolean {
    const covered = coveredRegistries(secret);
    const names = secret.metadata.annotations?.[PROXIES_ANNOTATION]?.split(',') ?? [];
    return (
      this.#proxies.every((proxy) => names.includes(proxy)) &&
      isDerivedFrom(secret, source) &&
      registries.every((registry) => covered.includes(registry))
    );
  }
}

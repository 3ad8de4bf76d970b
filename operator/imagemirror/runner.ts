import { CachedImages } from '../../crds/cachedimage.ts';
import type { ImageMirrorSpec } from '../../crds/imagemirror.ts';
import { readCertificates } from '../../lib/config/certificates.ts';
import { cloudCredential } from '../../lib/credentials/cloud/credential.ts';
import { type KeyringEntry, matchingCredentials, readKeyring } from '../../lib/credentials/keyring.ts';
import { hasCode } from '../../lib/kube/errors.ts';
import { keyOf } from '../../lib/kube/objects.ts';
import { type Secret, Secrets } from '../../lib/kube/resources.ts';
import { withMirrors } from '../../lib/oci/copy/named-repository.ts';
import type { CredentialSource } from '../../lib/oci/credential.ts';
import { RegistryError } from '../../lib/oci/errors.ts';
import { isAllowed, matchesName } from '../../lib/oci/name-pattern.ts';
import { formatRepository, type RepositoryName } from '../../lib/oci/reference.ts';
import { hostSettings } from '../../lib/upstream/hosts.ts';
import { SharedCredentials } from '../../lib/upstream/shared-credentials.ts';
import { CacheStore } from '../../mirror/cache-store.ts';
import { InvalidSyncError } from '../../mirror/checking.ts';
import { Engine } from '../../mirror/engine.ts';
import type { EngineOptions } from '../../mirror/engine-options.ts';
import type { SyncFile } from '../../mirror/model.ts';
import { type Report, summarize } from '../../mirror/report.ts';
import type { Environment } from '../runtime/environment.ts';
import type { Replicas } from '../store/replicas.ts';
import { inUseFile, stepsFile, unlessOverridden } from './files.ts';

interface Dependencies extends Pick<Environment, 'client' | 'config' | 'env' | 'namespace'> {
  readonly replicas: Replicas;
}

export class MissingSecretError extends Error {
  override readonly name = 'MissingSecretError';
}

/**
 * Runs ImageMirrors. Their templates cannot read files or variables, and they can connect only to the addresses that
 * the cache is allowed to.
 */
export class Runner {
  readonly #deps: Dependencies;
  readonly #shared = new SharedCredentials(cloudCredential);

  constructor(deps: Dependencies) {
    this.#deps = deps;
  }

  /** Runs a spec, and throws if it is invalid. `onStart` is called after validation. */
  async run(spec: ImageMirrorSpec, signal: AbortSignal, onStart: () => Promise<void>): Promise<Report> {
    if (!spec.steps?.length && !spec.inUse) throw new InvalidSyncError('spec has neither steps nor inUse');
    const began = performance.now();
    const warnings: string[] = [];
    const open = (file: SyncFile, engineOptions: EngineOptions): Engine =>
      new Engine(file, engineOptions, (warning) => warnings.push(warning));
    const engineOptions = await this.#engineOptions(spec, signal);
    const cached = spec.inUse ? await this.#deps.client.list(CachedImages, {}, signal) : [];
    using cache = this.#cache();
    using steps = open(stepsFile(spec), engineOptions);
    // Images in use are read from the cache first, because it has exactly what the cluster runs, including private
    // images. Upstream supplies the platforms that the cache does not store.
    using inUse = open(inUseFile(spec, cached), {
      ...engineOptions,
      adaptSource(name, images) {
        const upstream = engineOptions.adaptSource?.(name, images) ?? images;
        return cache ? withMirrors(upstream, [cache.repository(name).images, upstream]) : upstream;
      },
    });
    await onStart();
    const reports = [await steps.run({ signal }), await inUse.run({ signal })];
    return summarize(
      reports.flatMap(({ results }) => results),
      {
        warnings: [...new Set([...warnings, ...reports.flatMap((report) => report.warnings)])],
        durationMs: performance.now() - began,
        interrupted: signal.aborted,
      },
    );
  }

  #cache(): CacheStore | undefined {
    const { endpoints: replicas, token, ca } = this.#deps.replicas;
    return token && replicas.addresses.length > 0 ? new CacheStore({ replicas, token, ca }) : undefined;
  }

  async #engineOptions(spec: ImageMirrorSpec, signal: AbortSignal): Promise<EngineOptions> {
    const { secretRefs = [] } = spec;
    const { config, env } = this.#deps;
    const { upstreams } = config.current;
    const keyring = (await Promise.all(secretRefs.map((ref) => this.#keyring(ref, signal)))).flat();
    const ca = await Promise.all(upstreams.caFiles.map(readCertificates));
    const credential: EngineOptions['credential'] = async (name) =>
      matchingCredentials(keyring, name)[0] ?? this.#sharedCredential(name)?.();
    return {
      ownDefaults: true,
      settingsFor: (registry) => ({
        ...unlessOverridden(spec, registry, hostSettings(upstreams, registry, { ca, env })),
        credentialAt: credential,
      }),
      credential,
      adaptSource(name, upstream) {
        if (isAllowed(upstreams, name)) return upstream;
        throw new RegistryError('Forbidden', `upstreams.allow or upstreams.deny forbids ${formatRepository(name)}`);
      },
    };
  }

  /**
   * Returns the cluster-wide credential for a repository. The credential's namespace selector is ignored, because
   * ImageMirrors are cluster-scoped.
   */
  #sharedCredential(name: RepositoryName): CredentialSource | undefined {
    const credential = this.#deps.config.current.upstreams.logins.find(({ match }) => matchesName(match, name));
    return credential && this.#shared.sourceOf(credential, name.registry);
  }

  async #keyring(ref: { name: string; namespace?: string }, signal: AbortSignal): Promise<KeyringEntry[]> {
    const name = { name: ref.name, namespace: ref.namespace || this.#deps.namespace };
    const secret: Secret | undefined = await this.#deps.client.get(Secrets, name, signal).catch((error: unknown) => {
      throw hasCode(error, 403)
        ? new MissingSecretError(`The operator may not read the Secret ${keyOf(name)}.`)
        : error;
    });
    if (!secret) throw new MissingSecretError(`There is no Secret ${keyOf(name)}.`);
    const keyring = readKeyring(secret);
    if (keyring.length === 0)
      throw new MissingSecretError(`The Secret ${keyOf(name)} is no pull secret, or holds no credential.`);
    return keyring;
  }
}

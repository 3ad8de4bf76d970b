import { join } from 'node:path';
import { ensureEcrRepository } from '../lib/credentials/cloud/ecr.ts';
import { RegistryClient } from '../lib/oci/client.ts';
import { RegistryLimiter } from '../lib/oci/copy/limiter.ts';
import { type NamedRepository, withMirrors } from '../lib/oci/copy/named-repository.ts';
import type { CredentialSource } from '../lib/oci/credential.ts';
import type { Digest } from '../lib/oci/digest.ts';
import type { Connection } from '../lib/oci/http/connection.ts';
import type { Quota } from '../lib/oci/http/headers.ts';
import { formatRepository, normalizeRegistry, type Reference, type RepositoryName } from '../lib/oci/reference.ts';
import type { ImageSource, ImageTarget } from '../lib/oci/repository.ts';
import { clientSettings } from './client-settings.ts';
import { credentialSource } from './credentials.ts';
import type { Creds } from './creds.ts';
import type { EngineOptions } from './engine-options.ts';
import { Layouts } from './layouts.ts';
import { searchRepositories } from './listers.ts';
import { isLayout, nameOf } from './location.ts';
import type { Defaults, HostSettings, Lister } from './model.ts';

const REQUESTS_AT_ONCE = 24;

function memoized<T>(map: Map<string, T>, key: unknown[], make: () => T): T {
  const text = JSON.stringify(key);
  if (!map.has(text)) map.set(text, make());
  return map.get(text) as T;
}

/**
 * Opens repositories with the settings in a file's `creds`. The parameter `own` is a step's `sourceCreds` or
 * `targetCreds`.
 */
export class Hosts {
  readonly #creds: Creds;
  readonly #defaults: Defaults;
  readonly #engineOptions: EngineOptions;
  readonly #warn: (message: string) => void;
  readonly #clients = new Map<string, RegistryClient>();
  readonly #limiters = new Map<string, RegistryLimiter>();
  readonly #credentials = new Map<string, CredentialSource | undefined>();
  readonly #layouts = new Layouts();
  readonly #created = new Map<string, Promise<unknown>>();

  constructor(creds: Creds, defaults: Defaults, engineOptions: EngineOptions, warn: (message: string) => void) {
    this.#warn = warn;
    this.#creds = creds;
    this.#defaults = defaults;
    this.#engineOptions = engineOptions;
  }

  source(name: RepositoryName, own?: HostSettings): NamedRepository {
    const images = this.#mirrored(name, this.#creds.of(name, own));
    return { name: nameOf(name), images: this.#engineOptions.adaptSource?.(name, images) ?? images };
  }

  /** Reads through the host's mirrors, highest priority first and the host itself last among equals. */
  #mirrored(name: RepositoryName, host: HostSettings): ImageSource {
    if (isLayout(name)) return this.#layouts.reader(name);
    const origin = this.#open(name, host, 'read');
    if (!host.mirrors?.length) return origin;
    const mirrors = host.mirrors.map((registry) => {
      const mirror = this.#creds.of({ ...name, registry: normalizeRegistry(registry) });
      const repository = join(mirror.pathPrefix ?? '', name.repository).replace(/^\//, '');
      const images = this.#open({ registry: normalizeRegistry(registry), repository }, mirror, 'mirror');
      return { images, priority: mirror.priority ?? 0 };
    });
    const ranked = [...mirrors, { images: origin, priority: host.priority ?? 0 }].sort(
      (a, b) => b.priority - a.priority,
    );
    return withMirrors(
      origin,
      ranked.map(({ images }) => images),
    );
  }

  /** Opens a repository for reading without its mirrors, which might lack what was just written. */
  origin(name: RepositoryName, own?: HostSettings): NamedRepository {
    const images = isLayout(name) ? this.#layouts.reader(name) : this.#open(name, this.#creds.of(name, own), 'read');
    return { name: nameOf(name), images };
  }

  target(name: RepositoryName, own?: HostSettings): NamedRepository<ImageTarget> {
    const images = isLayout(name) ? this.#layouts.writer(name) : this.#open(name, this.#creds.of(name, own), 'write');
    return { name: nameOf(name), images };
  }

  /** Completes a reference to a layout that has no tag or digest. Any other reference is returned as it is. */
  withDefaultImage(location: Reference): Promise<Reference> {
    return this.#layouts.withDefaultImage(location);
  }

  /** Deletes a manifest, and with it every tag that points at it. */
  async deleteManifest(name: RepositoryName, digest: Digest, signal: AbortSignal): Promise<void> {
    if (isLayout(name)) return this.#layouts.writer(name).deleteManifest(digest);
    const host = this.#creds.of(name);
    const images = this.#client(name.registry, host).repository(name, this.#credential(name, host));
    await this.#limiter(name.registry, host, 'write').run(() => images.delete('manifests', digest, { signal }), signal);
  }

  /** Creates the repository if the registry, like ECR, does not create it on a push. */
  async prepare(name: RepositoryName, own?: HostSettings): Promise<void> {
    if (!this.#creds.of(name, own).createRepositories) return;
    const key = [formatRepository(name)];
    try {
      await memoized(this.#created, key, () => ensureEcrRepository(name, this.#engineOptions.cloud));
    } catch (error) {
      this.#created.delete(JSON.stringify(key));
      throw error;
    }
  }

  /** Returns the pull quota from the registry's last response that stated one. */
  quota(name: RepositoryName, own?: HostSettings): Quota | undefined {
    return isLayout(name) ? undefined : this.#client(name.registry, this.#creds.of(name, own)).quota(name.registry);
  }

  async repositories(
    root: RepositoryName,
    lister: Lister,
    own: HostSettings | undefined,
    signal: AbortSignal,
  ): Promise<string[]> {
    if (isLayout(root)) throw new Error('a layout is one repository, so it cannot be the source of a registry step');
    const host = this.#creds.of(root, own);
    const credential = await this.#credential(root, host)();
    const list = (): Promise<string[]> =>
      (lister.type ?? 'catalog') === 'catalog'
        ? this.#client(root.registry, host).catalog(root.registry, credential, { signal })
        : searchRepositories(lister, root.registry, {
            credential,
            signal,
            connection: (other) => this.#connection(other),
          });
    return this.#limiter(root.registry, host, 'read').run(list, signal);
  }

  /** Succeeds when the registry answers and takes the credential. */
  async ping(registry: string, signal: AbortSignal): Promise<void> {
    const name = { registry, repository: '' };
    const host = this.#creds.of(name);
    await this.#client(registry, host).ping(registry, await this.#credential(name, host)(), { signal });
  }

  /** Downloads a foreign layer, with no credential. */
  async download(address: string, signal?: AbortSignal): Promise<AsyncIterable<Uint8Array>> {
    const url = new URL(address);
    const access = { credential: undefined, scopes: [] };
    return (await this.#connection(url.host).expect(url, { method: 'GET', signal }, access)).chunks();
  }

  close(): void {
    for (const client of this.#clients.values()) client.close();
    this.#layouts[Symbol.dispose]();
  }

  #connection(registry: string): Connection {
    return this.#client(registry, this.#creds.of({ registry, repository: '' })).connection(registry);
  }

  #open(name: RepositoryName, host: HostSettings, role: 'read' | 'write' | 'mirror'): ImageTarget {
    const images = this.#client(name.registry, host).repository(name, this.#credential(name, host));
    return this.#limiter(name.registry, host, role).guard(images);
  }

  /** Returns the limiter for a registry and role. Mirrors get no retries, because the next host is tried instead. */
  #limiter(registry: string, { reqConcurrent = 0 }: HostSettings, role: string): RegistryLimiter {
    const limit = reqConcurrent > 0 ? reqConcurrent : REQUESTS_AT_ONCE;
    return memoized(
      this.#limiters,
      [registry, role, limit],
      () => new RegistryLimiter(limit, role === 'mirror' ? 0 : undefined),
    );
  }

  #client(registry: string, host: HostSettings): RegistryClient {
    const { hostname, tls, regcert, clientCert, clientKey, certDir, reqPerSec, blobChunk, blobMax, apiOpts } = host;
    const connection = {
      hostname,
      tls,
      regcert,
      clientCert,
      clientKey,
      certDir,
      reqPerSec,
      blobChunk,
      blobMax,
      apiOpts,
    };
    return memoized(this.#clients, [registry, connection], () => {
      const { userAgent } = this.#defaults;
      const base = { ...this.#engineOptions.settingsFor(registry), ...(userAgent && { userAgent }) };
      return new RegistryClient(() => clientSettings(connection, base));
    });
  }

  #credential(name: RepositoryName, host: HostSettings): CredentialSource {
    const { env, cloud, credential } = this.#engineOptions;
    const own = memoized(this.#credentials, [name.registry, host], () =>
      credentialSource(name.registry, host, { env, cloud, warn: this.#warn }),
    );
    return own ?? (async () => (this.#defaults.skipDockerConfig ? undefined : credential(name)));
  }
}

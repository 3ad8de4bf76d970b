import { join } from 'node:path';
import { RegistryClient } from '../lib/oci/client.ts';
import { ensureEcrRepository } from '../lib/oci/cloud/ecr.ts';
import { RegistryLimiter } from '../lib/oci/copy/limiter.ts';
import { type NamedRepository, withMirrors } from '../lib/oci/copy/named-repository.ts';
import type { CredentialSource } from '../lib/oci/credential.ts';
import type { Connection } from '../lib/oci/http/connection.ts';
import type { Quota } from '../lib/oci/http/headers.ts';
import { LayoutDirectory } from '../lib/oci/layout/directory.ts';
import { formatRepository, normalizeRegistry, type RepositoryName } from '../lib/oci/reference.ts';
import type { ImageSource, ImageTarget } from '../lib/oci/repository.ts';
import { credentialSource } from './credentials.ts';
import type { Creds } from './creds.ts';
import { clientSettings, DOCKER_CERTIFICATES } from './dialing.ts';
import type { EngineOptions } from './engine-options.ts';
import { searchRepositories } from './listers.ts';
import { isLayout, nameOf } from './location.ts';
import type { Defaults, HostSettings, Lister } from './model.ts';

const REQUESTS_AT_ONCE = 24;

function kept<T>(map: Map<string, T>, key: unknown[], make: () => T): T {
  const text = JSON.stringify(key);
  if (!map.has(text)) map.set(text, make());
  return map.get(text) as T;
}

/** Opens repositories as a file's `creds` say. `own` is always a step's settings for that side. */
export class Hosts {
  readonly #creds: Creds;
  readonly #defaults: Defaults;
  readonly #engineOptions: EngineOptions;
  readonly #clients = new Map<string, RegistryClient>();
  readonly #gates = new Map<string, RegistryLimiter>();
  readonly #credentials = new Map<string, CredentialSource | undefined>();
  readonly #layouts = new Map<string, LayoutDirectory>();
  readonly #created = new Map<string, Promise<unknown>>();

  constructor(creds: Creds, defaults: Defaults, engineOptions: EngineOptions) {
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

  /** For reading what was written: from the host alone. */
  origin(name: RepositoryName, own?: HostSettings): NamedRepository {
    return { name: nameOf(name), images: this.#open(name, this.#creds.of(name, own), 'read') };
  }

  target(name: RepositoryName, own?: HostSettings): NamedRepository<ImageTarget> {
    return { name: nameOf(name), images: this.#open(name, this.#creds.of(name, own), 'write') };
  }

  /** Makes sure that a push can succeed, where the registry needs a repository made first. */
  async prepare(name: RepositoryName, own?: HostSettings): Promise<void> {
    if (!this.#creds.of(name, own).createRepositories) return;
    const key = [formatRepository(name)];
    try {
      await kept(this.#created, key, () => ensureEcrRepository(name, this.#engineOptions.cloud));
    } catch (error) {
      this.#created.delete(JSON.stringify(key));
      throw error;
    }
  }

  /** The pulls left, by the registry's last response that said. */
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
    return this.#gate(root.registry, host, 'read').run(list, signal);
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
    const claim = { credential: undefined, scopes: [] };
    return (await this.#connection(url.host).expect(url, { method: 'GET', signal }, claim)).chunks();
  }

  close(): void {
    for (const client of this.#clients.values()) client.close();
  }

  #connection(registry: string): Connection {
    return this.#client(registry, this.#creds.of({ registry, repository: '' })).connection(registry);
  }

  #open(name: RepositoryName, host: HostSettings, role: 'read' | 'write' | 'mirror'): ImageTarget {
    if (isLayout(name)) return kept(this.#layouts, [name.repository], () => new LayoutDirectory(name.repository));
    const images = this.#client(name.registry, host).repository(name, this.#credential(name, host));
    return this.#gate(name.registry, host, role).guard(images);
  }

  /** A mirror gets no retries, as there is another host to turn to. */
  #gate(registry: string, { reqConcurrent = 0 }: HostSettings, role: string): RegistryLimiter {
    const limit = reqConcurrent > 0 ? reqConcurrent : REQUESTS_AT_ONCE;
    return kept(
      this.#gates,
      [registry, role, limit],
      () => new RegistryLimiter(limit, role === 'mirror' ? 0 : undefined),
    );
  }

  #client(registry: string, host: HostSettings): RegistryClient {
    const { hostname, tls, regcert, clientCert, clientKey, certDir, reqPerSec, blobChunk, blobMax, apiOpts } = host;
    const dialing = { hostname, tls, regcert, clientCert, clientKey, certDir, reqPerSec, blobChunk, blobMax, apiOpts };
    return kept(this.#clients, [registry, dialing], () => {
      const { userAgent, skipDockerConfig } = this.#defaults;
      const { settingsFor, env } = this.#engineOptions;
      const dockers = env && !skipDockerConfig ? join(DOCKER_CERTIFICATES, registry) : undefined;
      const base = { ...settingsFor(registry), ...(userAgent && { userAgent }) };
      return new RegistryClient(() => clientSettings({ ...dialing, certDir: certDir ?? dockers }, base));
    });
  }

  #credential(name: RepositoryName, host: HostSettings): CredentialSource {
    const { env, cloud, credential } = this.#engineOptions;
    const own = kept(this.#credentials, [name.registry, host], () => credentialSource(name.registry, host, env, cloud));
    return own ?? (async () => (this.#defaults.skipDockerConfig ? undefined : credential(name)));
  }
}

import { join } from 'node:path';
import { RegistryClient } from '../lib/oci/client.ts';
import { ensureEcrRepository } from '../lib/oci/cloud/ecr.ts';
import { Gate } from '../lib/oci/copy/gate.ts';
import { type Place, withMirrors } from '../lib/oci/copy/place.ts';
import type { Connection } from '../lib/oci/http/connection.ts';
import type { Quota } from '../lib/oci/http/headers.ts';
import { LayoutFolder } from '../lib/oci/layout/folder.ts';
import type { LoginSource } from '../lib/oci/login.ts';
import { formatRepository, normalizeRegistry, type RepositoryName } from '../lib/oci/reference.ts';
import type { ImageSource, ImageTarget } from '../lib/oci/repository.ts';
import type { Creds } from './creds.ts';
import { clientSettings, DOCKER_CERTIFICATES } from './dialing.ts';
import { searchRepositories } from './listers.ts';
import { isLayout, nameOf } from './location.ts';
import { loginSource } from './logins.ts';
import type { Defaults, HostSettings, Lister } from './model.ts';
import type { Surroundings } from './surroundings.ts';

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
  readonly #surroundings: Surroundings;
  readonly #clients = new Map<string, RegistryClient>();
  readonly #gates = new Map<string, Gate>();
  readonly #logins = new Map<string, LoginSource | undefined>();
  readonly #layouts = new Map<string, LayoutFolder>();
  readonly #created = new Map<string, Promise<unknown>>();

  constructor(creds: Creds, defaults: Defaults, surroundings: Surroundings) {
    this.#creds = creds;
    this.#defaults = defaults;
    this.#surroundings = surroundings;
  }

  source(name: RepositoryName, own?: HostSettings): Place {
    const images = this.#mirrored(name, this.#creds.of(name, own));
    return { name: nameOf(name), images: this.#surroundings.adaptSource?.(name, images) ?? images };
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
  origin(name: RepositoryName, own?: HostSettings): Place {
    return { name: nameOf(name), images: this.#open(name, this.#creds.of(name, own), 'read') };
  }

  target(name: RepositoryName, own?: HostSettings): Place<ImageTarget> {
    return { name: nameOf(name), images: this.#open(name, this.#creds.of(name, own), 'write') };
  }

  /** Makes sure that a push can succeed, where the registry needs a repository made first. */
  async prepare(name: RepositoryName, own?: HostSettings): Promise<void> {
    if (!this.#creds.of(name, own).createRepositories) return;
    const key = [formatRepository(name)];
    try {
      await kept(this.#created, key, () => ensureEcrRepository(name, this.#surroundings.cloud));
    } catch (error) {
      this.#created.delete(JSON.stringify(key));
      throw error;
    }
  }

  /** The pulls left, by the registry's last reply that said. */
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
    const login = await this.#login(root, host)();
    const list = (): Promise<string[]> =>
      (lister.type ?? 'catalog') === 'catalog'
        ? this.#client(root.registry, host).catalog(root.registry, login, { signal })
        : searchRepositories(lister, root.registry, { login, signal, connection: (other) => this.#connection(other) });
    return this.#gate(root.registry, host, 'read').run(list, signal);
  }

  /** Succeeds when the registry answers and takes the login. */
  async ping(registry: string, signal: AbortSignal): Promise<void> {
    const name = { registry, repository: '' };
    const host = this.#creds.of(name);
    await this.#client(registry, host).ping(registry, await this.#login(name, host)(), { signal });
  }

  /** Downloads a foreign layer, with no login. */
  async download(address: string, signal?: AbortSignal): Promise<AsyncIterable<Uint8Array>> {
    const url = new URL(address);
    const claim = { login: undefined, scopes: [] };
    return (await this.#connection(url.host).expect(url, { method: 'GET', signal }, claim)).chunks();
  }

  close(): void {
    for (const client of this.#clients.values()) client.close();
  }

  #connection(registry: string): Connection {
    return this.#client(registry, this.#creds.of({ registry, repository: '' })).connection(registry);
  }

  #open(name: RepositoryName, host: HostSettings, role: 'read' | 'write' | 'mirror'): ImageTarget {
    if (isLayout(name)) return kept(this.#layouts, [name.repository], () => new LayoutFolder(name.repository));
    const images = this.#client(name.registry, host).repository(name, this.#login(name, host));
    return this.#gate(name.registry, host, role).guard(images);
  }

  /** A mirror gets no retries, as there is another host to turn to. */
  #gate(registry: string, { reqConcurrent = 0 }: HostSettings, role: string): Gate {
    const limit = reqConcurrent > 0 ? reqConcurrent : REQUESTS_AT_ONCE;
    return kept(this.#gates, [registry, role, limit], () => new Gate(limit, role === 'mirror' ? 0 : undefined));
  }

  #client(registry: string, host: HostSettings): RegistryClient {
    const { hostname, tls, regcert, clientCert, clientKey, certDir, reqPerSec, blobChunk, blobMax, apiOpts } = host;
    const dialing = { hostname, tls, regcert, clientCert, clientKey, certDir, reqPerSec, blobChunk, blobMax, apiOpts };
    return kept(this.#clients, [registry, dialing], () => {
      const { userAgent, skipDockerConfig } = this.#defaults;
      const { settingsFor, env } = this.#surroundings;
      const dockers = env && !skipDockerConfig ? join(DOCKER_CERTIFICATES, registry) : undefined;
      const base = { ...settingsFor(registry), ...(userAgent && { userAgent }) };
      return new RegistryClient(() => clientSettings({ ...dialing, certDir: certDir ?? dockers }, base));
    });
  }

  #login(name: RepositoryName, host: HostSettings): LoginSource {
    const { env, cloud, login } = this.#surroundings;
    const own = kept(this.#logins, [name.registry, host], () => loginSource(name.registry, host, env, cloud));
    return own ?? (async () => (this.#defaults.skipDockerConfig ? undefined : login(name)));
  }
}

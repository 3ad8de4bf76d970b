import { LRUCache } from 'lru-cache';
import { repeat } from '../base/sleep.ts';
import { readCertificates } from '../config/certificates.ts';
import { DataFile } from '../config/input.ts';
import type { LiveConfig } from '../config/live.ts';
import type { WatchOptions } from '../config/watched-files.ts';
import { DockerConfig } from '../credentials/docker-config.ts';
import { type HostSettings, RegistryClient } from '../oci/client.ts';
import type { CredentialSource } from '../oci/credential.ts';
import { RegistryError } from '../oci/errors.ts';
import type { Connection } from '../oci/http/connection.ts';
import type { Quota } from '../oci/http/headers.ts';
import { isAllowed, matchesGlob } from '../oci/name-pattern.ts';
import {
  formatReference,
  formatRepository,
  normalizeRegistry,
  type RepositoryName,
  withTagOrDigest,
} from '../oci/reference.ts';
import { Breaker } from './breaker.ts';
import type { CredentialOption, Endpoint } from './endpoint.ts';
import { hostSettings, type NetworkOptions, type UpstreamConfig } from './hosts.ts';
import { type Mirror, type MirrorUse, mirrorsOf } from './mirrors.ts';
import { UpstreamSource } from './source.ts';

export interface OpenOptions {
  readonly mirrors: MirrorUse;
  /** No pull depends on these requests, so none is sent while the registry's Retry-After lasts. */
  readonly optional?: boolean;
}

const CA_POLL_MS = 5000;
/**
 * The limit on a list's size. A tenant's own registry can send pages without end, and the whole list is held in memory.
 */
const LIST_LIMIT = { pages: 1000, bytes: 16 * 1024 * 1024 };

/** Reads a credential from a Docker `config.json` at each use, so that it follows rotation. */
export function credentialFromFile(file: string, registry: string): CredentialSource {
  return async () => new DockerConfig((await DataFile.read(file, { duplicateKeys: true })).value).credential(registry);
}

/** Reaches upstream registries as the configuration allows, and follows changes to the configuration. */
export class Upstreams {
  /** Resolves host names. It is undefined for the system's resolver. */
  readonly resolver: NetworkOptions['resolver'];
  readonly #config: LiveConfig;
  readonly #settingsFor: (registry: string) => HostSettings;
  readonly #client: RegistryClient;
  readonly #buckets: RegistryClient;
  readonly #breakers = new LRUCache<string, Breaker>({ max: 500 });
  /** The hosts that only tentative fills have named, which might not be registries at all. */
  readonly #doubtful = new LRUCache<string, true>({ max: 500 });
  #ca: readonly string[] = [];

  static async start(config: LiveConfig, network: NetworkOptions, { log, signal }: WatchOptions): Promise<Upstreams> {
    const upstreams = new Upstreams(config, network);
    await upstreams.#readCaFiles();
    const reread = (): Promise<void> =>
      upstreams.#readCaFiles().catch((err: unknown) => log.error({ err }, 'cannot reload; the last good CAs stay'));
    config.onChange(() => void reread());
    void repeat(() => CA_POLL_MS, signal, reread);
    return upstreams;
  }

  private constructor(config: LiveConfig, network: NetworkOptions) {
    this.resolver = network.resolver;
    this.#config = config;
    this.#settingsFor = (registry) => ({
      ...hostSettings(this.#settings, registry, { ...network, ca: this.#ca }),
      listLimit: LIST_LIMIT,
    });
    this.#client = new RegistryClient(this.#settingsFor);
    this.#buckets = new RegistryClient((host) => ({ ...this.#settingsFor(host), transport: undefined }));
    config.onChange(() => this.close());
  }

  get #settings(): UpstreamConfig {
    return this.#config.current.upstreams;
  }

  allows(name: RepositoryName, tagOrDigest?: string): boolean {
    return isAllowed(this.#settings, name, tagOrDigest);
  }

  /** Throws for a repository, or an image of it, that the allow and deny lists rule out. */
  assertAllowed(name: RepositoryName, tagOrDigest?: string): void {
    if (this.allows(name, tagOrDigest)) return;
    const what = tagOrDigest ? formatReference(withTagOrDigest(name, tagOrDigest)) : formatRepository(name);
    throw new RegistryError('Forbidden', `${what} is ruled out by upstreams.allow or upstreams.deny`);
  }

  open(
    name: RepositoryName,
    credentials: readonly CredentialOption[],
    { mirrors: use, optional = false }: OpenOptions,
  ): UpstreamSource {
    this.assertAllowed(name);
    const mirrors = mirrorsOf(this.#settings, name, use).map((mirror) => ({
      ...this.#mirrorEndpoint(mirror),
      // A credential's refusal must be seen, as it ends that credential's access.
      moved: mirror.moved && credentials.includes(undefined),
    }));
    return new UpstreamSource(this.#endpoint(name, credentials), mirrors, optional);
  }

  /** Opens each of a repository's mirrors by itself, to look for a digest whatever its own registry says. */
  openMirrors(name: RepositoryName): UpstreamSource[] {
    this.assertAllowed(name);
    return mirrorsOf(this.#settings, name, 'all').map(
      (mirror) => new UpstreamSource(this.#mirrorEndpoint(mirror), [], false),
    );
  }

  /**
   * The connection to the store's bucket, with a registry's CAs and forbidden addresses. Its URLs come from the cache and
   * not from a registry, so the rules for private networks do not apply.
   */
  bucketConnection(host: string): Connection {
    return this.#buckets.connection(host);
  }

  isOffline(registry: string): boolean {
    return this.#settings.offline.some((host) => matchesGlob(normalizeRegistry(host), registry));
  }

  /** Lends `use` a client that has no connection, challenge or token yet, and so sees a registry as a new node would. */
  async withFreshClient<T>(use: (client: RegistryClient) => Promise<T>): Promise<T> {
    const client = new RegistryClient(this.#settingsFor);
    try {
      return await use(client);
    } finally {
      client.close();
    }
  }

  /** Whether a registry asks its clients to authenticate, so that a runtime would send it a credential. */
  challenges(registry: string): boolean {
    return this.#client.challenges(registry);
  }

  breaker(registry: string): Breaker {
    const breaker = this.#breakers.get(registry) ?? new Breaker();
    this.#breakers.set(registry, breaker);
    return breaker;
  }

  quota(registry: string): Quota | undefined {
    return this.#client.quota(registry);
  }

  /** Keeps a host that has not been asked before out of status and metrics, until `confirm` is called. */
  doubt(registry: string): void {
    if (!this.#breakers.has(registry)) this.#doubtful.set(registry, true);
  }

  confirm(registry: string): void {
    this.#doubtful.delete(registry);
  }

  /** The breakers of the registries that have answered or failed, the latest first. */
  breakers(): [registry: string, breaker: Breaker][] {
    return [...this.#breakers.entries()].filter(([registry, { isKnown }]) => isKnown && !this.#doubtful.has(registry));
  }

  close(): void {
    this.#client.close();
    this.#buckets.close();
  }

  #mirrorEndpoint({ name, loginFile }: Mirror): Endpoint {
    return this.#endpoint(name, [loginFile ? credentialFromFile(loginFile, name.registry) : undefined]);
  }

  #endpoint(name: RepositoryName, credentials: readonly CredentialOption[]): Endpoint {
    return {
      name,
      credentials,
      breaker: this.breaker(name.registry),
      open: (credential) => {
        if (this.isOffline(name.registry))
          throw new RegistryError('Unreachable', `${name.registry} counts as down, as upstreams.offline lists it`);
        return this.#client.repository(name, credential);
      },
    };
  }

  async #readCaFiles(): Promise<void> {
    const ca = await Promise.all(this.#settings.caFiles.map(readCertificates));
    if (ca.join() === this.#ca.join()) return;
    this.#ca = ca;
    this.close();
  }
}

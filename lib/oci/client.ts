import { LRUCache } from 'lru-cache';
import { Connection, type HostSettings } from './http/connection.ts';
import type { Quota } from './http/headers.ts';
import type { Login, LoginSource } from './login.ts';
import type { RepositoryName } from './reference.ts';
import { listed, pages, RemoteRepository } from './remote.ts';
import type { Call } from './repository.ts';

export type { HostSettings };

/** Larder's one registry client. It keeps connections and tokens per registry. */
export class RegistryClient {
  readonly #settingsFor: (registry: string) => HostSettings;
  readonly #connections = new LRUCache<string, Connection>({
    max: 500,
    dispose: (connection) => void connection.close().catch(() => undefined),
  });

  /** `settingsFor` is asked once per registry. */
  constructor(settingsFor: (registry: string) => HostSettings = () => ({})) {
    this.#settingsFor = settingsFor;
  }

  repository({ registry, repository }: RepositoryName, login?: Login | LoginSource): RemoteRepository {
    return new RemoteRepository(this.connection(registry), repository, login);
  }

  async catalog(registry: string, login?: Login, { signal }: Call = {}): Promise<string[]> {
    const claim = { login, scopes: ['registry:catalog:*'] };
    const replies = pages('/v2/_catalog', (target) =>
      this.connection(registry).expect(target, { method: 'GET', signal }, claim),
    );
    return listed(replies, 'repositories');
  }

  /** Succeeds when the registry answers, and accepts the login if one is given. */
  async ping(registry: string, login?: Login, { signal }: Call = {}): Promise<void> {
    await (await this.connection(registry).expect('/v2/', { method: 'GET', signal }, { login, scopes: [] })).discard();
  }

  /** The pull quota in the registry's last reply that stated one. */
  quota(registry: string): Quota | undefined {
    return this.#connections.peek(registry)?.quota;
  }

  /** For requests that the distribution API does not cover. */
  connection(registry: string): Connection {
    const connection = this.#connections.get(registry) ?? new Connection(registry, this.#settingsFor(registry));
    this.#connections.set(registry, connection);
    return connection;
  }

  /** Closes connections as their requests end. The client can still be used, and asks for settings anew. */
  close(): void {
    this.#connections.clear();
  }
}

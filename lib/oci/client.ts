import { LRUCache } from 'lru-cache';
import type { Credential, CredentialSource } from './credential.ts';
import { Connection, type HostSettings } from './http/connection.ts';
import type { Quota } from './http/headers.ts';
import { pages } from './http/paging.ts';
import type { RepositoryName } from './reference.ts';
import { listed, RemoteRepository } from './remote.ts';
import type { RequestOptions } from './repository.ts';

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

  repository({ registry, repository }: RepositoryName, credential?: Credential | CredentialSource): RemoteRepository {
    return new RemoteRepository(this.connection(registry), repository, credential);
  }

  async catalog(registry: string, credential?: Credential, { signal }: RequestOptions = {}): Promise<string[]> {
    const auth = { credential, scopes: ['registry:catalog:*'] };
    const responses = pages('/v2/_catalog', (target) =>
      this.connection(registry).expect(target, { method: 'GET', signal }, auth),
    );
    return listed(responses, 'repositories');
  }

  /** Succeeds when the registry answers, and accepts the credential if one is given. */
  async ping(registry: string, credential?: Credential, { signal }: RequestOptions = {}): Promise<void> {
    await (
      await this.connection(registry).expect('/v2/', { method: 'GET', signal }, { credential, scopes: [] })
    ).discard();
  }

  /** The pull quota in the registry's last response that stated one. */
  quota(registry: string): Quota | undefined {
    return this.#connections.peek(registry)?.quota;
  }

  /** Whether the registry has asked this client to authenticate. */
  challenges(registry: string): boolean {
    return this.#connections.peek(registry)?.challenges ?? false;
  }

  /** Gives the registry's connection, for requests that the distribution API does not cover. */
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

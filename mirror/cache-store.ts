import { TOKEN_HEADER } from '../lib/control/api.ts';
import { cacheSettings, type ReplicaSet, rankReplicas } from '../lib/control/replicas.ts';
import { cachePath } from '../lib/oci/cache-name.ts';
import { RegistryClient } from '../lib/oci/client.ts';
import { RegistryLimiter } from '../lib/oci/copy/limiter.ts';
import type { NamedRepository } from '../lib/oci/copy/named-repository.ts';
import type { RepositoryName } from '../lib/oci/reference.ts';
import type { ImageTarget } from '../lib/oci/repository.ts';

export interface CacheAccess {
  readonly replicas: ReplicaSet;
  /** The local address of each replica that is reached through a tunnel. */
  readonly via?: ReadonlyMap<string, string>;
  readonly ca: string | undefined;
  readonly token: string;
}

const REQUESTS_AT_ONCE = 8;

/** A cluster's cache as a registry. With the control token, it reads every stored image and takes pushes. */
export class CacheStore implements Disposable {
  readonly #replicas: ReplicaSet;
  readonly #via: CacheAccess['via'];
  readonly #client: RegistryClient;
  readonly #limiter = new RegistryLimiter(REQUESTS_AT_ONCE);

  constructor({ replicas, via, ca, token }: CacheAccess) {
    this.#via = via;
    this.#replicas = replicas;
    this.#client = new RegistryClient(() => ({ ...cacheSettings(ca), headers: { [TOKEN_HEADER]: token } }));
  }

  /** Opens the repository in which the cache keeps an upstream repository. */
  repository(upstream: RepositoryName): NamedRepository<ImageTarget> {
    const [owner = ''] = rankReplicas(this.#replicas, upstream);
    const name = { registry: this.#via?.get(owner) ?? owner, repository: cachePath(upstream) };
    return { name, images: this.#limiter.guard(this.#client.repository(name)) };
  }

  [Symbol.dispose](): void {
    this.#client.close();
  }
}

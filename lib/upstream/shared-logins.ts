import { LRUCache } from 'lru-cache';
import type { LoginSource } from '../oci/login.ts';
import type { UpstreamConfig } from './hosts.ts';
import { loginFromFile } from './upstreams.ts';

type SharedLogin = UpstreamConfig['logins'][number];
export type CloudLogin = (provider: NonNullable<SharedLogin['cloud']>, registry: string) => LoginSource;

/** Where the cluster-wide logins come from: a mounted file, or a cloud's token service. */
export class SharedLogins {
  readonly #cloudLogin: CloudLogin;
  /** By provider and registry, since each keeps its token. A pod can name any number of hosts under one pattern. */
  readonly #cloud = new LRUCache<string, LoginSource>({ max: 1000 });

  constructor(cloudLogin: CloudLogin) {
    this.#cloudLogin = cloudLogin;
  }

  sourceOf({ file, cloud }: SharedLogin, registry: string): LoginSource | undefined {
    if (!cloud) return file ? loginFromFile(file, registry) : undefined;
    const source = this.#cloud.get(`${cloud} ${registry}`) ?? this.#cloudLogin(cloud, registry);
    this.#cloud.set(`${cloud} ${registry}`, source);
    return source;
  }
}

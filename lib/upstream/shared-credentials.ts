import { LRUCache } from 'lru-cache';
import type { CredentialSource } from '../oci/credential.ts';
import type { UpstreamConfig } from './hosts.ts';
import { credentialFromFile } from './upstreams.ts';

type SharedCredential = UpstreamConfig['logins'][number];
export type CloudCredential = (provider: NonNullable<SharedCredential['cloud']>, registry: string) => CredentialSource;

/** Where the cluster-wide credentials come from: a mounted file, or a cloud's token service. */
export class SharedCredentials {
  readonly #cloudCredential: CloudCredential;
  /**
   * The cloud sources by provider and registry, which are reused because each holds a token. The cache is bounded, as
   * pods can name any number of hosts that match one pattern.
   */
  readonly #cloud = new LRUCache<string, CredentialSource>({ max: 1000 });

  constructor(cloudCredential: CloudCredential) {
    this.#cloudCredential = cloudCredential;
  }

  sourceOf({ file, cloud }: SharedCredential, registry: string): CredentialSource | undefined {
    if (!cloud) return file ? credentialFromFile(file, registry) : undefined;
    const source = this.#cloud.get(`${cloud} ${registry}`) ?? this.#cloudCredential(cloud, registry);
    this.#cloud.set(`${cloud} ${registry}`, source);
    return source;
  }
}

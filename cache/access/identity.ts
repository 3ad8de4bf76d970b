import { createHmac, randomBytes } from 'node:crypto';
import { isScopedToken, redeemScopedToken } from '../../lib/control/scoped-token.ts';
import type { PasswordCredential } from '../../lib/oci/credential.ts';
import { matchesName } from '../../lib/oci/name-pattern.ts';
import type { RepositoryName } from '../../lib/oci/reference.ts';
import type { LiveConfig } from '../../lib/service/config/live.ts';
import { type CloudCredential, SharedCredentials } from '../../lib/upstream/shared-credentials.ts';
import type { CredentialOption } from '../../lib/upstream/source.ts';

/** Someone on whose behalf upstream is asked. */
export interface Identity {
  /** Tells identities apart in memory, and gives nothing away. */
  readonly key: string;
  /** What a grant is the hash of. */
  readonly secret: string;
  readonly credential: CredentialOption;
}

export const ANONYMOUS: Identity = { key: '', secret: '', credential: undefined };

/** Turns what clients present into identities, and holds the credentials that belong to Larder itself. */
export class Identities {
  readonly #config: LiveConfig;
  readonly #token: string | undefined;
  readonly #shared: SharedCredentials;
  readonly #pepper = randomBytes(32);

  constructor(config: LiveConfig, token: string | undefined, cloudCredential: CloudCredential) {
    this.#config = config;
    this.#token = token;
    this.#shared = new SharedCredentials(cloudCredential);
  }

  /** A scoped token stands for its cluster-wide credential. One that is forged, expired or for another name stands for nobody. */
  of(name: RepositoryName, credentials: readonly PasswordCredential[]): Identity[] {
    return credentials.flatMap((credential) => {
      if (!isScopedToken(credential))
        return this.#identity(JSON.stringify([credential.username, credential.password]), credential);
      const redeemed = this.#token && redeemScopedToken(this.#token, credential, Date.now());
      return redeemed ? this.shared(name, redeemed) : [];
    });
  }

  /** The cluster-wide credentials for a repository, or the one of them with that name. */
  shared(name: RepositoryName, only?: string): Identity[] {
    return this.#config.current.upstreams.logins
      .filter((credential) => matchesName(credential.match, name) && (only === undefined || credential.name === only))
      .map((credential) =>
        this.#identity(`shared:${credential.name}`, this.#shared.sourceOf(credential, name.registry)),
      );
  }

  #identity(secret: string, credential: CredentialOption): Identity {
    return { key: createHmac('sha256', this.#pepper).update(secret).digest('base64'), secret, credential };
  }
}

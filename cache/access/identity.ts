import { createHmac, randomBytes } from 'node:crypto';
import { isVoucher, redeemVoucher } from '../../lib/control/shared-login.ts';
import type { PasswordLogin } from '../../lib/oci/login.ts';
import { matchesName } from '../../lib/oci/name-pattern.ts';
import type { RepositoryName } from '../../lib/oci/reference.ts';
import type { LiveConfig } from '../../lib/service/config/live.ts';
import { type CloudLogin, SharedLogins } from '../../lib/upstream/shared-logins.ts';
import type { Credential } from '../../lib/upstream/source.ts';

/** Someone on whose behalf upstream is asked. */
export interface Identity {
  /** Tells identities apart in memory, and gives nothing away. */
  readonly key: string;
  /** What a grant is the hash of. */
  readonly secret: string;
  readonly credential: Credential;
}

export const ANONYMOUS: Identity = { key: '', secret: '', credential: undefined };

/** Turns what clients present into identities, and holds the logins that belong to Larder itself. */
export class Identities {
  readonly #config: LiveConfig;
  readonly #token: string | undefined;
  readonly #shared: SharedLogins;
  readonly #pepper = randomBytes(32);

  constructor(config: LiveConfig, token: string | undefined, cloudLogin: CloudLogin) {
    this.#config = config;
    this.#token = token;
    this.#shared = new SharedLogins(cloudLogin);
  }

  /** A voucher stands for its cluster-wide login. One that is forged, expired or for another name stands for nobody. */
  of(name: RepositoryName, logins: readonly PasswordLogin[]): Identity[] {
    return logins.flatMap((login) => {
      if (!isVoucher(login)) return this.#identity(JSON.stringify([login.username, login.password]), login);
      const redeemed = this.#token && redeemVoucher(this.#token, login, Date.now());
      return redeemed ? this.shared(name, redeemed) : [];
    });
  }

  /** The cluster-wide logins for a repository, or the one of them with that name. */
  shared(name: RepositoryName, only?: string): Identity[] {
    return this.#config.current.upstreams.logins
      .filter((login) => matchesName(login.match, name) && (only === undefined || login.name === only))
      .map((login) => this.#identity(`shared:${login.name}`, this.#shared.sourceOf(login, name.registry)));
  }

  #identity(secret: string, credential: Credential): Identity {
    return { key: createHmac('sha256', this.#pepper).update(secret).digest('base64'), secret, credential };
  }
}

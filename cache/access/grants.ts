import { scrypt } from 'node:crypto';
import { promisify } from 'node:util';
import { LRUCache } from 'lru-cache';
import { mutex } from '../../lib/async/concurrency.ts';
import { parseDuration } from '../../lib/go/duration.ts';
import { matchesName } from '../../lib/oci/name-pattern.ts';
import type { RepositoryName } from '../../lib/oci/reference.ts';
import type { LiveConfig } from '../../lib/service/config/live.ts';
import type { MetadataIndex } from '../metadata/metadata-index.ts';
import { isPublic } from '../records/record.ts';
import { ANONYMOUS, type Identity } from './identity.ts';

/** Cloud credentials change twice a day, and each is a grant. The oldest go first. */
const MAX_GRANTS = 500;
/** A grant's time is written anew once this share of its life has passed, so that pulls seldom cause a write. */
const RENEW_AFTER_SHARE = 0.01;

const slowHash = promisify<string, string, number, Buffer>(scrypt);

/** What upstream last said of each identity, kept in the records so that it holds in an outage and after a restart. */
export class Grants {
  readonly #metadata: MetadataIndex;
  readonly #config: LiveConfig;
  readonly #hashes = new LRUCache<string, Promise<string>>({ max: 10_000 });
  /** Each hash takes 16 MiB and a thread that file reads need. */
  readonly #oneAtATime = mutex();

  constructor(metadata: MetadataIndex, config: LiveConfig) {
    this.#metadata = metadata;
    this.#config = config;
  }

  /** Whether anyone may pull the repository, whatever upstream says. */
  isDeclaredPublic(name: RepositoryName): boolean {
    const patterns = this.#config.current.cache.access.public;
    return this.#metadata.of(name).visibility === 'declared' || patterns.some((pattern) => matchesName(pattern, name));
  }

  async allows(name: RepositoryName, who: Identity): Promise<boolean> {
    if (who === ANONYMOUS) return isPublic(this.#metadata.of(name));
    if (this.#metadata.of(name).grants.size === 0) return false;
    const hash = await this.#hash(name, who);
    return Date.now() - (this.#metadata.of(name).grants.get(hash) ?? Number.NEGATIVE_INFINITY) < this.#lifeMs;
  }

  async approve(name: RepositoryName, who: Identity): Promise<void> {
    if (who === ANONYMOUS) return this.#setVisibility(name, 'public');
    const hash = await this.#hash(name, who);
    const now = Date.now();
    if (now - (this.#metadata.of(name).grants.get(hash) ?? 0) < this.#lifeMs * RENEW_AFTER_SHARE) return;
    this.#metadata.change(name, `grant ${hash}`, (record) => {
      record.visibility ??= 'private';
      record.grants.delete(hash);
      record.grants.set(hash, now);
      for (const oldest of record.grants.keys().take(Math.max(0, record.grants.size - MAX_GRANTS)))
        record.grants.delete(oldest);
    });
  }

  /** A name that nobody was let into gets no record, so that refusals cannot fill the store. */
  async revoke(name: RepositoryName, who: Identity): Promise<void> {
    if (!(await this.allows(name, who))) return;
    if (who === ANONYMOUS) return this.#setVisibility(name, 'private');
    const hash = await this.#hash(name, who);
    this.#metadata.change(name, `grant ${hash}`, ({ grants }) => void grants.delete(hash));
  }

  get #lifeMs(): number {
    return parseDuration(this.#config.current.cache.access.grantFor);
  }

  #setVisibility(name: RepositoryName, visibility: 'public' | 'private'): void {
    if ([visibility, 'declared'].includes(this.#metadata.of(name).visibility ?? '')) return;
    this.#metadata.change(name, 'visibility', (record) => {
      // While anyone was let in, an approval said nothing about the credential.
      if (record.visibility === 'public' && visibility === 'private') record.grants.clear();
      if (record.visibility !== 'declared') record.visibility = visibility;
    });
  }

  #hash(name: RepositoryName, who: Identity): Promise<string> {
    const { salt } = this.#metadata.of(name);
    const hash =
      this.#hashes.get(salt + who.key) ??
      this.#oneAtATime(async () => (await slowHash(who.secret, salt, 32)).toString('base64url'));
    this.#hashes.set(salt + who.key, hash);
    return hash;
  }
}

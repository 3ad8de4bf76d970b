import type { Leases, Needs } from '../../lib/control/api.ts';
import { parseDuration } from '../../lib/go/duration.ts';
import type { Digest } from '../../lib/oci/digest.ts';
import { formatPlatform, hostPlatform, type Platform, parsePlatform } from '../../lib/oci/platform.ts';
import { formatRepository, type RepositoryName } from '../../lib/oci/reference.ts';
import type { LiveConfig } from '../../lib/service/config/live.ts';
import type { Policy } from './retention.ts';

const FOREVER = Number.POSITIVE_INFINITY;

/** Who wants what kept: the cluster, the configuration, and the fills under way. */
export class GcRoots {
  /** Whether an operator says what is in use. Until it has, nothing can be known to be unused. */
  readonly managed: boolean;
  readonly #config: LiveConfig;
  readonly #leases = new Set<Leases[number]>();
  #needs: { keep: Set<string>; known: Set<string>; platforms: Platform[] } | undefined;

  constructor(config: LiveConfig, managed: boolean) {
    this.#config = config;
    this.managed = managed;
  }

  setNeeds({ keep, known, platforms }: Needs): void {
    this.#needs = { keep: new Set(keep), known: new Set(known), platforms: platforms.map(parsePlatform) };
  }

  /** What must be kept, once an operator has said. */
  get needed(): ReadonlySet<string> | undefined {
    return this.#needs?.keep;
  }

  /** The platforms to store, in an order that is the same for the same set. */
  platforms(asked: readonly Platform[] = []): Platform[] {
    const own = [...asked, ...(this.#needs?.platforms ?? [])];
    const all = [
      ...(own.length > 0 ? own : [hostPlatform()]),
      ...this.#config.current.cache.platforms.map(parsePlatform),
    ];
    return [...new Set(all.map(formatPlatform))].sort().map(parsePlatform);
  }

  /** Keeps content that no image owns yet, until the result is disposed of. */
  lease(name: RepositoryName, digests: readonly Digest[]): Disposable {
    const lease = { repository: formatRepository(name), digests };
    this.#leases.add(lease);
    return { [Symbol.dispose]: () => void this.#leases.delete(lease) };
  }

  get leases(): Leases {
    return [...this.#leases];
  }

  /** `elsewhere` is what other replicas hold. */
  policy(targetBytes: number, elsewhere: Leases = []): Policy {
    const { expireAfter, supersededFor } = this.#config.current.cache;
    const blind = this.managed && !this.#needs;
    const held = new Map<string, Set<Digest>>();
    for (const { repository, digests } of [...this.#leases, ...elsewhere])
      held.set(repository, new Set([...(held.get(repository) ?? []), ...digests]));
    return {
      now: Date.now(),
      keep: this.#needs?.keep ?? new Set(),
      known: this.#needs?.known ?? new Set(),
      held,
      expireAfterMs: blind ? FOREVER : parseDuration(expireAfter),
      supersededForMs: blind ? FOREVER : parseDuration(supersededFor),
      targetBytes: blind ? FOREVER : targetBytes,
    };
  }
}

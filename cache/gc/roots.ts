import type { LiveConfig } from '../../lib/config/live.ts';
import type { Leases, RetentionSet } from '../../lib/control/api.ts';
import { parseDuration } from '../../lib/go/duration.ts';
import type { Digest } from '../../lib/oci/digest.ts';
import { formatPlatform, hostPlatform, type Platform, parsePlatform } from '../../lib/oci/platform.ts';
import { formatRepository, type RepositoryName } from '../../lib/oci/reference.ts';
import type { Installs } from './installs.ts';
import type { Policy } from './retention.ts';

const FOREVER = Number.POSITIVE_INFINITY;

/** What garbage collection must keep: the cluster's retention set, and the leases of the fills under way. */
export class GcRoots {
  /** Whether an operator says what is in use. Until it has, nothing is known to be unused. */
  readonly managed: boolean;
  /** Rises whenever less may have to be kept. */
  revision = 0;
  /** The stored images that some of their pods could not pull, once an operator has said which they are. */
  inaccessible: ReadonlySet<string> | undefined;
  /** How many stores hold each last copy, as far as an operator has said. */
  lastCopies: ReadonlyMap<string, number> = new Map();
  /** The capacity of the store's claim, once an operator has said. */
  volumeBytes: number | undefined;
  /** The operator's count of the pulls that were served while upstream failed. */
  outagePulls: number | undefined;
  readonly #config: LiveConfig;
  readonly #installs: Installs;
  readonly #leases = new Set<Leases[number]>();
  #retention: (Pick<Policy, 'needed' | 'tracked' | 'revisions'> & { platforms: Platform[] }) | undefined;

  constructor(config: LiveConfig, managed: boolean, installs: Installs) {
    this.#config = config;
    this.#installs = installs;
    this.managed = managed;
    config.onChange(() => this.revision++);
  }

  setRetentionSet(set: RetentionSet): void {
    const { install, keep, known, revisions, platforms, inaccessible, lastCopies = {}, volumeBytes } = set;
    if (install) this.#installs.identify(install, set.installedAt);
    this.#retention = {
      needed: new Set(keep),
      tracked: new Set(known),
      revisions: new Set(revisions),
      platforms: platforms.map(parsePlatform),
    };
    this.inaccessible = new Set(inaccessible);
    this.lastCopies = new Map(Object.entries(lastCopies));
    this.volumeBytes = volumeBytes;
    this.outagePulls = set.outagePulls;
    this.revision++;
  }

  /** The images that must be kept, once an operator has said which they are. */
  get needed(): ReadonlySet<string> | undefined {
    return this.#retention?.needed;
  }

  /** The platforms to store, in an order that is the same for the same set. */
  platforms(asked: readonly Platform[] = []): Platform[] {
    const wanted = [...asked, ...(this.#retention?.platforms ?? [])];
    const all = [
      ...(wanted.length > 0 ? wanted : [hostPlatform()]),
      ...this.#config.current.cache.platforms.map(parsePlatform),
    ];
    return [...new Set(all.map(formatPlatform))].sort().map(parsePlatform);
  }

  /** Keeps content that no image owns yet, until the result is disposed of. */
  lease(name: RepositoryName, digests: readonly Digest[]): Disposable {
    const lease = { repository: formatRepository(name), digests };
    this.#leases.add(lease);
    return {
      [Symbol.dispose]: () => {
        this.#leases.delete(lease);
        this.revision++;
      },
    };
  }

  get leases(): Leases {
    return [...this.#leases];
  }

  /** `elsewhere` has the leases of other replicas. */
  policy(targetBytes: number, elsewhere: Leases = []): Policy {
    const { expireAfter, supersededFor } = this.#config.current.cache;
    const uninformed = (this.managed && !this.#retention) || this.#installs.sharedUntil !== undefined;
    const byRepository = Map.groupBy([...this.#leases, ...elsewhere], ({ repository }) => repository);
    const digestsOf = (leases: Leases): Set<Digest> => new Set(leases.flatMap(({ digests }) => digests));
    return {
      now: Date.now(),
      needed: this.#retention?.needed ?? new Set(),
      tracked: this.#retention?.tracked ?? new Set(),
      revisions: this.#retention?.revisions ?? new Set(),
      unanswered: new Set(),
      leased: new Map(byRepository.entries().map(([repository, leases]) => [repository, digestsOf(leases)])),
      keepsAllManifests: uninformed,
      expireAfterMs: uninformed ? FOREVER : parseDuration(expireAfter),
      supersededForMs: uninformed ? FOREVER : parseDuration(supersededFor),
      targetBytes: uninformed ? FOREVER : targetBytes,
    };
  }
}

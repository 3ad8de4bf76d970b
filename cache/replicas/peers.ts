import { LRUCache } from 'lru-cache';
import { pause, repeat } from '../../lib/async/sleep.ts';
import type { Leases } from '../../lib/control/api.ts';
import type { ControlClient } from '../../lib/control/client.ts';
import type { MetadataIndex } from '../metadata/metadata-index.ts';
import { PAUSE_MS, type PeerBarrier } from './peer-barrier.ts';

export interface PeerOptions {
  /** This replica, as `list` names it. */
  readonly self: string;
  /** The host and port of every replica, ready or not. One that is new may be missing for a while. */
  readonly list: () => Promise<string[]>;
  readonly client: Pick<ControlClient, 'callReplica'>;
}

const RENEW_EVERY_MS = 2000;
/** A collector that has not renewed the pause stops this long before it lapses. */
const MARGIN_MS = 2000;
/** An upload under way may take this long to end. */
const DRAIN_MS = 120_000;
const ANNOUNCEMENT = { deadlineMs: 2000, lifeMs: 15_000 };

/** The other replicas on the same store, and the way in which a collection stops their writes. */
export class Peers {
  readonly #options: PeerOptions | undefined;
  readonly #peerBarrier: PeerBarrier;
  readonly #metadata: MetadataIndex;
  readonly #announced = new LRUCache<string, true>({ max: 1000, ttl: ANNOUNCEMENT.lifeMs });
  #listed: string[] = [];
  #resync: { readonly among: string; readonly read: Promise<void> } | undefined;

  constructor(options: PeerOptions | undefined, peerBarrier: PeerBarrier, metadata: MetadataIndex) {
    this.#metadata = metadata;
    this.#options = options;
    this.#peerBarrier = peerBarrier;
  }

  /** All replicas, this one included, as they were last found. */
  get addresses(): readonly string[] {
    if (!this.#options) return [];
    return [...new Set([this.#options.self, ...this.#listed, ...this.#announced.keys()])].sort();
  }

  announcedBy(address: string): void {
    this.#announced.set(address, true);
  }

  /** Reads the records once for each change of the replicas that work, since those of the others are stale here. */
  async resyncAmong(replicas: readonly string[]): Promise<void> {
    if (!this.#options) return;
    const among = replicas.toSorted().join();
    if (this.#resync?.among !== among) this.#resync = { among, read: this.#metadata.sync() };
    await this.#resync.read.catch((error: unknown) => {
      this.#resync = undefined;
      throw error;
    });
  }

  /** Makes this replica known to the others, whose DNS answers may be older than it. Gives those that are collecting. */
  async announce(): Promise<string[]> {
    if (!this.#options) return [];
    const { self, client } = this.#options;
    const collecting = async (address: string): Promise<string[]> => {
      const answer = await client.callReplica(
        address,
        'greet',
        { from: self },
        AbortSignal.timeout(ANNOUNCEMENT.deadlineMs),
      );
      return answer.collecting ? [address] : [];
    };
    return (await Promise.all((await this.#others()).map((address) => collecting(address).catch(() => [])))).flat();
  }

  /** A replica that starts during a collection has not been told of it, so it asks before it writes. */
  async join(): Promise<void> {
    for (const collector of await this.announce().catch(() => [])) await this.#peerBarrier.hold(collector, PAUSE_MS);
  }

  /**
   * Runs `work` while no other replica writes, with what their fills hold. Its signal aborts before any of them could
   * begin again.
   */
  async whilePaused<T>(signal: AbortSignal, work: (signal: AbortSignal, holds: Leases) => Promise<T>): Promise<T> {
    if (!this.#options) return work(signal, []);
    const over = new AbortController();
    const held = AbortSignal.any([signal, over.signal]);
    let lapse: NodeJS.Timeout | undefined;
    const renew = async (): Promise<Leases> => {
      const safeUntil = performance.now() + PAUSE_MS - MARGIN_MS;
      const holds = await this.#tell(PAUSE_MS);
      if (performance.now() >= safeUntil) throw tooLate();
      clearTimeout(lapse);
      lapse = setTimeout(() => over.abort(tooLate()), safeUntil - performance.now());
      return holds;
    };

    let renewing: Promise<void> | undefined;
    try {
      const holds = await untilDrained(renew, held);
      renewing = repeat(
        () => RENEW_EVERY_MS,
        held,
        () => renew().catch((error: unknown) => over.abort(error)),
      );
      return await work(held, holds);
    } finally {
      over.abort();
      await renewing;
      clearTimeout(lapse);
      await this.#tell(0).catch(() => undefined);
    }
  }

  async #others(): Promise<string[]> {
    this.#listed = (await this.#options?.list()) ?? [];
    return this.addresses.filter((address) => address !== this.#options?.self);
  }

  async #tell(forMs: number): Promise<Leases> {
    if (!this.#options) return [];
    const { self, client } = this.#options;
    const outcomes = await Promise.allSettled(
      (await this.#others()).map((address) => client.callReplica(address, 'pause', { by: self, forMs })),
    );
    return outcomes.flatMap((outcome) => {
      if (outcome.status === 'fulfilled') return outcome.value.holds;
      // A replica stops writing before it stops listening, and asks before it starts.
      if (String(outcome.reason).includes('ECONNREFUSED')) return [];
      throw new Error(`cannot pause the writes of another replica: ${String(outcome.reason)}`);
    });
  }
}

function tooLate(): Error {
  return new Error('the pause of the other replicas was not renewed in time');
}

async function untilDrained(ask: () => Promise<Leases>, signal: AbortSignal): Promise<Leases> {
  for (const deadline = performance.now() + DRAIN_MS; ; ) {
    try {
      return await ask();
    } catch (error) {
      if (performance.now() > deadline || !(await pause(500, signal))) throw error;
    }
  }
}

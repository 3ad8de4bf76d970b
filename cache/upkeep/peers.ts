import type { ControlClient } from '../../lib/control/client.ts';
import { pause, repeat } from '../../lib/service/periodic.ts';
import type { Catalog } from '../catalog/catalog.ts';
import type { Writes } from '../store/writes.ts';

export interface PeerOptions {
  /** This replica, as `list` names it. */
  readonly self: string;
  /** The host and port of every replica, ready or not. */
  readonly list: () => Promise<string[]>;
  readonly client: Pick<ControlClient, 'callReplica'>;
}

/** A pause lapses unless it is renewed, so it cannot outlive its collector by more than this. */
const PAUSE_MS = 12_000;
const RENEW_EVERY_MS = 2000;
/** An upload under way may take this long to end. */
const DRAIN_MS = 120_000;

/** The other replicas on the same store, and the pause through which a collection stops the writes of all. */
export class Peers {
  readonly #options: PeerOptions | undefined;
  readonly #writes: Writes;
  readonly #catalog: Catalog;
  #addresses: string[] = [];
  #paused: { drained: Promise<unknown>; resume: () => void; lapse?: NodeJS.Timeout } | undefined;

  constructor(options: PeerOptions | undefined, writes: Writes, catalog: Catalog) {
    this.#options = options;
    this.#writes = writes;
    this.#catalog = catalog;
  }

  /** Whether another replica is collecting. */
  get paused(): boolean {
    return this.#paused !== undefined;
  }

  /** All replicas, this one included, as they were last found. */
  get addresses(): readonly string[] {
    return this.#addresses;
  }

  async refresh(): Promise<string[]> {
    if (!this.#options) return [];
    const { self, list } = this.#options;
    this.#addresses = [...new Set([self, ...(await list())])].sort();
    return this.#addresses.filter((address) => address !== self);
  }

  /** A replica that starts during a collection has not been told of it, so it asks before it writes. */
  async join(): Promise<void> {
    const client = this.#options?.client;
    if (!client) return;
    const others = await this.refresh().catch(() => []);
    const statuses = await Promise.allSettled(
      others.map((address) => client.callReplica(address, 'status', {}, AbortSignal.timeout(2000))),
    );
    if (statuses.some((status) => status.status === 'fulfilled' && status.value.store.collecting))
      await this.pauseFor(PAUSE_MS);
  }

  /** Serves another replica's request. What this one has stored is saved first, or the collector would not know of it. */
  async pauseFor(ms: number): Promise<void> {
    clearTimeout(this.#paused?.lapse);
    if (ms === 0) return this.#resume();
    if (!this.#paused) {
      const { drained, resume } = this.#writes.pause();
      const save = (): Promise<unknown> =>
        Promise.all(this.#catalog.all().map((record) => this.#catalog.saveNow(record)));
      this.#paused = { drained: drained.then(save), resume };
    }
    this.#paused.lapse = setTimeout(() => this.#resume(), Math.min(ms, PAUSE_MS)).unref();
    await this.#paused.drained;
  }

  /** Runs `work` while no other replica writes. Its signal aborts before any of them could begin again. */
  async whilePaused<T>(signal: AbortSignal, work: (signal: AbortSignal) => Promise<T>): Promise<T> {
    if (!this.#options) return work(signal);
    const over = new AbortController();
    const held = AbortSignal.any([signal, over.signal]);
    let renewing: Promise<void> | undefined;
    try {
      await this.#drain(held);
      renewing = repeat(
        () => RENEW_EVERY_MS,
        held,
        () => this.#tell(PAUSE_MS).catch((error: unknown) => over.abort(error)),
      );
      return await work(held);
    } finally {
      over.abort();
      await renewing;
      await this.#tell(0).catch(() => undefined);
    }
  }

  async #drain(signal: AbortSignal): Promise<void> {
    for (const deadline = performance.now() + DRAIN_MS; ; ) {
      try {
        return await this.#tell(PAUSE_MS);
      } catch (error) {
        if (performance.now() > deadline || !(await pause(500, signal))) throw error;
      }
    }
  }

  async #tell(forMs: number): Promise<void> {
    const others = await this.refresh();
    const outcomes = await Promise.allSettled(
      others.map(async (address) => this.#options?.client.callReplica(address, 'pause', { forMs })),
    );
    // Nothing listens at a replica that has stopped or not yet started, and then it is not writing either.
    const failure = outcomes.find(
      (outcome) => outcome.status === 'rejected' && !String(outcome.reason).includes('ECONNREFUSED'),
    );
    if (failure?.status === 'rejected')
      throw new Error(`cannot pause the writes of another replica: ${String(failure.reason)}`);
  }

  #resume(): void {
    this.#paused?.resume();
    this.#paused = undefined;
  }
}

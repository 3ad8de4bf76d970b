import { LRUCache } from 'lru-cache';
import { messageOf } from '../../lib/base/message.ts';
import { pause, repeat } from '../../lib/base/sleep.ts';
import type { Leases, ResponseOf } from '../../lib/control/api.ts';
import type { ControlClient } from '../../lib/control/client.ts';
import type { Connection } from '../../lib/oci/http/connection.ts';
import { codeOf } from '../../lib/oci/http/transport.ts';
import { PAUSE_MS, type PeerBarrier } from './peer-barrier.ts';

export interface PeerOptions {
  /** This replica, as `list` names it. */
  readonly self: string;
  /** The host and port of every replica, ready or not. One that is new may be missing for a while. */
  readonly list: () => Promise<string[]>;
  readonly client: Pick<ControlClient, 'callReplica' | 'connection' | 'storeAt'>;
  /** Whether the replicas share the store, which is the default, or this one has a volume or its pod's disk to itself. */
  readonly store?: 'shared' | 'volume' | 'ephemeral';
  readonly node?: string;
  readonly zone?: string;
  /** How long a pause of the others lasts unless it is renewed, up to `PAUSE_MS`. */
  readonly pauseMs?: number;
  /** Replaces the times that copying between stores goes by. */
  readonly times?: { pollMs?: number; listMs?: number; patienceMs?: number; discoveryMs?: number };
}

export function sharesStore(options: PeerOptions | undefined): boolean {
  return options !== undefined && (options.store ?? 'shared') === 'shared';
}

export interface ServingReplica {
  readonly address: string;
  /** It is empty where the cluster does not tell a pod its zone. */
  readonly zone: string;
}

/** What came of an announcement. A replica that refuses connections is gone, and is left out. */
export type PeerAnswer = { readonly address: string } & (
  | { readonly response: ResponseOf<'greet'>; readonly error?: undefined }
  | { readonly response?: undefined; readonly error: unknown }
);

const RENEW_EVERY_MS = 2000;
/** A replica that has not renewed its pause of the others stops this long before that lapses. */
const MARGIN_MS = 2000;
/** An upload under way may take this long to end. */
const DRAIN_MS = 120_000;
const ANNOUNCEMENT = { deadlineMs: 2000, lifeMs: 15_000 };

/** The other replicas, and the protocol by which this one stops their writes to a store that they share. */
export class Peers {
  readonly shared: boolean;
  /** What came of the last announcement. */
  answers: readonly PeerAnswer[] = [];
  /** Whether the last listing had this replica. It is undefined until there has been one. */
  isListed: boolean | undefined;
  readonly #options: PeerOptions | undefined;
  readonly #peerBarrier: PeerBarrier;
  readonly #announced = new LRUCache<string, true>({ max: 1000, ttl: ANNOUNCEMENT.lifeMs });
  #listed: string[] = [];

  constructor(options: PeerOptions | undefined, peerBarrier: PeerBarrier) {
    this.#options = options;
    this.shared = sharesStore(options);
    this.#peerBarrier = peerBarrier;
  }

  /** All replicas, this one included, as they were last found. */
  get addresses(): readonly string[] {
    if (!this.#options) return [];
    return [...new Set([this.#options.self, ...this.#listed, ...this.#announced.keys()])].sort();
  }

  get zone(): string {
    return this.#options?.zone ?? '';
  }

  /** This replica, and then the others on a shared store that answered its last announcement. */
  get serving(): readonly ServingReplica[] {
    if (!this.#options || !this.shared) return [];
    const others = this.answers.flatMap(({ address, response }) =>
      response && (!response.state || response.sharedStore !== undefined) ? { address, zone: response.zone } : [],
    );
    return [{ address: this.#options.self, zone: this.zone }, ...others];
  }

  /** Gives undefined for any address but another replica's, because a client may have named it. */
  connectionTo(address: string): Connection | undefined {
    const isPeer = address !== this.#options?.self && this.addresses.includes(address);
    return isPeer ? this.#options?.client.connection(address) : undefined;
  }

  announcedBy(address: string): void {
    this.#announced.set(address, true);
  }

  /** Makes this replica known to the others, whose DNS answers may be older. `revisions` has each one's last answer. */
  async announce(revisions?: ReadonlyMap<string, string | undefined>): Promise<PeerAnswer[]> {
    await this.list();
    return this.greet(revisions);
  }

  /** Looks the replicas up. Their name has no address before the first of them is listed, and after an uninstall. */
  async list(): Promise<void> {
    if (!this.#options) return;
    try {
      this.#listed = await this.#options.list();
      this.isListed = this.#listed.includes(this.#options.self);
    } catch (error) {
      if (codeOf(error) === 'ENOTFOUND') this.isListed = false;
      throw error;
    }
  }

  /** Announces this replica to those that are known already. */
  async greet(revisions?: ReadonlyMap<string, string | undefined>): Promise<PeerAnswer[]> {
    if (!this.#options) return [];
    const { self, client } = this.#options;
    const ask = async (address: string): Promise<PeerAnswer[]> => {
      const request = { from: self, since: revisions?.get(address) };
      try {
        return [
          {
            address,
            response: await client.callReplica(address, 'greet', request, AbortSignal.timeout(ANNOUNCEMENT.deadlineMs)),
          },
        ];
      } catch (error) {
        return isRefused(error) ? [] : [{ address, error }];
      }
    };
    const answers = (await Promise.all(this.#others.map(ask))).flat();
    this.answers = answers;
    return answers;
  }

  /**
   * A replica that starts during a garbage collection has not been paused, so it asks before it writes. Where it gets
   * no answer it pauses too, for long enough that a replica which is collecting will find it.
   */
  async join(): Promise<PeerAnswer[]> {
    if (!this.shared) return [];
    const answers = await this.announce().catch((error: unknown): PeerAnswer[] =>
      codeOf(error) === 'ENOTFOUND' ? [] : [{ address: '', error }],
    );
    for (const { address, response } of answers) {
      if (response?.collecting ?? true)
        await this.#peerBarrier.pause(address, response ? PAUSE_MS : 2 * RENEW_EVERY_MS);
    }
    return answers;
  }

  async assertReachable(): Promise<void> {
    if (!this.shared) return;
    const silent = (await this.announce()).find(({ response }) => !response);
    if (silent) throw cannotPause(silent.address, silent.error);
  }

  /** Runs `work` with the other replicas' leases while they do not write. Its signal aborts before any could again. */
  async whilePaused<T>(signal: AbortSignal, work: (signal: AbortSignal, leases: Leases) => Promise<T>): Promise<T> {
    if (!this.shared) return work(signal, []);
    const pauseMs = this.#options?.pauseMs ?? PAUSE_MS;
    const over = new AbortController();
    const held = AbortSignal.any([signal, over.signal]);
    let lapse: NodeJS.Timeout | undefined;
    const renew = async (): Promise<Leases> => {
      const safeUntil = performance.now() + pauseMs - MARGIN_MS;
      const leases = await this.#pauseOthers(pauseMs);
      if (performance.now() >= safeUntil) throw tooLate();
      clearTimeout(lapse);
      lapse = setTimeout(() => over.abort(tooLate()), safeUntil - performance.now());
      return leases;
    };

    let renewing: Promise<void> | undefined;
    try {
      const leases = await this.#untilDrained(renew, held);
      renewing = repeat(
        () => RENEW_EVERY_MS,
        held,
        () => renew().catch((error: unknown) => over.abort(error)),
      );
      return await work(held, leases);
    } finally {
      over.abort();
      await renewing;
      clearTimeout(lapse);
      await this.#pauseOthers(0).catch(() => undefined);
    }
  }

  /** A replica that is still uploading answers late. It is waited for as long as it answers announcements. */
  async #untilDrained(ask: () => Promise<Leases>, signal: AbortSignal): Promise<Leases> {
    for (const deadline = performance.now() + DRAIN_MS; ; ) {
      const askedAt = performance.now();
      try {
        return await ask();
      } catch (error) {
        const refusedAtOnce = performance.now() - askedAt < RENEW_EVERY_MS;
        if (refusedAtOnce || performance.now() > deadline || !(await pause(500, signal))) throw error;
        await this.assertReachable();
      }
    }
  }

  get #others(): string[] {
    return this.addresses.filter((address) => address !== this.#options?.self);
  }

  async #pauseOthers(forMs: number): Promise<Leases> {
    if (!this.#options) return [];
    const { self, client } = this.#options;
    await this.list();
    const addresses = this.#others;
    const outcomes = await Promise.allSettled(
      addresses.map((address) => client.callReplica(address, 'pause', { by: self, forMs })),
    );
    return outcomes.flatMap((outcome, index) => {
      if (outcome.status === 'fulfilled') return outcome.value.holds;
      if (isRefused(outcome.reason)) return [];
      throw cannotPause(addresses[index], outcome.reason);
    });
  }
}

/** A replica stops writing before it stops listening, and asks before it starts, so one that refuses does not write. */
function isRefused(error: unknown): boolean {
  return error instanceof Error && (codeOf(error) === 'ECONNREFUSED' || isRefused(error.cause));
}

function cannotPause(address: string | undefined, cause: unknown): Error {
  return new Error(`cannot pause the writes of another replica, ${address}: ${messageOf(cause)}`, { cause });
}

function tooLate(): Error {
  return new Error('the pause of the other replicas was not renewed in time');
}

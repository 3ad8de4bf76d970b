import { mapBounded, mutex } from '../../lib/base/concurrency.ts';
import { parseReference } from '../../lib/oci/reference.ts';
import type { MetadataIndex } from '../records/metadata-index.ts';
import type { PeerAnswer, Peers } from './peers.ts';

/** How often all records are read while a replica is silent, or is of a release that does not say what it has written. */
const SYNC_BLIND_EVERY_MS = 60_000;
/** How often they are read otherwise, in case a replica has come and gone between two announcements. */
const SYNC_EVERY_MS = 3_600_000;

/** Keeps the records in memory in step with what the other replicas write, reading only those that they name. */
export class Follower {
  readonly #peers: Peers;
  readonly #metadata: MetadataIndex;
  /** How far each replica's writes have been followed. */
  #revisions = new Map<string, string | undefined>();
  #syncedAt = performance.now();
  readonly #oneAtATime = mutex();
  #catchUp: { readonly among: string; readonly read: Promise<void> } | undefined;

  constructor(peers: Peers, metadata: MetadataIndex) {
    this.#peers = peers;
    this.#metadata = metadata;
  }

  /** Follows the other replicas from these answers on. */
  startFrom(answers: readonly PeerAnswer[]): void {
    this.#revisions = new Map(answers.map(({ address, response }) => [address, response?.revision]));
  }

  /** Announces this replica to the others, and reads what they have written since the last call. */
  follow(): Promise<void> {
    return this.#oneAtATime(() => this.#follow());
  }

  /** Follows at once when the replicas that the operator asks have changed, since repositories then change owners. */
  async catchUpAmong(replicas: readonly string[]): Promise<void> {
    const among = replicas.toSorted().join();
    if (this.#catchUp?.among !== among) this.#catchUp = { among, read: this.follow() };
    await this.#catchUp.read.catch((error: unknown) => {
      this.#catchUp = undefined;
      throw error;
    });
  }

  async #follow(): Promise<void> {
    const answers = await this.#peers.announce(this.#revisions);
    const present = new Set(answers.map(({ address }) => address));
    const followed = new Set(answers.filter(({ response }) => response?.written).map(({ address }) => address));
    // A replica that has come, restarted, gone silent or left may have written records that nobody can name.
    const changed =
      answers.some(({ response }) => response && !response.written) ||
      this.#revisions.entries().some(([address, revision]) => !(revision ? followed : present).has(address));
    const everyMs = followed.size < answers.length ? SYNC_BLIND_EVERY_MS : SYNC_EVERY_MS;
    if (changed || performance.now() - this.#syncedAt >= everyMs) {
      await this.#metadata.sync();
      this.#syncedAt = performance.now();
    } else {
      const written = new Set(answers.flatMap(({ response }) => response?.written ?? []));
      await mapBounded(written, 4, (repository) => this.#metadata.read(parseReference(repository)));
    }
    this.startFrom(answers);
  }
}

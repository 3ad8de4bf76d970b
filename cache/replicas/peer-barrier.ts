import type { MetadataIndex } from '../metadata/metadata-index.ts';
import type { WriteBarrier } from '../store/write-barrier.ts';

/** A pause lapses unless it is renewed, so it cannot outlive its collector by more than this. */
export const PAUSE_MS = 12_000;

/** The pauses that other replicas have asked of this one, so that they can collect. */
export class PeerBarrier {
  readonly #barrier: WriteBarrier;
  readonly #metadata: MetadataIndex;
  /** By collector, since one that gives up must not end the pause of one that goes on. */
  readonly #lapses = new Map<string, NodeJS.Timeout>();
  #news = Promise.withResolvers<void>();
  #gate: (ReturnType<WriteBarrier['pause']> & { saved?: Promise<unknown> }) | undefined;

  constructor(barrier: WriteBarrier, metadata: MetadataIndex) {
    this.#barrier = barrier;
    this.#metadata = metadata;
  }

  /** Whether another replica is collecting. */
  get any(): boolean {
    return this.#lapses.size > 0;
  }

  /** Settles when a pause that is in force has been renewed or has ended, and so shows whether its collector lives. */
  async tested(): Promise<void> {
    if (this.any) await this.#news.promise;
  }

  /** Settles once writes have ended and the records are saved, or the collector would not know what is stored. */
  async hold(collector: string, ms: number): Promise<void> {
    clearTimeout(this.#lapses.get(collector));
    this.#lapses.set(collector, setTimeout(() => void this.release(collector), Math.min(ms, PAUSE_MS)).unref());
    this.#announce();
    this.#gate ??= this.#barrier.pause();
    const gate = this.#gate;
    gate.saved ??= gate.drained
      .then(() => Promise.all(this.#metadata.all().map((record) => this.#metadata.saveNow(record))))
      .catch((error: unknown) => {
        gate.saved = undefined;
        throw error;
      });
    await gate.saved;
  }

  /** The records are read anew first, as those in memory still list what was collected. */
  async release(collector: string): Promise<void> {
    clearTimeout(this.#lapses.get(collector));
    if (!this.#lapses.delete(collector) || this.any) return;
    this.#announce();
    const gate = this.#gate;
    this.#gate = undefined;
    await this.#metadata.sync().catch(() => undefined);
    gate?.resume();
  }

  #announce(): void {
    this.#news.resolve();
    this.#news = Promise.withResolvers();
  }
}

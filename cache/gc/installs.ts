import { hash } from 'node:crypto';
import type { MetadataIndex } from '../records/metadata-index.ts';
import type { StoreIdentity } from '../store/identity.ts';
import { MARKER_KEY } from '../store/marker.ts';
import type { Store } from '../store/store.ts';
import type { WriteBarrier } from '../store/write-barrier.ts';

interface Dependencies {
  readonly store: Store;
  readonly metadata: MetadataIndex;
  readonly identity: StoreIdentity;
  readonly barrier: WriteBarrier;
  /** Whether another install could have the store open at the same time, as with a bucket. */
  readonly sharable: boolean;
}

/** A sign that an install used the store at some time. It is a part beside the store's marker, whose name says it all. */
interface Heartbeat {
  readonly part: string;
  readonly install: string;
  readonly at: number;
}

/** An install that has been silent for this long has given the store up. */
export const TAKE_OVER_AFTER_MS = 7 * 24 * 3_600_000;
const BEAT_EVERY_MS = 3_600_000;
const READ_EVERY_MS = 60_000;
/** Stands for whoever wrote records and no heartbeat. Its silence says nothing, so only a claim ends it. */
const UNKNOWN: Heartbeat = { part: 'install-unknown-0', install: 'unknown', at: Number.POSITIVE_INFINITY };

/**
 * Tracks which installs of Larder use the store. They know neither each other's images in use nor each other's uploads,
 * so none may delete anything while another is there.
 */
export class Installs {
  readonly #deps: Dependencies;
  #own: string | undefined;
  #installedAt = 0;
  #heartbeats: readonly Heartbeat[] = [];
  #checked: { readonly state: string; readonly at: number } | undefined;

  constructor(deps: Dependencies) {
    this.#deps = deps;
  }

  /** Says which install this is. All its replicas give the same name. */
  identify(install: string, installedAt = ''): void {
    this.#installedAt = Date.parse(installedAt) || 0;
    this.#own = hash('sha256', install).slice(0, 32);
  }

  /** When the store becomes this install's alone if the others stay silent, as of the last read. */
  get sharedUntil(): number | undefined {
    const others = this.#heartbeats.filter(({ install }) => install !== this.#own);
    const until = Math.max(...others.map(({ at }) => at)) + TAKE_OVER_AFTER_MS;
    return until > Date.now() ? until : undefined;
  }

  /** Asks the store, so that the answer can be acted on. */
  async isAlone(): Promise<boolean> {
    await this.#read();
    return this.sharedUntil === undefined;
  }

  /** Reads the heartbeats now and then, and renews this install's. It is cheap to call often. */
  async beat(): Promise<void> {
    const { store, identity, barrier, sharable } = this.#deps;
    const [own, now] = [this.#own, Date.now()];
    const state = `${own} ${identity.epoch}`;
    if (!sharable || !own || (this.#checked?.state === state && now - this.#checked.at < READ_EVERY_MS)) return;
    await this.#read();
    const earlier = this.#heartbeats.filter(({ install }) => install === own);
    if (!earlier.some(({ at }) => now - at < BEAT_EVERY_MS)) {
      for (const part of [...(this.#heartbeats.includes(UNKNOWN) ? [UNKNOWN.part] : []), `install-${own}-${now}`])
        await barrier.run(() => store.writeRecord(MARKER_KEY, part, Buffer.from(part)));
      await this.#delete([...earlier, ...this.#heartbeats.filter(({ at }) => now - at >= TAKE_OVER_AFTER_MS)]);
    }
    this.#checked = { state, at: now };
  }

  /** Takes the store over without waiting. An install that still runs is back within a minute. */
  async takeOver(): Promise<void> {
    await this.beat();
    await this.#read();
    await this.#delete(this.#heartbeats.filter(({ install }) => install !== this.#own));
    await this.#read();
  }

  async #read(): Promise<void> {
    if (!this.#deps.sharable) return;
    const { journal } = await this.#deps.store.statRecord(MARKER_KEY);
    const heartbeats = journal.flatMap((part) => {
      if (part === UNKNOWN.part) return UNKNOWN;
      const [, install, at] = /^install-(\w+)-(\d{1,15})$/.exec(part) ?? [];
      return install ? { part, install, at: Number(at) } : [];
    });
    this.#heartbeats = heartbeats.length === 0 && (await this.#predatesInstall()) ? [UNKNOWN] : heartbeats;
  }

  async #predatesInstall(): Promise<boolean> {
    const { metadata } = this.#deps;
    if (!metadata.loaded) await metadata.sync();
    const roots = metadata.all().flatMap((record) => [...record.roots.values()]);
    return roots.some(({ storedAt, unowned }) => !unowned && storedAt < this.#installedAt);
  }

  async #delete(heartbeats: readonly Heartbeat[]): Promise<void> {
    const { store, barrier } = this.#deps;
    for (const { part } of heartbeats) await barrier.run(() => store.deleteRecord(MARKER_KEY, part));
  }
}

import { repeat } from '../../lib/async/sleep.ts';
import { parseDuration } from '../../lib/go/duration.ts';
import type { LiveConfig } from '../../lib/service/config/live.ts';
import type { Logger } from '../../lib/service/log.ts';
import type { Catalog } from '../catalog/catalog.ts';
import { NewerFormatError } from '../catalog/format.ts';
import type { Store } from '../store/store.ts';
import type { Writes } from '../store/writes.ts';
import type { Tasks } from '../tasks.ts';
import type { Audit } from './audit.ts';
import type { Capacity } from './capacity.ts';
import type { StoreMonitor } from './monitor.ts';
import type { Peers } from './peers.ts';

interface Parts {
  readonly config: LiveConfig;
  readonly catalog: Catalog;
  readonly store: Store;
  readonly writes: Writes;
  readonly monitor: StoreMonitor;
  readonly audit: Audit;
  readonly capacity: Capacity;
  readonly peers: Peers;
  readonly tasks: Tasks;
  readonly log: Logger;
}

const HEARTBEAT_MS = 1000;
const SYNC_EVERY_MS = 60_000;
const RELIEVE_EVERY_MS = 5000;

/** Reads the records, and starts the chores that keep them and the store in step. A broken store does not stop it. */
export async function startUpkeep(parts: Parts): Promise<void> {
  const { config, catalog, store, writes, monitor, audit, capacity, peers, tasks, log } = parts;
  const every = (intervalMs: () => number, what: string, chore: (signal: AbortSignal) => Promise<unknown>): void => {
    let reported = '';
    const report = (err: unknown): void => {
      if (String(err) !== reported) log.warn({ err }, `cannot ${what}`);
      reported = String(err);
    };
    void tasks.run((signal) =>
      repeat(intervalMs, signal, () => chore(signal).catch((err: unknown) => signal.aborted || report(err))),
    );
  };

  await peers.join();
  if (await monitor.probe()) {
    await catalog.sync().catch((error: unknown) => {
      if (error instanceof NewerFormatError) throw error;
    });
  }

  every(
    () => HEARTBEAT_MS,
    'probe the store',
    () => monitor.probe(),
  );
  every(
    () => HEARTBEAT_MS,
    'save records',
    async () => monitor.failure ?? catalog.saveDue(performance.now()),
  );
  every(
    () => HEARTBEAT_MS,
    'check the store',
    async (signal) => {
      if (monitor.failure) return;
      if (!catalog.complete) await catalog.sync();
      if (monitor.suspect) {
        const wiped = monitor.blank;
        monitor.suspect = false;
        await audit.takeStock(signal).catch((error: unknown) => {
          monitor.suspect = true;
          throw error;
        });
        if (wiped) catalog.restoreAll();
      }
      // Writing the mark again also shows when a store that refused writes takes them again.
      if (!monitor.blank && !writes.failure) return;
      await writes.run(() => store.mark());
      monitor.blank = false;
      writes.recovered('StoreReadOnly');
      writes.recovered('StoreUnavailable');
    },
  );
  const verifyEveryMs = (): number => parseDuration(config.current.cache.verifyEvery);
  every(
    () => verifyEveryMs() || HEARTBEAT_MS,
    'verify the store',
    async (signal) => {
      // Zero turns it off. Taken as an interval, it would read the store without rest.
      if (verifyEveryMs() === 0) return;
      await audit.takeStock(signal);
      await audit.scrub(signal);
    },
  );
  every(
    () => RELIEVE_EVERY_MS,
    'make room',
    () => capacity.relieve(),
  );
  every(
    () => RELIEVE_EVERY_MS,
    'find the other replicas',
    () => peers.greet(),
  );
  every(
    () => SYNC_EVERY_MS,
    'read the records',
    () => catalog.sync(),
  );
}

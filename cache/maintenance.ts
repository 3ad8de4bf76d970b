import { repeat } from '../lib/async/sleep.ts';
import { parseDuration } from '../lib/go/duration.ts';
import type { LiveConfig } from '../lib/service/config/live.ts';
import type { Logger } from '../lib/service/log.ts';
import type { Tasks } from '../lib/service/tasks.ts';
import type { Capacity } from './gc/capacity.ts';
import type { Audit } from './integrity/audit.ts';
import type { MetadataIndex } from './metadata/metadata-index.ts';
import { NewerFormatError } from './records/format.ts';
import type { Peers } from './replicas/peers.ts';
import type { StoreMonitor } from './store/monitor.ts';
import type { Store } from './store/store.ts';
import type { WriteBarrier } from './store/write-barrier.ts';

interface Dependencies {
  readonly config: LiveConfig;
  readonly metadata: MetadataIndex;
  readonly store: Store;
  readonly barrier: WriteBarrier;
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
export async function startMaintenance(deps: Dependencies): Promise<void> {
  const { config, metadata, store, barrier, monitor, audit, capacity, peers, tasks, log } = deps;
  const every = (intervalMs: () => number, what: string, task: (signal: AbortSignal) => Promise<unknown>): void => {
    let reported = '';
    const report = (err: unknown): void => {
      if (String(err) !== reported) log.warn({ err }, `cannot ${what}`);
      reported = String(err);
    };
    void tasks.run((signal) =>
      repeat(intervalMs, signal, () => task(signal).catch((err: unknown) => signal.aborted || report(err))),
    );
  };

  await peers.join();
  if (await monitor.probe()) {
    await metadata.sync().catch((error: unknown) => {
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
    async () => monitor.failure ?? metadata.saveDue(performance.now()),
  );
  every(
    () => HEARTBEAT_MS,
    'check the store',
    async (signal) => {
      if (monitor.failure) return;
      if (!metadata.loaded) await metadata.sync();
      if (monitor.dirty) {
        const wiped = monitor.wiped;
        monitor.dirty = false;
        await audit.verifySizes(signal).catch((error: unknown) => {
          monitor.dirty = true;
          throw error;
        });
        if (wiped) metadata.restoreAll();
      }
      // Writing the mark again also shows when a store that refused writes takes them again.
      if (!monitor.wiped && !barrier.failure) return;
      await barrier.run(() => store.writeMarker());
      monitor.wiped = false;
      barrier.recovered('StoreReadOnly');
      barrier.recovered('StoreUnavailable');
    },
  );
  const verifyEveryMs = (): number => parseDuration(config.current.cache.verifyEvery);
  every(
    () => verifyEveryMs() || HEARTBEAT_MS,
    'verify the store',
    async (signal) => {
      // Zero turns it off. Taken as an interval, it would read the store without rest.
      if (verifyEveryMs() === 0) return;
      await audit.verifySizes(signal);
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
    () => peers.announce(),
  );
  every(
    () => SYNC_EVERY_MS,
    'read the records',
    () => metadata.sync(),
  );
}

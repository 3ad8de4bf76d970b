import { backoff } from '../../lib/async/backoff.ts';
import { unlessAborted, within } from '../../lib/async/deadline.ts';
import { pause } from '../../lib/async/sleep.ts';
import type { Logger } from '../../lib/service/log.ts';
import type { MetadataIndex } from '../metadata/metadata-index.ts';
import type { WriteBarrier } from '../store/write-barrier.ts';
import type { ExclusiveAccess } from './exclusive-access.ts';
import type { Peers } from './peers.ts';

interface Dependencies {
  readonly metadata: MetadataIndex;
  readonly barrier: WriteBarrier;
  readonly exclusive: ExclusiveAccess;
  readonly peers: Peers;
  readonly log: Logger;
}

/** How long a shutdown waits for each of its last writes, in case the store hangs. */
const WRITE_WITHIN_MS = 5000;
/** How long the merge of all journals may take. It is half of the pod's grace period. */
const COMPACT_WITHIN_MS = 60_000;
const COMPACT_ATTEMPTS = 5;
const RETRY_MS = { first: 500, longest: 4000 };

/**
 * A replica's last steps on a shared store. The last replica that can read journals merges them into the snapshots, so
 * that the first release can use the store, whether its replicas are still running or start later.
 */
export class Departure {
  /** Whether this replica is shutting down, so that another must not leave the merge to it. */
  begun = false;
  readonly #deps: Dependencies;

  constructor(deps: Dependencies) {
    this.#deps = deps;
  }

  /** Ends this replica's writes for good. It never fails. */
  async run(): Promise<void> {
    const { metadata, barrier, log } = this.#deps;
    this.begun = true;
    await within(WRITE_WITHIN_MS, Promise.allSettled([metadata.saveDue(Number.POSITIVE_INFINITY)]), undefined);
    await within(WRITE_WITHIN_MS, barrier.pause().drained, undefined);
    const deadline = AbortSignal.timeout(COMPACT_WITHIN_MS);
    await unlessAborted(this.#compactIfLast(deadline), deadline).catch((err: unknown) =>
      log.warn({ err }, 'cannot merge the journals, so release 0.1.0 will refuse this store'),
    );
  }

  /** Two replicas that leave together can both find that they are the last. Each then fails the other, and tries again. */
  async #compactIfLast(deadline: AbortSignal): Promise<void> {
    const { metadata, exclusive } = this.#deps;
    for (let attempt = 1; await this.#isLast(); attempt++) {
      try {
        return await exclusive.run(deadline, async (signal) => {
          await metadata.sync();
          await metadata.compactAll(signal);
        });
      } catch (error) {
        const waitMs = backoff(attempt, RETRY_MS.first, RETRY_MS.longest);
        if (attempt === COMPACT_ATTEMPTS || !(await pause(waitMs, deadline))) throw error;
      }
    }
  }

  /** The first release is known by its answer, which has no revision. A silent replica may be of either release. */
  async #isLast(): Promise<boolean> {
    const answers = await this.#deps.peers.announce();
    return answers.every(({ response }) => response && (response.leaving || !response.revision));
  }
}

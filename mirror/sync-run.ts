import { setMaxListeners } from 'node:events';
import { mapBounded } from '../lib/base/concurrency.ts';
import { retrying } from '../lib/oci/copy/retry.ts';
import { CopyState } from '../lib/oci/copy/state.ts';
import type { ProgressListener } from '../lib/oci/copy/transfer.ts';
import { formatReference } from '../lib/oci/reference.ts';
import { clashes } from './clashes.ts';
import type { Task } from './compile.ts';
import type { Copier } from './copier.ts';
import { explainFailure } from './failure.ts';
import type { Job, JobFinder } from './jobs.ts';
import type { Defaults } from './model.ts';
import { type Report, type Result, summarize } from './report.ts';
import { Staging, type StagingHandle } from './staging.ts';
import { inWaves } from './waves.ts';

/**
 * What a run does. `missing` copies only tags that the target lacks. `check` compares and `plan` lists; neither writes.
 */
export type Action = 'copy' | 'missing' | 'check' | 'plan';

export interface Observer {
  /** Called when more images have been found. */
  found?(count: number): void;
  /** Called when content starts to move to a target. */
  started?(target: string): ProgressListener;
  finished?(result: Result): void;
  warn?(message: string): void;
}

export interface SyncRunOptions {
  readonly action?: Action;
  readonly signal: AbortSignal;
  readonly observer?: Observer;
}

/**
 * How many jobs run at once. Most only compare digests, and the copier has a lower limit for those that transfer
 * content.
 */
const IMAGES_AT_ONCE = 48;
const FIRST_RETRY_WAIT_MS = 1000;

/** One run over some steps. */
export class SyncRun {
  readonly #finder: JobFinder;
  readonly #copier: Copier;
  readonly #defaults: Defaults;
  readonly #options: SyncRunOptions;
  readonly #stop = new AbortController();
  readonly #signal: AbortSignal;
  readonly #warnings = new Set<string>();
  readonly #results = new Map<Job, Result>();

  constructor(finder: JobFinder, copier: Copier, defaults: Defaults, options: SyncRunOptions) {
    this.#finder = finder;
    this.#copier = copier;
    this.#defaults = defaults;
    this.#options = options;
    this.#signal = AbortSignal.any([options.signal, this.#stop.signal]);
    setMaxListeners(0, this.#signal);
  }

  /** Runs `tasks`, unless the steps in `mayClash` send two images to one tag. */
  async run(tasks: readonly Task[], mayClash: readonly Task[]): Promise<Report> {
    const began = performance.now();
    const { abortOnError, parallel } = this.#defaults;
    const inOrder = abortOnError && !parallel;
    let copyState = new CopyState();
    const refused = await this.#clashes(mayClash, tasks, copyState);
    for (const job of refused) await this.#job(job, copyState, undefined);
    const jobs = [refused];
    for (const wave of inOrder ? tasks.map((task) => [task]) : inWaves(tasks)) {
      if (this.#signal.aborted || refused.length > 0) break;
      jobs.push(await this.#wave(wave, inOrder ? 1 : IMAGES_AT_ONCE, copyState));
      // This wave may have added tags, so the next starts with a fresh state.
      copyState = new CopyState();
    }
    const results = jobs.flat().flatMap((job) => this.#results.get(job) ?? []);
    return summarize(
      results.sort((a, b) => a.step - b.step),
      {
        warnings: [...this.#warnings],
        durationMs: Math.round(performance.now() - began),
        interrupted: this.#options.signal.aborted,
      },
    );
  }

  async #clashes(mayClash: readonly Task[], running: readonly Task[], copyState: CopyState): Promise<Job[]> {
    // Each step is listed again when its turn comes, and warns then.
    const listing = { copyState, signal: this.#signal, warn: () => undefined, withRetries: this.#withRetries };
    const jobs = await Promise.all(mayClash.map((task) => this.#finder.find(task, listing)));
    return clashes(jobs.flat(), running, (job) => this.#copier.digestToWrite(job, this.#signal).catch(() => undefined));
  }

  async #wave(tasks: readonly Task[], width: number, copyState: CopyState): Promise<Job[]> {
    const listing = { copyState, signal: this.#signal, warn: this.#warn, withRetries: this.#withRetries };
    const jobs = (await Promise.all(tasks.map((task) => this.#finder.find(task, listing)))).flat();
    this.#options.observer?.found?.(jobs.length);

    await using staging = new Staging(this.#signal);
    const groups = Map.groupBy(jobs, ({ source, task }) =>
      JSON.stringify([formatReference(source), task.step.sourceCreds]),
    );
    await mapBounded(groups.values(), width, async (group) => {
      await using stagingHandle = group.length > 1 ? staging.open() : undefined;
      await mapBounded(group, width, (job) => this.#job(job, copyState, stagingHandle));
    });
    return jobs;
  }

  async #job(job: Job, copyState: CopyState, stagingHandle: StagingHandle | undefined): Promise<void> {
    if (this.#signal.aborted) return;
    const { action = 'copy', observer } = this.#options;
    const [source, target] = [formatReference(job.source), formatReference(job.target)];
    const identity = { step: job.task.index, name: job.task.step.name, source, target };
    const warn = (message: string): void => this.#warn(`${source}: ${message}`);
    let result: Result;
    try {
      if (job.failure) throw job.failure;
      const attempt = {
        copyState,
        stagingHandle,
        signal: this.#signal,
        warn,
        onStart: () => observer?.started?.(target),
      };
      const done =
        action === 'plan'
          ? ({ outcome: 'planned' } as const)
          : await this.#withRetries(() => this.#copier.copy(job, { ...attempt, action }));
      result = { ...identity, ...done };
    } catch (error) {
      // A job that was aborted is not reported as failed.
      if (this.#signal.aborted) return;
      result = { ...identity, outcome: 'failed', message: explainFailure(error) };
      if (this.#defaults.abortOnError) this.#stop.abort();
    }
    this.#results.set(job, result);
    observer?.finished?.(result);
  }

  readonly #warn = (message: string): void => {
    this.#warnings.add(message);
    this.#options.observer?.warn?.(message);
  };

  readonly #withRetries = <T>(work: () => Promise<T>): Promise<T> =>
    retrying(work, { retries: this.#defaults.retries ?? 0, firstWaitMs: FIRST_RETRY_WAIT_MS, signal: this.#signal });
}

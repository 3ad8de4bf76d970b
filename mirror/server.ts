import pLimit from 'p-limit';
import { formatRepository } from '../lib/oci/reference.ts';
import type { Task } from './compile.ts';
import type { Engine } from './engine.ts';
import type { Report } from './report.ts';
import type { Action, Observer } from './sync-run.ts';

export interface ServerOptions {
  readonly signal: AbortSignal;
  readonly observer?: Observer & { runFinished?(report: Report): void };
}

export interface ServerOutcome {
  readonly everFailed: boolean;
  /** Whether any step failed the last time that it ran. */
  readonly lastFailed: boolean;
}

/** Runs steps on their schedules until the signal aborts. A step that is still running misses its next tick. */
export async function serve(engine: Engine, { signal: outer, observer }: ServerOptions): Promise<ServerOutcome> {
  const { onStart = 'missing', abortOnError } = engine.defaults;
  const stop = new AbortController();
  const signal = AbortSignal.any([outer, stop.signal]);
  const failing = new Set<number>();
  let everFailed = false;
  // `onStart: all` is dregsy's behaviour, and dregsy never overlaps its tasks.
  const runSlots = pLimit(onStart === 'all' ? 1 : Number.POSITIVE_INFINITY);

  async function runTasks(tasks: readonly Task[], action: Action): Promise<void> {
    if (tasks.length === 0 || signal.aborted) return;
    const report = await runSlots(() => engine.run({ action, signal, observer }, tasks));
    if (!report.interrupted) for (const { index } of tasks) failing.delete(index);
    for (const { step, outcome } of report.results) if (outcome === 'failed') failing.add(step);
    everFailed ||= failing.size > 0;
    if (abortOnError && everFailed) stop.abort();
    observer?.runFinished?.(report);
  }

  async function repeat(tasks: readonly Task[]): Promise<void> {
    const schedule = tasks[0]?.schedule;
    for (let due = 0; schedule && !signal.aborted; ) {
      // A timer may fire a little early, which must not bring the same tick twice.
      due = schedule.next(new Date(Math.max(Date.now(), due))).getTime();
      await engine.sleep(due - Date.now(), signal).catch(() => undefined);
      await runTasks(tasks, 'copy');
    }
  }

  const scheduled = engine.tasks.filter(({ schedule }) => schedule);
  const unscheduled = engine.tasks.filter(({ schedule }) => !schedule);
  if (onStart === 'all') await runTasks(unscheduled, 'copy');
  else
    for (const { step } of unscheduled)
      observer?.warn?.(`${step.at()}: has no schedule or interval, so the server leaves it out`);
  await runTasks(scheduled, onStart === 'all' ? 'copy' : 'missing');

  // Steps with one source run together, so that they can share what they read.
  const groups = Map.groupBy(
    scheduled,
    ({ schedule, step, source }) => `${schedule?.text} ${step.name ?? formatRepository(source)}`,
  );
  const loops = [...groups.values()].map(repeat);
  if (loops.length === 0 && onStart !== 'all')
    while (!signal.aborted) await engine.sleep(2 ** 30, signal).catch(() => undefined);
  await Promise.all(loops);
  return { everFailed, lastFailed: failing.size > 0 };
}

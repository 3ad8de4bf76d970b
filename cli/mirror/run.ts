import { tuneForBlobs } from '../../lib/process/v8-flags.ts';
import { Engine } from '../../mirror/engine.ts';
import type { EngineOptions } from '../../mirror/engine-options.ts';
import type { SyncFile } from '../../mirror/model.ts';
import type { Report } from '../../mirror/report.ts';
import { type ServerOutcome, serve } from '../../mirror/server.ts';
import type { Action, Observer } from '../../mirror/sync-run.ts';
import type { Context } from '../context.ts';
import { openRegistries, type RegistryOptions } from '../registry-options.ts';
import { type SyncLog, syncLog } from './log.ts';
import { Progress } from './progress.ts';
import { logResult, summaryOf } from './result-lines.ts';

export interface RunOptions extends RegistryOptions, Pick<EngineOptions, 'ownDefaults'> {
  readonly action?: Action;
  /** Where to log. The default writes plain lines to stderr. */
  readonly log?: SyncLog;
  /** Warnings from reading the file. They are logged first and included in the report. */
  readonly warnings?: readonly string[];
  /** A signal to use instead of the context's. */
  readonly signal?: AbortSignal;
  /** Receives the report of each of a server's runs. */
  readonly onReport?: (report: Report) => void;
}

/** An engine that may use this machine's environment, files and Docker credentials. */
export async function openEngine(
  context: Context,
  file: SyncFile,
  options: RunOptions,
  warn: (message: string) => void,
): Promise<Engine> {
  tuneForBlobs();
  const { settingsFor, docker } = await openRegistries(options, context, file.defaults);
  return new Engine(
    file,
    {
      settingsFor,
      credential: ({ registry, repository }) => docker.credential(registry, repository),
      env: context.env,
      ownDefaults: options.ownDefaults,
    },
    warn,
  );
}

/** Runs every step once, with progress and a summary. It throws only for a bad file, before anything is copied. */
export async function runModel(context: Context, file: SyncFile, options: RunOptions = {}): Promise<Report> {
  const { action, log = syncLog(context.stderr), signal = context.signal } = options;
  const warnings = [...(options.warnings ?? [])];
  for (const warning of warnings) log.warn(warning);
  using engine = await openEngine(context, file, options, (message) => {
    warnings.push(message);
    log.warn(message);
  });
  using progress = await Progress.on(context.stderr);
  const report = await engine.run({ action, signal, observer: observe(progress, log) });
  progress.clear();
  log.info(summaryOf(report));
  return { ...report, warnings: [...warnings, ...report.warnings] };
}

/** Runs steps on their schedules until the signal aborts. */
export async function serveModel(context: Context, file: SyncFile, options: RunOptions = {}): Promise<ServerOutcome> {
  const { log = syncLog(context.stderr), signal = context.signal, warnings = [], onReport } = options;
  for (const warning of warnings) log.warn(warning);
  using engine = await openEngine(context, file, options, log.warn);
  using progress = await Progress.on(context.stderr);
  function runFinished(report: Report): void {
    progress.clear();
    if (!report.interrupted) log.info(summaryOf(report));
    onReport?.(report);
  }
  return await serve(engine, { signal, observer: { ...observe(progress, log), runFinished } });
}

export function observe(progress: Progress, log: SyncLog): Required<Observer> {
  return {
    found(count) {
      progress.total += count;
    },
    started: (target) => progress.start(target),
    finished(result) {
      progress.finish(result.target);
      progress.clear();
      logResult(log, result);
    },
    warn(message) {
      progress.clear();
      log.warn(message);
    },
  };
}

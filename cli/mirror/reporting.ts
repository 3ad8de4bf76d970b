import type { Report } from '../../mirror/report.ts';
import { type Context, ERROR_PREFIX, ReportedFailure } from '../context.ts';
import { type SyncLog, syncLog } from './log.ts';

export interface OutputOptions {
  readonly output?: 'text' | 'json';
  readonly verbose?: boolean;
}

/**
 * Creates the log of Larder's own commands. Results go to stdout, unless that is reserved for JSON, and errors to
 * stderr.
 */
export function commandLog({ stdout, stderr }: Context, { output, verbose }: OutputOptions): SyncLog {
  const level = verbose ? 'debug' : 'info';
  const { debug, info } = syncLog(output === 'json' ? stderr : stdout, { level });
  return { ...syncLog(stderr, { errorPrefix: ERROR_PREFIX }), debug, info };
}

export function printJson({ stdout }: Context, value: unknown): void {
  stdout.write(`${JSON.stringify(value, null, 2)}\n`);
}

export function conclude(context: Context, options: OutputOptions, report: Report): void {
  if (options.output === 'json') printJson(context, report);
  if (!report.ok) throw new ReportedFailure();
}

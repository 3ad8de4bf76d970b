import type { Readable, Writable } from 'node:stream';

export type Output = Writable & { readonly isTTY?: boolean; readonly columns?: number };

/** All that a command may know of its process. Results go to stdout, and logs to stderr. */
export interface Context {
  readonly stdin: Readable;
  readonly stdout: Output;
  readonly stderr: Output;
  readonly env: NodeJS.ProcessEnv;
  /** Aborts on SIGINT or SIGTERM. */
  readonly signal: AbortSignal;
}

/** A replaced tool: takes that tool's arguments, and gives its exit code. */
export type Tool = (args: string[], context: Context) => Promise<number>;

/** Exits with 2. Any other error exits with 1. */
export class UsageError extends Error {
  override readonly name = 'UsageError';
}

/** Exits with 1 and prints nothing: for a command that has already said what failed. */
export class ReportedFailure extends Error {
  override readonly name = 'ReportedFailure';
}

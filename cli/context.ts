import type { Readable, Writable } from 'node:stream';

/** The prefix of every error message, except under `larder as`, where messages follow the replaced tool. */
export const ERROR_PREFIX = 'larder: ';

export type Output = Writable & { readonly isTTY?: boolean; readonly columns?: number };

/** A command's only access to its process. Results go to stdout, and logs go to stderr. */
export interface Context {
  readonly stdin: Readable;
  readonly stdout: Output;
  readonly stderr: Output;
  readonly env: NodeJS.ProcessEnv;
  /** Aborts on SIGINT or SIGTERM. */
  readonly signal: AbortSignal;
}

/** The entry point of a replaced tool. It takes that tool's arguments, and returns its exit code. */
export type Tool = (args: string[], context: Context) => Promise<number>;

/** An error in the command line, which makes the exit code 2. Any other error makes it 1. */
export class UsageError extends Error {
  override readonly name = 'UsageError';
}

/** A failure that the command has already printed. It makes the exit code 1, and adds no message. */
export class ReportedFailure extends Error {
  override readonly name = 'ReportedFailure';
}

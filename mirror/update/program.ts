import { execFile } from 'node:child_process';

export interface ProgramOptions {
  readonly env: NodeJS.ProcessEnv;
  readonly signal?: AbortSignal;
}

const MAX_OUTPUT_BYTES = 256 * 1024 * 1024;
const DEADLINE_MS = 10 * 60_000;

/** Runs git or helm, with no shell, and returns its output. A failure carries the program's own words. */
export function runProgram(program: string, args: readonly string[], { env, signal }: ProgramOptions): Promise<Buffer> {
  return new Promise((resolve, reject) => {
    const options = { env, signal, encoding: 'buffer', maxBuffer: MAX_OUTPUT_BYTES, timeout: DEADLINE_MS } as const;
    const child = execFile(program, args, options, (error, stdout, stderr) => {
      if (!error) resolve(stdout);
      else if (error.code === 'ENOENT') reject(new Error(`${program} is needed for this, and is not on the PATH`));
      else
        reject(
          new Error(
            `${program} ${args[0]} failed: ${stderr.toString().trim() || stdout.toString().trim() || `ended with ${error.signal ?? error.code}`}`,
          ),
        );
    });
    child.stdin?.end();
  });
}

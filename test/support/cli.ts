import { mkdtempDisposableSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { PassThrough, Readable } from 'node:stream';
import { run } from '../../cli/program.ts';

export interface CliOptions {
  stdin?: string | Buffer;
  env?: Record<string, string>;
  /** The name that the program is called by. */
  name?: string;
  terminal?: boolean;
}

/** Starts the command line in this process, with an empty home directory and none of this machine's settings. */
export function startLarder(args: string[], { stdin = '', env, name = 'larder', terminal }: CliOptions = {}) {
  const stop = new AbortController();
  const [out, err] = [capture(terminal), capture(terminal)];
  // It goes with the run and not the test, since concurrent tests cannot be told apart here.
  const home = mkdtempDisposableSync(join(tmpdir(), 'larder-home-'));
  const code = run(name, args, {
    stdin: Readable.from([Buffer.from(stdin)]),
    stdout: out.stream,
    stderr: err.stream,
    env: { PATH: process.env.PATH, HOME: home.path, ...env },
    signal: stop.signal,
  }).finally(() => home.remove());
  return {
    stdout: () => out.bytes().toString(),
    stderr: () => err.bytes().toString(),
    interrupt: () => stop.abort(),
    done: code.then((code) => ({
      code,
      bytes: out.bytes(),
      stdout: out.bytes().toString(),
      stderr: err.bytes().toString(),
    })),
  };
}

/** Runs the command line to its end. */
export function larder(args: string[], options?: CliOptions) {
  return startLarder(args, options).done;
}

function capture(isTTY = false) {
  const chunks: Buffer[] = [];
  const stream = Object.assign(new PassThrough(), { isTTY, columns: 100 }).on('data', (chunk) => chunks.push(chunk));
  return { stream, bytes: () => Buffer.concat(chunks) };
}

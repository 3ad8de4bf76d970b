import { basename } from 'node:path';
import { stopSignal } from '../lib/service/lifecycle.ts';
import { run } from './program.ts';

const [, script = 'larder', ...args] = process.argv;
const { stdin, stdout, stderr, env } = process;

// A reader such as `head` may leave early, which is no failure.
stdout.on('error', (error: NodeJS.ErrnoException) => process.exit(error.code === 'EPIPE' ? 0 : 1));

let signal: AbortSignal | undefined;
const code = await run(basename(env.LARDER_CALLED_AS ?? script), args, {
  stdin,
  stdout,
  stderr,
  env,
  // Signals are caught only for a command that listens to them. Any other ends on the first.
  get signal() {
    signal ??= stopSignal();
    return signal;
  },
});

// Idle connections must not hold the process, but what was written has to leave first.
await Promise.all([stdout, stderr].map((stream) => new Promise((resolve) => stream.write('', resolve))));
process.exit(code);

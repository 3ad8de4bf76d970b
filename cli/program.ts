import { Command, CommanderError } from 'commander';
import { VERSION } from '../lib/process/version.ts';
import { explainFailure } from '../mirror/failure.ts';
import { type Context, ERROR_PREFIX, ReportedFailure, type Tool, UsageError } from './context.ts';
import { addInsightCommands } from './diagnose/commands.ts';
import { complete } from './diagnose/completion.ts';
import { addDoctorCommand } from './diagnose/doctor/command.ts';
import { addMigrateCommands } from './migrate/commands.ts';
import { addMirrorCommands } from './mirror/commands.ts';
import { addPrePullCommand } from './prepull/commands.ts';
import { addRewriteCommands } from './rewrite/commands.ts';
import { addServe } from './serve.ts';
import { addStoreCommands } from './store/commands.ts';

/** Each function registers a group of commands. Actions import their code lazily, to keep start-up fast. */
const COMMANDS: ((program: Command, context: Context) => void)[] = [
  addDoctorCommand,
  addInsightCommands,
  addPrePullCommand,
  addServe,
  addStoreCommands,
  addMirrorCommands,
  addRewriteCommands,
  addMigrateCommands,
];

/** The tools that `larder as` replaces. */
const TOOLS = new Map<string, () => Promise<Tool>>([
  ['gilly', async () => (await import('./as/gilly.ts')).gilly],
  ['image-mapper', async () => (await import('./as/image-mapper.ts')).imageMapper],
  ['dregsy', async () => (await import('./as/dregsy.ts')).dregsy],
  ['image-mirror-tools', async () => (await import('./as/image-mirror-tools.ts')).imageMirrorTools],
  ['image-syncer', async () => (await import('./as/image-syncer.ts')).imageSyncer],
  ['kyma-image-syncer', async () => (await import('./as/kyma-image-syncer.ts')).kymaImageSyncer],
  ['regctl', async () => (await import('./as/regctl.ts')).regctl],
  ['regsync', async () => (await import('./as/regsync.ts')).regsync],
  ['reimage', async () => (await import('./as/reimage.ts')).reimage],
]);

/** Runs the command line and returns its exit code. If `name` is a replaced tool's, as with a symlink, that tool runs. */
export async function run(name: string, args: string[], context: Context): Promise<number> {
  try {
    const [tool = '', ...rest] = args[0] === 'as' && !TOOLS.has(name) ? args.slice(1) : [name, ...args];
    const load = TOOLS.get(tool);
    if (load) return await (await load())(rest, context);
    const program = createProgram(name, context);
    if (name === 'kubectl_complete-larder') context.stdout.write(complete(program, args));
    else if (args[0] === '__complete') context.stdout.write(complete(program, args.slice(1)));
    else await program.parseAsync(args, { from: 'user' });
    return 0;
  } catch (error) {
    if (error instanceof CommanderError) return error.exitCode === 0 ? 0 : 2;
    if (!(error instanceof ReportedFailure)) context.stderr.write(`${ERROR_PREFIX}${explainFailure(error)}\n`);
    return error instanceof UsageError ? 2 : 1;
  }
}

export function createProgram(name: string, context: Context): Command {
  const program = new Command(name === 'kubectl-larder' ? 'kubectl larder' : 'larder')
    .description('Caches, mirrors and rewrites container images.')
    .version(VERSION)
    .exitOverride()
    .showHelpAfterError('Add --help to see the usage.')
    .configureOutput({
      writeOut: (text) => context.stdout.write(text),
      writeErr: (text) => context.stderr.write(text),
      outputError: (text, write) => write(text.replace(/^error: /, ERROR_PREFIX)),
    });
  for (const add of COMMANDS) add(program, context);

  const tools = [...TOOLS.keys()].sort().join(', ');
  program
    .command('as')
    .description("run as another tool, with that tool's flags, environment and exit codes")
    .argument('<tool>', tools)
    .argument('[arguments...]')
    .allowUnknownOption()
    .addHelpText('after', '\nExample:\n  larder as regsync once -c regsync.yaml')
    .action((tool: string) => {
      throw new UsageError(`${JSON.stringify(tool)} is not one of the tools that Larder replaces: ${tools}`);
    });
  return program;
}

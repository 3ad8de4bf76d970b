import { expandFile } from '../../mirror/expand.ts';
import { native, writeNative } from '../../mirror/formats/native.ts';
import type { SyncFile } from '../../mirror/model.ts';
import { Templates } from '../../mirror/templates.ts';
import { type Context, ReportedFailure, type Tool, UsageError } from '../context.ts';
import { loadInput } from '../mirror/load.ts';
import type { SyncLog } from '../mirror/log.ts';
import { runModel, serveModel } from '../mirror/run.ts';
import { runTool } from './cobra.ts';
import { type LogFlags, refuse, regclientCommand, regclientLog } from './regclient.ts';

interface Flags extends LogFlags {
  readonly config?: string;
  readonly abortOnError?: boolean;
  readonly missing?: boolean;
}

/** The action of a subcommand. It returns whether it succeeded. */
type Verb = (file: SyncFile, log: SyncLog, flags: Flags) => Promise<boolean>;

export const regsync: Tool = (args, context) => {
  const root = regclientCommand('regsync', 'info', context)
    .description('Mirrors images as a regsync file says.')
    .option('-c, --config <file>', 'the file, or - for stdin')
    .option('--abort-on-error', 'stop at the first failure');

  function verb(name: string, description: string, run: Verb): typeof root {
    const command = root.command(name).description(description);
    return command.action(async () => {
      const flags = command.optsWithGlobals<Flags>();
      const log = regclientLog(flags, context);
      if (!(await run(await load(flags, log, context), log, flags))) throw new ReportedFailure();
    });
  }

  verb(
    'once',
    'run every step once',
    async (file, log, { missing }) => (await runModel(context, file, { log, action: missing ? 'missing' : 'copy' })).ok,
  ).option('--missing', 'copy only tags that the target lacks');
  verb(
    'check',
    'log what is stale, which is no failure',
    async (file, log) => (await runModel(context, file, { log, action: 'check' })).ok,
  );
  verb(
    'server',
    'run steps on their schedules',
    async (file, log) => !(await serveModel(context, file, { log })).everFailed,
  );
  verb('config', 'print the file after defaults and templates, secrets included', async (file, log) => {
    context.stdout.write(writeNative(expandFile(file, new Templates(context.env), log.warn)));
    return true;
  });
  refuse(root, 'cli-doc', 'completion');
  return runTool(root, args, context);
};

async function load({ config, abortOnError }: Flags, log: SyncLog, context: Context): Promise<SyncFile> {
  if (!config) throw new UsageError('required flag "config" not set');
  const file = native.read(await loadInput(config, context), log);
  return abortOnError ? { ...file, defaults: { ...file.defaults, abortOnError } } : file;
}

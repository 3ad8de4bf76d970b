import { open, writeFile } from 'node:fs/promises';
import { finished } from 'node:stream/promises';
import { InvalidArgumentError, Option } from 'commander';
import { stringify } from 'yaml';
import { ALIYUN_DEFAULTS, readCombined, readImages } from '../../mirror/formats/aliyun/format.ts';
import type { SyncFile } from '../../mirror/model.ts';
import type { Report } from '../../mirror/report.ts';
import { type Context, ReportedFailure, type Tool, UsageError } from '../context.ts';
import { loadInput } from '../mirror/load.ts';
import { syncLog } from '../mirror/log.ts';
import { runModel } from '../mirror/run.ts';
import { repeatable } from '../registry-options.ts';
import { runTool, toolCommand } from './cobra.ts';

interface Flags {
  readonly images?: string;
  readonly auth?: string;
  readonly config?: string;
  readonly registry?: string;
  readonly namespace?: string;
  readonly records?: string;
  readonly proc: number;
  readonly retries: number;
  readonly os?: string[];
  readonly arch?: string[];
  readonly force?: boolean;
  readonly log?: string;
  readonly outputSuccessImages?: string;
  readonly outputImagesFormat: 'yaml' | 'json';
}

const FAILURE_CODE = 255;

/** Runs the command line of Aliyun's image-syncer. */
export const imageSyncer: Tool = (args, context) => {
  const command = toolCommand('image-syncer', context)
    .description('Copies images as a file of sources and destinations says.')
    .option('--images <file>', 'sources and their destinations')
    .option('--auth <file>', 'credentials, by registry or namespace')
    .option('--config <file>', 'both in one file, in place of the other two')
    .option('--registry <host>', 'the registry for an empty destination', context.env.DEFAULT_REGISTRY)
    .option('--namespace <name>', "the namespace there, in place of the source's", context.env.DEFAULT_NAMESPACE)
    .option('--records <file>', 'accepted and not used')
    .option('-p, --proc <count>', 'images copied at once', atLeast(1), ALIYUN_DEFAULTS.parallel)
    .option('-r, --retries <count>', 'further tries of what failed', atLeast(0), ALIYUN_DEFAULTS.retries)
    .option('--os <os>', 'keep only this os[:version] (repeatable)', repeatable)
    .option('--arch <arch>', 'keep only this architecture[:variant] (repeatable)', repeatable)
    .option('--force', 'look inside images that the destination has, and mend them')
    .option('--log <file>', 'append the log here, not to stderr')
    .option('--output-success-images <file>', 'list what was copied here')
    .addOption(new Option('--output-images-format <format>', 'of that list').choices(['yaml', 'json']).default('yaml'))
    .action((flags: Flags) => sync(flags, context));
  return runTool(command, args, context, FAILURE_CODE);
};

function atLeast(least: number): (text: string) => number {
  return (text) => {
    if (/^\d{1,9}$/.test(text) && Number(text) >= least) return Number(text);
    throw new InvalidArgumentError(`It must be a whole number, ${least} or more.`);
  };
}

async function sync(flags: Flags, context: Context): Promise<void> {
  const warnings: string[] = [];
  const file = await load(flags, context, (message) => warnings.push(message));
  const { proc: parallel, retries, force: forceRecursive, os, arch } = flags;
  const defaults = { parallel, retries, forceRecursive, ...((os || arch) && { platformFilter: { os, arch } }) };

  const logFile = flags.log ? (await open(flags.log, 'a')).createWriteStream() : undefined;
  // The stream's error is captured from the start, so that a full disk fails the command at its end and does not crash
  // it.
  const logged = logFile && finished(logFile).catch((error: Error) => error);
  let report: Report;
  try {
    report = await runModel(context, { ...file, defaults }, { warnings, log: syncLog(logFile ?? context.stderr) });
  } finally {
    logFile?.end();
    await logged;
  }
  if (flags.outputSuccessImages) await writeFile(flags.outputSuccessImages, successList(report, flags));
  const logFailure = await logged;
  if (logFailure) throw logFailure;
  if (!report.ok) throw logFile ? new Error(`not every image was copied; see ${flags.log}`) : new ReportedFailure();
}

async function load(
  { config, images, auth, registry, namespace, records }: Flags,
  context: Context,
  warn: (message: string) => void,
): Promise<SyncFile> {
  if (records) warn('--records is not used: Larder asks each destination which blobs it has');
  const options = { warn, defaultDestination: { registry, namespace } };
  if (config) {
    if (images || auth) warn('with --config, --images and --auth are not read');
    return readCombined(await loadInput(config, context), options);
  }
  if (!images) throw new UsageError('name a file with --images or --config');
  return readImages(await loadInput(images, context), {
    ...options,
    auth: auth ? await loadInput(auth, context) : undefined,
  });
}

function successList({ results }: Report, { force, outputImagesFormat: format }: Flags): string {
  const copies = Map.groupBy(
    results.filter(({ outcome }) => outcome === 'copied' || (force && outcome === 'unchanged')),
    ({ source }) => source,
  );
  const list = Object.fromEntries([...copies].map(([source, each]) => [source, each.map(({ target }) => target)]));
  return format === 'json' ? `${JSON.stringify(list, null, 2)}\n` : stringify(list, { lineWidth: 0 });
}

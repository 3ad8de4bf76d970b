import { type Command, Option } from 'commander';
import { quoteTemplate } from '../../../lib/go/template/template.ts';
import { openArchive } from '../../../lib/oci/archive/read.ts';
import { CopyState } from '../../../lib/oci/copy/state.ts';
import { formatReference, parseReference, type Reference } from '../../../lib/oci/reference.ts';
import { templateReference } from '../../../mirror/compile.ts';
import { parseLocation } from '../../../mirror/location.ts';
import type { Step } from '../../../mirror/model.ts';
import { parseWantedPlatform } from '../../../mirror/platforms.ts';
import { type Context, ReportedFailure } from '../../context.ts';
import { prepareExport, writeArchiveTo } from '../../mirror/export.ts';
import { pickImage, runImportJobs } from '../../mirror/import-jobs.ts';
import { runModel } from '../../mirror/run.ts';
import { repeatable } from '../../registry-options.ts';
import { print, regclientLog } from '../regclient.ts';
import { baseFile, connect, type GlobalFlags } from './config.ts';

interface Flags
  extends GlobalFlags,
    Pick<Step, 'platform' | 'platforms' | 'digestTags' | 'referrers' | 'forceRecursive' | 'includeExternal'> {
  readonly referrersSrc?: string;
  readonly referrersTgt?: string;
  readonly fast?: boolean;
  readonly format?: string;
  readonly name?: string;
  readonly compress?: boolean;
}

export function addTransferCommands(image: Command, context: Context): void {
  image
    .command('copy <source> <target>')
    .alias('cp')
    .description('copy or retag an image')
    .option('-p, --platform <platform>', 'only this platform, or "local"')
    .addOption(new Option('--platforms <platform>').argParser(repeatable).hideHelp())
    .option('--digest-tags', 'also copy sha256-<hex>.* tags')
    .option('--referrers', 'also copy referrers')
    .option('--referrers-src <repository>', 'read referrers from here')
    .option('--referrers-tgt <repository>', 'put referrers here')
    .option('--fast', 'do nothing more when the digests are equal')
    .option('--force-recursive', 'look inside manifests that the target has')
    .option('--include-external', 'also copy foreign layers')
    .option('--format <template>', 'a Go template for the target')
    .action((source: string, target: string, _: unknown, command: Command) =>
      copy(source, target, command.optsWithGlobals(), context),
    );
  image
    .command('export <image> [file]')
    .description('write an image to a tar, or to stdout')
    .option('-p, --platform <platform>', 'only this platform, or "local"')
    .option('--name <image>', 'the name to save it under')
    .option('--compress', 'use gzip')
    .action((name: string, file: string | undefined, _: unknown, command: Command) =>
      save(name, file ?? '-', command.optsWithGlobals(), context),
    );
  image
    .command('import <image> <file>')
    .description('push an image from an OCI or "docker save" tar')
    .option('--name <image>', 'which image of the tar')
    .action((name: string, file: string, _: unknown, command: Command) =>
      load(name, file, command.optsWithGlobals(), context),
    );
}

function orLatest(reference: Reference): Reference {
  return reference.digest ? reference : { tag: 'latest', ...reference };
}

async function copy(from: string, to: string, flags: Flags, context: Context): Promise<void> {
  const { platform, platforms, digestTags, referrers, forceRecursive, includeExternal, referrersSrc, referrersTgt } =
    flags;
  const target = orLatest(parseLocation(to));
  const step: Step = {
    type: 'image',
    source: quoteTemplate(from),
    target: quoteTemplate(formatReference(target)),
    referrerSource: referrersSrc && quoteTemplate(referrersSrc),
    referrerTarget: referrersTgt && quoteTemplate(referrersTgt),
    fastCheck: flags.fast,
    platform,
    platforms,
    digestTags,
    referrers,
    forceRecursive,
    includeExternal,
    at: (...keys) => keys.join('.') || from,
  };
  const file = { ...(await baseFile(flags, context)), sync: [step] };
  const { ok } = await runModel(context, file, { log: regclientLog(flags, context) });
  if (!ok) throw new ReportedFailure();
  print(context, flags.format, templateReference(target), `${formatReference(target)}\n`);
}

async function save(name: string, file: string, flags: Flags, context: Context): Promise<void> {
  const location = parseLocation(name);
  const platforms = flags.platform ? { one: parseWantedPlatform(flags.platform) } : undefined;
  using engine = await connect(flags, context);
  const { debug, warn } = regclientLog(flags, context);
  const options = { platforms, copyState: new CopyState(), signal: context.signal, warn };
  const image = await prepareExport(location, engine.hosts, options);
  const reference = flags.name ? orLatest(parseReference(flags.name)) : image.reference;
  debug(`exporting ${formatReference(location)} (${image.manifest.digest}) as ${formatReference(reference)}`);
  await writeArchiveTo(file, [{ ...image, reference }], flags.compress ? 'gzip' : undefined, context);
  debug(`wrote ${file === '-' ? 'the archive to stdout' : file}`);
}

async function load(name: string, file: string, flags: Flags, context: Context): Promise<void> {
  const target = orLatest(parseLocation(name));
  await using archive = await openArchive(file === '-' ? context.stdin : file, { signal: context.signal });
  const [only, second] = archive.images;
  // When an archive has several images, regctl imports the one that has the target's tag.
  const image = only && !second && !flags.name ? only : pickImage(archive, flags.name ?? target.tag ?? name);
  using engine = await connect(flags, context);
  const { ok } = await runImportJobs(
    [{ image, target, repository: engine.hosts.target(target) }],
    {},
    regclientLog(flags, context),
    context,
  );
  if (!ok) throw new ReportedFailure();
}

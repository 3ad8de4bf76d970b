import { createWriteStream } from 'node:fs';
import { stat } from 'node:fs/promises';
import { basename, dirname } from 'node:path';
import { PassThrough } from 'node:stream';
import { finished } from 'node:stream/promises';
import { mapBounded } from '../../lib/base/concurrency.ts';
import { replaceFile, unlessAbsent } from '../../lib/base/files.ts';
import { messageOf } from '../../lib/base/message.ts';
import { type GatherOptions, gather } from '../../lib/oci/archive/gather.ts';
import { type ExportedImage, type WriteOptions, writeArchive, writeArchiveFile } from '../../lib/oci/archive/write.ts';
import { attachedTo } from '../../lib/oci/attachments.ts';
import { attachmentsFor, searchFor } from '../../lib/oci/copy/attachments.ts';
import { INDEX_SIGNATURES_LOST } from '../../lib/oci/copy/copy.ts';
import { narrow, type PlatformChoice } from '../../lib/oci/copy/platforms.ts';
import { CopyState } from '../../lib/oci/copy/state.ts';
import { tagIn } from '../../lib/oci/layout/names.ts';
import {
  formatReference,
  isTag,
  parseReference,
  type Reference,
  tagOrDigestOf,
  tryParseReference,
} from '../../lib/oci/reference.ts';
import type { Hosts } from '../../mirror/hosts.ts';
import { isLayout } from '../../mirror/location.ts';
import { compilePlatforms } from '../../mirror/platforms.ts';
import { argument } from '../checked-option.ts';
import type { ClusterOptions } from '../cluster/options.ts';
import { type Context, ReportedFailure, UsageError } from '../context.ts';
import type { RegistryOptions } from '../registry-options.ts';
import { locationArgument, platformKeys } from './arguments.ts';
import { syncLog } from './log.ts';
import { Progress } from './progress.ts';
import { commandLog, type OutputOptions, printJson } from './reporting.ts';
import { openEngine } from './run.ts';

export interface ExportFlags extends RegistryOptions, OutputOptions, ClusterOptions {
  readonly to: string;
  readonly platform?: readonly string[];
  readonly referrers?: boolean;
  readonly digestTags?: boolean;
  readonly compress?: boolean;
  readonly cluster?: boolean;
}

const IMAGES_AT_ONCE = 24;

export async function exportImages(names: readonly string[], flags: ExportFlags, context: Context): Promise<void> {
  if (names.length > 0 === Boolean(flags.cluster)) throw new UsageError('name the images to export, or give --cluster');
  if (flags.to === '-' && flags.output === 'json')
    throw new UsageError('the archive and the JSON cannot both go to stdout');
  const platforms = compilePlatforms((_, read) => argument(read), platformKeys(flags.platform));
  const { signal } = context;
  const { warn } = syncLog(context.stderr);
  const options = { ...attachmentsFor(flags), copyState: new CopyState(), signal, warn };
  if (flags.cluster) {
    if (platforms) throw new UsageError('--cluster exports what the cache holds, and takes no --platform');
    const { connectToCache, storedImages } = await import('./air-gap.ts');
    await using cache = await connectToCache(flags, context);
    const { images, missing } = await storedImages(cache, options);
    return await save(images, missing, flags, context);
  }
  const references = new Map(names.map(locationArgument).map((reference) => [formatReference(reference), reference]));
  using engine = await openEngine(context, { sync: [] }, flags, warn);
  const images = await mapBounded([...references.values()], IMAGES_AT_ONCE, (reference) =>
    prepareExport(reference, engine.hosts, { ...options, platforms }),
  );
  for (const [name, group] of Map.groupBy(images, ({ reference }) => formatReference(reference))) {
    if (new Set(group.map(({ manifest }) => manifest.digest)).size > 1)
      throw new UsageError(`two different images would be saved as ${name}: name one by its digest alone`);
  }
  await save(images, [], flags, context);
}

/** A file gets the compression that its name promises. */
function compressionFor({ to, compress }: ExportFlags): WriteOptions['compression'] {
  if (/\.t?(?:xz|bz2)$/.test(to)) throw new UsageError('export compresses with gzip or zstd: name a .gz or .zst file');
  if (/\.t?zst$/.test(to)) return 'zstd';
  return compress || /\.t?gz$/.test(to) ? 'gzip' : undefined;
}

async function save(
  images: ExportedImage[],
  missing: readonly string[],
  flags: ExportFlags,
  context: Context,
): Promise<void> {
  await writeArchiveTo(flags.to, images, compressionFor(flags), context);
  const log = commandLog(flags.to === '-' ? { ...context, stdout: context.stderr } : context, flags);
  const saved = images.map(({ reference, manifest }) => ({
    image: formatReference(reference),
    digest: manifest.digest,
  }));
  for (const { image, digest } of saved) log.info(`exported ${image} (${digest})`);
  for (const image of missing) log.error(`${image} is not in the archive, because the cache does not hold it`);
  if (flags.output === 'json') printJson(context, { file: flags.to, images: saved, missing });
  if (missing.length > 0) throw new ReportedFailure();
}

export async function prepareExport(
  named: Reference,
  hosts: Hosts,
  { platforms, ...options }: GatherOptions & { readonly platforms?: PlatformChoice },
): Promise<ExportedImage> {
  const { signal, copyState } = options;
  const warn = (message: string): void => options.warn(`${formatReference(named)}: ${message}`);
  try {
    const location = await hosts.withDefaultImage(named);
    const source = hosts.source(location).images;
    const root = await source.manifest(tagOrDigestOf(location), { signal });
    const { manifest, images } = (await narrow(source, root, platforms, signal)) ?? {
      manifest: root,
      images: source,
    };
    const { tag = named.digest ? undefined : 'latest', ...name } = isLayout(location)
      ? nameForLayout(location)
      : location;
    const repository = { name: location, images };
    if (
      manifest !== root &&
      (await attachedTo(images, root.digest, searchFor(repository, options, copyState))).length > 0
    )
      warn(INDEX_SIGNATURES_LOST);
    const reference = { ...name, tag, digest: tag ? undefined : manifest.digest };
    return { reference, manifest, ...(await gather(repository, manifest, { ...options, warn })) };
  } catch (cause) {
    throw new Error(`cannot export ${formatReference(named)}: ${messageOf(cause)}`, { cause });
  }
}

/**
 * Names an image from a layout, because Docker loads nothing without a name. It keeps a full name that was asked for.
 */
function nameForLayout({ repository: path, tag }: Reference): Reference {
  const fullName = tag && !isTag(tag) ? tryParseReference(tag) : undefined;
  if (fullName) return fullName;
  const words = basename(path)
    .toLowerCase()
    .slice(0, 128)
    .match(/[a-z0-9]+/g) ?? ['image'];
  return { ...parseReference(`localhost/${words.join('-')}`), tag: tagIn(tag) };
}

/**
 * Writes an archive to a file, or to stdout for `-`. The file appears only when it is complete, so a failure leaves an
 * earlier one intact.
 */
export async function writeArchiveTo(
  file: string,
  images: readonly ExportedImage[],
  compression: WriteOptions['compression'],
  context: Context,
): Promise<void> {
  if (file === '-' && context.stdout.isTTY)
    throw new UsageError('an archive is not for a terminal: name a file, or use a pipe');
  using progress = await Progress.on(context.stderr);
  progress.total = 1;
  const options = { compression, signal: context.signal, onProgress: progress.start(file) };
  if (file === '-') {
    const through = new PassThrough();
    through.pipe(context.stdout, { end: false });
    await Promise.all([writeArchive(images, through, options), finished(through)]);
    return;
  }
  // A device or a named pipe must be written to, not replaced.
  if ((await stat(file).catch(() => undefined))?.isFile() === false)
    return await writeArchive(images, createWriteStream(file), options);
  if (!(await unlessAbsent(stat(dirname(file))))) throw new Error(`${dirname(file)}: no such directory`);
  await replaceFile(file, (draft) => writeArchiveFile(images, draft, options), { flush: false });
}

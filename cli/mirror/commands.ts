import { type Command, Option } from 'commander';
import { addClusterOptions } from '../cluster/options.ts';
import type { Context } from '../context.ts';
import { addAttachmentOptions, addRegistryOptions, repeatable } from '../registry-options.ts';
import type { CopyFlags } from './copy.ts';
import type { ExportFlags } from './export.ts';
import type { ImportFlags } from './import.ts';
import type { InspectFlags } from './inspect.ts';
import type { SyncOptions } from './sync.ts';
import { defineUpdate } from './update.ts';

const PLATFORMS = "one gives that platform's manifest, several a new index of them (repeatable)";

/** Adds a command that has the options for registries and reports. */
function define(parent: Command, usage: string, description: string, ...examples: string[]): Command {
  return addRegistryOptions(parent.command(usage).description(description))
    .addOption(new Option('-o, --output <format>', 'how to report').choices(['text', 'json']).default('text'))
    .addHelpText('after', ['\nExample:', ...examples].join('\n  larder '));
}

export function addMirrorCommands(program: Command, context: Context): void {
  addAttachmentOptions(
    define(
      program,
      'copy <source> <target>',
      'copy an image between registries or ocidir:// directories',
      'copy nginx:1.27 registry.example.com/nginx',
    ),
  )
    .option('--platform <platform>', PLATFORMS, repeatable)
    .option('--immutable', 'fail if the target tag has other content')
    .option('--backup <template>', 'first keep what the target tag holds under this tag or reference')
    .option('--all-tags', 'copy every tag of the repository')
    .option('--dry-run', 'compare, and write nothing')
    .action(async (source: string, target: string, flags: CopyFlags) =>
      (await import('./copy.ts')).copy(source, target, flags, context),
    );

  define(
    program,
    'inspect <image>',
    "show an image's digest, platforms and layers",
    'inspect nginx:1.27 --platform linux/arm64',
  )
    .option('--platform <platform>', 'look at this platform of an index')
    .option('--raw', "print the manifest's own bytes")
    .action(async (image: string, flags: InspectFlags) =>
      (await import('./inspect.ts')).inspect(image, flags, context),
    );

  define(program, 'tags <repository>', "list a repository's tags", 'tags registry.k8s.io/pause').action(
    async (repository: string, flags: InspectFlags) => (await import('./inspect.ts')).tags(repository, flags, context),
  );

  addArchiveCommands(program, context);
  addSyncCommands(
    program.command('sync').description('mirror the images listed in a sync file, in any supported format'),
    context,
  );
}

function addArchiveCommands(program: Command, context: Context): void {
  addClusterOptions(
    addAttachmentOptions(
      define(
        program,
        'export [images...]',
        'write images to one OCI layout tar',
        'export nginx:1.27 redis:7 --to images.tar',
        'export --cluster --to cluster.tar',
      ),
    ),
  )
    .requiredOption('--to <file>', 'the archive, or - for stdout')
    .option('--platform <platform>', PLATFORMS, repeatable)
    .option('--compress', 'use gzip, as is done for a name that ends in .gz or .tgz; .zst chooses zstd')
    .option('--cluster', "export what the cluster's CachedImages name, from its cache")
    .action(async (images: string[], flags: ExportFlags) =>
      (await import('./export.ts')).exportImages(images, flags, context),
    );

  addClusterOptions(
    define(
      program,
      'import <file> [target]',
      'push the images of an OCI or "docker save" archive; - is stdin',
      'import images.tar registry.example.com/mirror',
      'import cluster.tar --cluster',
    ),
  )
    .option('--name <image>', 'import only the image with this name, tag or digest')
    .option('--keep-registry', "keep each image's registry in its path below the target")
    .option('--immutable', 'fail if a target tag has other content')
    .option('--max-size <size>', 'let a compressed archive unpack to this much, such as 200Gi')
    .option('--cluster', "import into the cluster's cache, under the images' own names")
    .option('--public', 'with --cluster: let every pod pull the images, even those not known to be public')
    .option('--no-retain', 'with --cluster: let the images expire if no pod uses them')
    .action(async (file: string, target: string | undefined, flags: ImportFlags) =>
      (await import('./import.ts')).importImages(file, target, flags, context),
    );
}

function addSyncCommands(sync: Command, context: Context): void {
  const verb = (name: string, description: string): Command =>
    define(sync, `${name} <file>`, description, `sync ${name} sync.yaml`)
      .option('--auth <file>', "the credential file of Aliyun's image-syncer")
      .option('--format <name>', "the file's format, if its content does not show it");
  const running = (name: string, description: string): Command =>
    verb(name, description)
      .option('--abort-on-error', 'stop at the first failure')
      .option('-v, --verbose', 'also list what needed no copy');

  running('once', 'run every step once')
    .option('--missing', 'copy only tags that the target lacks')
    .action(async (file: string, options: SyncOptions) =>
      (await import('./sync.ts')).syncOnce(options.missing ? 'missing' : 'copy', file, options, context),
    );
  running('check', 'say which targets are stale, and copy nothing').action(async (file: string, options: SyncOptions) =>
    (await import('./sync.ts')).syncOnce('check', file, options, context),
  );
  verb('plan', 'list the images that the steps choose, asking no target').action(
    async (file: string, options: SyncOptions) => (await import('./sync.ts')).syncOnce('plan', file, options, context),
  );
  running('server', 'run steps on their schedules until stopped').action(async (file: string, options: SyncOptions) =>
    (await import('./sync.ts')).syncServer(file, options, context),
  );
  verb('convert', "print the file in Larder's own format, with no network and no variable expanded").action(
    async (file: string, options: SyncOptions) => (await import('./sync.ts')).syncConvert(file, options, context),
  );
  defineUpdate(sync, context);
}

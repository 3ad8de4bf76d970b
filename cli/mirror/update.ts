import { type Command, Option } from 'commander';
import type { Context } from '../context.ts';
import { addRegistryOptions, repeatable } from '../registry-options.ts';
import type { UpdateFlags } from './updating.ts';

export function defineUpdate(sync: Command, context: Context): void {
  addRegistryOptions(sync.command('update <file>'))
    .description("add new tags to rancher's config.yaml or images-list, and keep its comments")
    .option('--add <image:tag>', 'add just this, after checking that it exists (repeatable)', repeatable)
    .option('--autoupdate <file>', 'where to look for new tags (default: autoupdate.yaml beside the file)')
    .option('--entry <name>', 'use only this entry of it')
    .option('--dry-run', 'say what would be added, and change nothing')
    .addOption(new Option('-o, --output <format>', 'how to report').choices(['text', 'json']).default('text'))
    .addHelpText('after', '\nExample:\n  larder sync update config.yaml --add quay.io/coreos/etcd:v3.5.16')
    .action(async (file: string, flags: UpdateFlags) => (await import('./updating.ts')).update(file, flags, context));
}

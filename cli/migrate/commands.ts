import { type Command, Option } from 'commander';
import { addClusterOptions } from '../cluster/options.ts';
import type { Context } from '../context.ts';
import { addRegistryOptions, repeatable } from '../registry-options.ts';
import type { MigrateFlags } from './migration.ts';

export function addMigrateCommands(program: Command, context: Context): void {
  const kuik = program
    .command('migrate')
    .description('take over from another image cache in the cluster')
    .command('kuik')
    .description("carry over kube-image-keeper's resources and images; kuik is only read, and a repeat is safe");
  addRegistryOptions(addClusterOptions(kuik))
    .option('--dry-run', 'say what would be done')
    .option('--kuik-namespace <name>', "kuik's namespace; without it, all are searched")
    .option('--from <host>', "read kuik's registry at this address, and not through a forwarded port")
    .option(
      '--public <pattern>',
      'let every pod pull these repositories, whatever upstream says (repeatable)',
      repeatable,
    )
    .addOption(new Option('-o, --output <format>', 'how to report').choices(['text', 'json']).default('text'))
    .addHelpText('after', '\nExample:\n  larder migrate kuik --dry-run')
    .action(async (flags: MigrateFlags) => (await import('./migration.ts')).migrateKuik(flags, context));
}

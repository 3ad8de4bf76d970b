import { type Command, Option } from 'commander';
import { addClusterOptions, type ClusterOptions } from '../cluster/options.ts';
import type { Context } from '../context.ts';

export interface VerifyFlags extends ClusterOptions {
  readonly store?: string;
  readonly repair?: boolean;
  readonly output: 'text' | 'json';
}

export function addStoreCommands(program: Command, context: Context): void {
  const examples = ['store verify', 'store verify --repair', 'store verify --store /var/cache/larder -o json'];
  const store = program.command('store').description('check and repair the store of a cluster or of `larder serve`');
  addClusterOptions(store.command('verify'))
    .description('check the records against the content, and the content against its digests')
    .addOption(
      new Option(
        '--store <directory>',
        "the directory of a `larder serve` that is not running; without it, the cluster's store",
      ).conflicts(['kubeconfig', 'context', 'namespace', 'release']),
    )
    .option('--repair', 'rebuild damaged records, and drop corrupt content so that it is fetched again')
    .addOption(new Option('-o, --output <format>', 'how to report').choices(['text', 'json']).default('text'))
    .addHelpText('after', ['\nExamples:', ...examples].join(`\n  ${program.name()} `))
    .action(async (flags: VerifyFlags) => (await import('./verify.ts')).verify(flags, context));
}

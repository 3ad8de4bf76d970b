import { Argument, type Command, Option } from 'commander';
import { parseDuration } from '../../lib/go/duration.ts';
import { checkedBy } from '../checked-option.ts';
import { addClusterOptions, type ClusterOptions } from '../cluster/options.ts';
import type { Context } from '../context.ts';
import { completionScript, SHELLS, type Shell } from './completion.ts';

export interface InsightFlags extends ClusterOptions {
  readonly output: 'text' | 'json';
}

export function addInsightCommands(program: Command, context: Context): void {
  const examples = (...lines: string[]): string => ['\nExamples:', ...lines].join(`\n  ${program.name()} `);
  const define = (usage: string, description: string, namespace?: string): Command =>
    addClusterOptions(program.command(usage).description(description), namespace).addOption(
      new Option('-o, --output <format>', 'how to report').choices(['text', 'json']).default('text'),
    );

  define(
    'status',
    'show whether the images in use would survive a registry outage',
    "count only this namespace's pods; Larder's own namespace counts all",
  )
    .option('--check', 'exit with 1 when an image is at risk')
    .option('--all', 'also list the images that are safe or left out')
    .addHelpText('after', examples('status', 'status -n shop --all', 'status --check -o json'))
    .action(async (flags: InsightFlags) => (await import('./status.ts')).status(flags, context));

  define('why <pod>', "explain what became of a pod's images, and what blocks them", "the pod's namespace")
    .option('--larder-namespace <name>', "Larder's namespace; without it, all are searched")
    .addHelpText('after', examples('why web-5d9c7 -n shop', 'why shop/web-5d9c7 -o json'))
    .action(async (pod: string, flags: InsightFlags) => (await import('./why.ts')).why(pod, flags, context));

  define('doctor', 'check the webhook, its certificate, the proxy on each node, the store and the upstreams')
    .addHelpText('after', examples('doctor', 'doctor --context staging -o json'))
    .action(async (flags: InsightFlags) => (await import('./doctor/doctor.ts')).doctor(flags, context));

  define('collect', "collect the store's garbage now, and wait for the result")
    .option('--timeout <duration>', 'how long to wait', checkedBy(parseDuration), '15m')
    .addHelpText('after', examples('collect', 'collect --timeout 1h -o json'))
    .action(async (flags: InsightFlags & { timeout: string }) =>
      (await import('./collect.ts')).collect(flags, context),
    );

  program
    .command('completion')
    .description("print a script that completes Larder's commands in a shell")
    .addArgument(new Argument('<shell>').choices(SHELLS))
    .addHelpText('after', '\nExamples:\n  source <(larder completion bash)\n  larder completion fish | source')
    .action((shell: Shell) => void context.stdout.write(completionScript(shell)));
}

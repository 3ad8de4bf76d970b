import type { Command } from 'commander';

export interface ClusterOptions {
  readonly kubeconfig?: string;
  readonly context?: string;
  readonly namespace?: string;
  readonly release?: string;
}

/** kubectl's options for choosing a cluster, and one for choosing among Larder's releases in it. */
export function addClusterOptions(
  command: Command,
  namespace = "Larder's namespace; without it, all are searched",
): Command {
  return command
    .option('--kubeconfig <file>', 'as for kubectl')
    .option('--context <name>', 'as for kubectl')
    .option('-n, --namespace <name>', namespace)
    .option('--release <name>', "the prefix of Larder's objects, where there are several releases");
}

import type { Command } from 'commander';

export interface ClusterOptions {
  readonly kubeconfig?: string;
  readonly context?: string;
  readonly namespace?: string;
  readonly release?: string;
}

/** Adds kubectl's options for choosing a cluster, and `--release` for choosing one of Larder's releases in it. */
export function addClusterOptions(
  command: Command,
  namespace = "Larder's namespace (default: search all namespaces)",
): Command {
  return command
    .option('--kubeconfig <file>', 'the kubeconfig file to use')
    .option('--context <name>', 'the kubeconfig context to use')
    .option('-n, --namespace <name>', namespace)
    .option('--release <name>', "the name prefix of Larder's objects, if the cluster has several releases");
}

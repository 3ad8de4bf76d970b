import { existsSync, readFileSync } from 'node:fs';
import { delimiter, dirname, join, resolve } from 'node:path';
import { KubeConfig, loadYaml, type User } from '@kubernetes/client-node';
import { messageOf } from '../base/message.ts';
import { invisibleIn, textOf } from '../base/text.ts';

export interface ClusterChoice {
  /** The environment, from which KUBECONFIG, HOME and KUBERNETES_SERVICE_HOST are read. */
  readonly env: Readonly<Record<string, string | undefined>>;
  readonly kubeconfig?: string | undefined;
  readonly context?: string | undefined;
}

/**
 * Finds the cluster as kubectl does: the named file, KUBECONFIG, `~/.kube/config`, then the pod's service account.
 * Unlike the library's default, it never falls back to localhost:8080.
 */
export function loadKubeConfig(choice: ClusterChoice): KubeConfig {
  const files = filesOf(choice);
  const config = new KubeConfig();
  if (files.length > 0) config.loadFromOptions(merge(files.map(read)));
  else if (choice.env.KUBERNETES_SERVICE_HOST) config.loadFromCluster();
  else throw new Error('no cluster found: pass --kubeconfig, set KUBECONFIG, or run in a pod');

  if (choice.context) config.setCurrentContext(choice.context);
  if (!config.getCurrentCluster()) {
    const context = config.getCurrentContext();
    const cause = context ? `no context "${context}" with a cluster that has a server` : 'no current context';
    throw new Error(`${files.join(', ') || 'the service account'}: there is ${cause}`);
  }
  return config;
}

function filesOf({ env, kubeconfig }: ClusterChoice): string[] {
  if (kubeconfig) return [kubeconfig];
  const candidates = env.KUBECONFIG ? env.KUBECONFIG.split(delimiter) : [env.HOME && join(env.HOME, '.kube', 'config')];
  return candidates.filter((file): file is string => !!file && existsSync(file));
}

function read(file: string): KubeConfig {
  const config = new KubeConfig();
  let text = '';
  try {
    text = textOf(readFileSync(file));
    // kubectl takes a file with nothing but comments for one with no entries.
    if (!/^\s*[^\s#]/m.test(text)) return config;
    // Nor does it mind an incomplete entry, such as `kubectl config set-context` leaves, until that one is used.
    config.loadFromString(text, { onInvalidEntry: 'filter' });
    config.users = withTokenFiles(config.users, text, dirname(file));
    config.makePathsAbsolute(dirname(file));
  } catch (cause) {
    // A YAML error goes on to quote the file, which holds credentials.
    const [summary] = messageOf(cause).split('\n');
    const invisible = invisibleIn(text);
    throw new Error(`${file} is not a usable kubeconfig: ${summary}${invisible ? `; it holds ${invisible}` : ''}`);
  }
  return config;
}

/** The library passes over kubectl's key `tokenFile`, but follows such a file for a pod's service account. */
function withTokenFiles(users: readonly User[], text: string, directory: string): User[] {
  const written = loadYaml<{ users?: ({ name?: string; user?: { tokenFile?: string } } | null)[] }>(text).users;
  return users.map((user) => {
    const tokenFile = written?.find((entry) => entry?.name === user.name)?.user?.tokenFile;
    if (!tokenFile) return user;
    return { ...user, authProvider: { name: 'tokenFile', config: { tokenFile: resolve(directory, tokenFile) } } };
  });
}

/** Merges kubeconfig files. As in kubectl, the first file that defines a name wins. */
function merge(configs: KubeConfig[]): Pick<KubeConfig, 'clusters' | 'users' | 'contexts' | 'currentContext'> {
  return {
    clusters: configs.flatMap((config) => config.clusters),
    users: configs.flatMap((config) => config.users),
    contexts: configs.flatMap((config) => config.contexts),
    currentContext: configs.find((config) => config.currentContext)?.currentContext ?? '',
  };
}

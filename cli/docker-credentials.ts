import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { mapBounded } from '../lib/base/concurrency.ts';
import { DataFile, describeFault } from '../lib/config/input.ts';
import { DockerConfig, unreadableCredentials } from '../lib/credentials/docker-config.ts';

/**
 * Reads the credentials of Docker and of podman and skopeo. For one key, the earlier file wins. With no file there are no
 * credentials.
 */
export async function readDockerConfig(env: NodeJS.ProcessEnv, warn: (message: string) => void): Promise<DockerConfig> {
  const files = credentialFiles(env).filter((file) => existsSync(file));
  const contents = (await mapBounded(files, 1, (file) => readFile(file, warn))).reverse();
  const merged = (section: string): unknown => Object.assign({}, ...contents.map((content) => content[section]));
  const credsStore = contents.findLast((content) => content.credsStore)?.credsStore;
  return new DockerConfig({ auths: merged('auths'), credHelpers: merged('credHelpers'), credsStore }, env, warn);
}

/** podman's default places are left out once a variable has named a file. */
function credentialFiles({ REGISTRY_AUTH_FILE, DOCKER_CONFIG, XDG_RUNTIME_DIR, ...env }: NodeJS.ProcessEnv): string[] {
  const home = env.HOME || homedir();
  const roots = [XDG_RUNTIME_DIR, env.XDG_CONFIG_HOME || join(home, '.config')].flatMap((root) => root || []);
  const podman = DOCKER_CONFIG || REGISTRY_AUTH_FILE ? [] : roots.map((root) => join(root, 'containers/auth.json'));
  const docker = join(DOCKER_CONFIG || join(home, '.docker'), 'config.json');
  return [...(REGISTRY_AUTH_FILE ? [REGISTRY_AUTH_FILE] : []), docker, ...podman];
}

async function readFile(file: string, warn: (message: string) => void): Promise<Readonly<Record<string, unknown>>> {
  const data = await DataFile.read(file, { duplicateKeys: true, numbersAsText: true });
  for (const { position, message } of data.notices) warn(describeFault(position, message));
  for (const server of unreadableCredentials(data.value)) {
    warn(
      describeFault(data.place(['auths', server, 'auth']), 'is not base64 of user:password, so it gives no credential'),
    );
  }
  return { ...(data.value as object) };
}

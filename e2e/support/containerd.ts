import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { scratchDirectory } from '../../test/support/directory.ts';
import { Daemon, run } from './program.ts';

/** Starts a containerd that only stores content, for pulling with its own client. It ends with the test. */
export async function startContainerd() {
  const directory = scratchDirectory();
  const address = join(directory, 'containerd.sock');
  const config = `version = 3
root = "${directory}/root"
state = "${directory}/state"
disabled_plugins = ["io.containerd.cri.v1.images", "io.containerd.cri.v1.runtime", "io.containerd.grpc.v1.cri", "io.containerd.nri.v1.nri", "io.containerd.internal.v1.opt"]
[grpc]
address = "${address}"
uid = ${process.getuid!()}
gid = ${process.getgid!()}
[plugins."io.containerd.metadata.v1.bolt"]
content_sharing_policy = "isolated"
`;
  writeFileSync(join(directory, 'config.toml'), config);
  const daemon = new Daemon('containerd', ['--config', join(directory, 'config.toml')]);
  onTestFinished(() => daemon[Symbol.asyncDispose]());
  const ctr = (...args: string[]) => run('ctr', ['--address', address, ...args]);
  await daemon.until(() => ctr('version').catch(() => undefined));

  let pulls = 0;
  /** Fetches a whole image, as a node that has none of it would. Gives its digest, or the error. */
  return async function pull(
    image: string,
    credential?: { username: string; password: string },
  ): Promise<string | Error> {
    const namespace = ['--namespace', `pull-${pulls++}`];
    const user = credential ? ['--user', `${credential.username}:${credential.password}`] : [];
    try {
      await ctr(...namespace, 'content', 'fetch', '--plain-http', ...user, image);
      return /sha256:\w+/.exec(await ctr(...namespace, 'images', 'list'))![0];
    } catch (error) {
      return error as Error;
    }
  };
}

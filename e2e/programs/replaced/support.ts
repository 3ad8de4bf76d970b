import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { RegistryClient } from '../../../lib/oci/client.ts';
import { scratchDirectory } from '../../../test/support/directory.ts';
import { flatten, type TestImage } from '../../../test/support/images.ts';
import { Distribution, type DistributionOptions } from '../../support/distribution.ts';
import { attempt, checkout, Daemon, type RunOptions } from '../../support/program.ts';
import { skopeoCopy, skopeoDigest } from '../../support/skopeo.ts';

const MAIN = join(checkout, 'cli/main.ts');

/** With an empty home directory, so with none of this machine's credentials or settings. */
function isolated(options: RunOptions): RunOptions {
  const home = scratchDirectory();
  const env = { HOME: home, DOCKER_CONFIG: home, XDG_CONFIG_HOME: home, XDG_CACHE_HOME: home, ...options.env };
  return { ...options, env };
}

export function runLarder(args: string[], options: RunOptions = {}) {
  return attempt(process.execPath, [MAIN, ...args], isolated(options));
}

export function startLarder(args: string[]) {
  const daemon = new Daemon(process.execPath, [MAIN, ...args], isolated({}));
  onTestFinished(() => daemon[Symbol.asyncDispose]());
  return daemon;
}

/** A Distribution that checks manifests, as most registries do, and ends with the test. */
export async function startDistribution(options: DistributionOptions = {}) {
  const registry = await Distribution.start({ config: { validation: { disabled: false } }, ...options });
  onTestFinished(() => registry.close());
  return registry;
}

/** Puts an image into an open, plain registry as `name:tag`. */
export async function push<Image extends TestImage>({ host }: Distribution, name: string, image: Image) {
  const [repository, tag] = name.split(':');
  const target = new RegistryClient(() => ({ plainHttp: true })).repository({ registry: host, repository });
  for (const part of flatten(image)) {
    for (const blob of part.blobs)
      await target.putBlob(blob, async function* () {
        yield blob.bytes;
      });
    await target.putManifest(part === image ? tag : part.digest, part.manifest);
  }
  return image;
}

/** The digest of an image, once skopeo has read and verified all of it. */
export async function verifiedDigest(image: string, credential?: string) {
  const directory = scratchDirectory();
  await skopeoCopy(`docker://${image}`, `dir:${directory}`, ...(credential ? [`--src-creds=${credential}`] : []));
  return skopeoDigest(`dir:${directory}`);
}

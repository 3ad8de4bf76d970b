import { readFile, symlink, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import type { Cluster } from '../support/cluster/cluster.ts';
import { checkout, run } from '../support/program.ts';

/** The commits of the releases, oldest first. Each brought the next version of the store. */
export const RELEASES = ['1cf4c56', '59cdebf'] as const;
export const LAST_RELEASE = RELEASES.at(-1)!;

/** Puts a release's sources into a directory, with this commit's dependencies. */
export async function unpackRelease(commit: string, directory: string): Promise<void> {
  await run('git', ['archive', '-o', join(directory, 'sources.tar'), commit], { cwd: checkout });
  await run('tar', ['-xf', 'sources.tar'], { cwd: directory });
  await symlink(join(checkout, 'node_modules'), join(directory, 'node_modules'));
}

/** Builds a release's image in `directory`, and loads it on the nodes. `larder.install(values, chart)` then installs it. */
export async function loadRelease(commit: string, directory: string, cluster: Cluster) {
  await unpackRelease(commit, directory);
  // This commit's script has installed the tools already.
  await writeFile(join(directory, 'e2e/support/tools'), '#!/bin/sh\n');
  const script = `
    import { saveImage } from './scripts/image/assemble.ts';
    import { buildLarderImage } from './scripts/image/larder.ts';
    await saveImage(await buildLarderImage(), 'docker.io/library/larder:at-${commit}', 'image.tar');`;
  await run(process.execPath, ['--input-type=module', '-e', script], { cwd: directory });
  const archive = await readFile(join(directory, 'image.tar'));
  await Promise.all((await cluster.nodes({ all: true })).map((node) => node.load(archive)));
  return { values: { image: { tag: `at-${commit}`, pullPolicy: 'Never' } }, chart: join(directory, 'charts/larder') };
}

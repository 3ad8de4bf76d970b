import { symlink } from 'node:fs/promises';
import { join } from 'node:path';
import { checkout, run } from '../support/program.ts';

const FIRST_RELEASE = '1cf4c56';

/** Puts the first release's sources into a directory, with this commit's dependencies. */
export async function unpackFirstRelease(directory: string): Promise<void> {
  await run('git', ['archive', '-o', join(directory, 'sources.tar'), FIRST_RELEASE], { cwd: checkout });
  await run('tar', ['-xf', 'sources.tar'], { cwd: directory });
  await symlink(join(checkout, 'node_modules'), join(directory, 'node_modules'));
}

/** What a machine is told before its first build. Shell scripts on the PATH stand in for each kind of machine. */
import { readdirSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { toolsScript } from '../../scripts/paths.ts';
import { scratchDirectory } from '../../test/support/directory.ts';
import { attempt, checkout, run } from '../support/program.ts';

const CHOOSE_BACKEND = join(checkout, 'e2e/support/cluster/choose-backend');
/** Debian, for a user who is not root, with Go and a Docker engine. */
const WORKSTATION = {
  uname: 'echo Linux',
  id: 'echo 1000',
  unshare: 'true',
  docker: 'echo "Debian [name=seccomp]"',
  go: 'echo go was run >&2; exit 1',
  'apt-get': 'echo apt-get was run >&2; exit 1',
};

/** Gives the environment of a workstation on which these programs differ, or are missing. */
async function machine(changes: Record<string, string | undefined>) {
  const [PATH, LARDER_TOOLS] = [scratchDirectory(), scratchDirectory()];
  for (const name of ['bash', 'dirname', 'mkdir', 'mktemp', 'rm'])
    symlinkSync((await run('sh', ['-c', `command -v ${name}`])).trim(), join(PATH, name));
  for (const [name, script] of Object.entries({ ...WORKSTATION, ...changes }))
    if (script) writeFileSync(join(PATH, name), `#!/bin/sh\n${script}\n`, { mode: 0o755 });
  return { PATH, LARDER_TOOLS, LARDER_CLUSTER: '' };
}

test('a Docker engine is used when there is one, unless LARDER_CLUSTER asks for the other cluster', async () => {
  const env = await machine({});
  expect(await run(CHOOSE_BACKEND, [], { env })).toBe('kind\n');
  const asked = await attempt(CHOOSE_BACKEND, [], { env: { ...env, LARDER_CLUSTER: 'netns' } });
  expect(asked).toMatchObject({ code: 1, stderr: expect.stringContaining('The netns cluster needs:\n  - root') });
  const misspelt = await attempt(CHOOSE_BACKEND, [], { env: { ...env, LARDER_CLUSTER: 'k3d' } });
  expect(misspelt).toMatchObject({ code: 2, stderr: 'LARDER_CLUSTER must be kind or netns, and is k3d\n' });
});

test.each([
  ['macOS', { uname: 'echo Darwin' }, /- Linux/],
  ['no Go', { go: undefined }, /- Go,/],
  ['neither Docker nor root', { docker: undefined }, /- Docker\n.*\n {2}- root/],
  ['a stopped Docker engine', { docker: 'exit 1' }, /`docker info` fails/],
  ['Docker Desktop', { docker: 'echo "Docker Desktop []"' }, /rather than Docker Desktop/],
  ['rootless Docker', { docker: 'echo "Debian [name=rootless]"' }, /rather than a rootless one/],
  ['an unprivileged container', { docker: undefined, id: 'echo 0', unshare: 'exit 1' }, /must be privileged/],
  ['no apt-get and no jq', { 'apt-get': undefined }, /- the program jq/],
])('a machine with %s is told what it lacks, and nothing is installed or built', async (_, changes, lack) => {
  const env = await machine(changes);
  const { code, stderr } = await attempt(toolsScript, [], { env });
  expect(code).toBe(1);
  expect(stderr).toMatch(/^This machine cannot run the test cluster/);
  expect(stderr).toMatch(lack);
  expect(stderr).not.toContain('was run');
  expect(readdirSync(env.LARDER_TOOLS)).toEqual([]);
});

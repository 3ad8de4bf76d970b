/** The README's commands: those that need only the loopback are run, and CI must run each of the others elsewhere. */
import { existsSync, readFileSync } from 'node:fs';
import { cp, mkdir, readdir, symlink, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { expect, onTestFinished, test } from 'vitest';
import { parse } from 'yaml';
import { scratchDirectory } from '../../test/support/directory.ts';
import { blobOf, randomImage } from '../../test/support/images.ts';
import { anchorOf } from '../../test/support/manual.ts';
import { startRegistry } from '../../test/support/registry.ts';
import { freePort, isListening } from '../support/ports.ts';
import { checkout, Daemon, run } from '../support/program.ts';
import { skopeoDigest } from '../support/skopeo.ts';

const read = (path: string) => readFileSync(join(checkout, path), 'utf8');
/** The files that a commit of everything would hold. */
const sources = async (...patterns: string[]) =>
  (await run('git', ['ls-files', '-z', '--cached', '--others', '--exclude-standard', ...patterns], { cwd: checkout }))
    .split('\0')
    .filter((file) => file && existsSync(join(checkout, file)));

const commands = [...read('README.md').matchAll(/^```sh\n(.*?)\n```$/gms)].flatMap(([, block]) =>
  block!.split('\n').map((line) => line.replace(/\s+#.*/, '')),
);

/** The starts of the commands that are run here. */
const HERE = ['make run', 'skopeo copy', 'bin/larder copy', 'bin/larder rewrite'] as const;
/** For each other command, the lines that lead from CI to it. `make e2e` runs every test under e2e/. */
const ELSEWHERE: Record<string, Record<string, RegExp>> = {
  'make demo': {
    Makefile: /^demo:.*\n\tnode e2e\/demo\.ts$/m,
    'e2e/cluster/main.test.ts': /survivesDeletion\(/,
    '.github/workflows/ci.yaml': /make demo$/m,
  },
  'make test': { '.ci/run': /^make test$/m },
  'make e2e': { '.ci/run': /^make e2e$/m },
  'make deploy IMAGE=registry.example.com/larder': {
    Makefile: /^deploy:.*\n\tnode scripts\/deploy\.ts$/m,
    'docs/getting-started.md': /^make deploy IMAGE=registry\.example\.com\/larder$/m,
    'e2e/nightly/guides.test.ts': /'getting-started\.md#1-install-the-chart'/,
  },
  'bin/larder status': { 'e2e/cluster/doctor.test.ts': /\('status'/ },
};

function written(start: (typeof HERE)[number]): string {
  const found = commands.filter((command) => command.startsWith(start));
  expect(found, start).toHaveLength(1);
  return found[0]!;
}

/** Throws when there is nothing to replace, so that a reworded command cannot reach a real registry. */
function aimed(command: string, from: string, to: string): string {
  expect(command).toContain(from);
  return command.replace(from, to);
}

/** A clone, as after `make install`. Packages are linked one by one, so that no npm can empty the real directory. */
async function freshCheckout(): Promise<string> {
  const directory = scratchDirectory();
  for (const file of await sources()) await cp(join(checkout, file), join(directory, file));
  await mkdir(join(directory, 'node_modules'));
  for (const name of await readdir(join(checkout, 'node_modules'))) {
    if (name !== '.installed')
      await symlink(join(checkout, 'node_modules', name), join(directory, 'node_modules', name));
  }
  await writeFile(join(directory, 'node_modules/.installed'), '');
  return directory;
}

test('make run serves the pull that it suggests, in an outage too, and the other commands work on its build', async () => {
  const [cwd, port, upstream] = await Promise.all([freshCheckout(), freePort(), startRegistry()]);
  // skopeo would compress any other layer, and so change the digest.
  const image = upstream.add('library/alpine:3', randomImage({ layers: [blobOf(gzipSync('a layer'))] }));
  await writeFile(join(cwd, 'loopback.yaml'), `upstreams: {allow: ["${upstream.host}"]}`);
  const ARGS = `--listen=127.0.0.1:${port} --plain-http=${upstream.host} --config=loopback.yaml`;
  const env = { ARGS, DOCKER_CONFIG: cwd, REGISTRY_AUTH_FILE: join(cwd, 'auth.json') };
  const shell = (command: string) => run('sh', ['-ec', command], { cwd, env });

  // Make passes SIGTERM on to its recipe, and would leave it running after a SIGKILL.
  const make = new Daemon('sh', ['-c', `exec ${written('make run')}`], { cwd, env });
  onTestFinished(async () => {
    await make.stop('SIGTERM');
  });
  await make.until(() => isListening(port));
  const suggestion = /^ +(skopeo .*)\n/m;
  await expect.poll(() => make.log).toMatch(suggestion);
  const suggested = suggestion.exec(make.log)![1]!;
  expect(suggested).toBe(aimed(written('skopeo copy'), ':7439/', `:${port}/`));

  const pull = aimed(suggested, '/docker.io/', `/${upstream.host.replace(':', '_')}/`);
  await shell(pull);
  expect(await skopeoDigest(`oci:${cwd}/alpine`)).toBe(image.digest);
  await expect.poll(async () => (await fetch(`http://127.0.0.1:${port}`)).text()).toContain('library/alpine:3');

  await shell(aimed(written('bin/larder copy'), ' docker.io/', ` --plain-http=${upstream.host} ${upstream.host}/`));
  expect(await skopeoDigest(`oci:${cwd}/images:3`)).toBe(image.digest);

  await upstream.stop();
  await shell(`rm -r alpine && ${pull}`);
  expect(await skopeoDigest(`oci:${cwd}/alpine`)).toBe(image.digest);

  await writeFile(join(cwd, 'app.yaml'), 'apiVersion: v1\nkind: Pod\nspec:\n  containers:\n    - image: nginx:1.27\n');
  expect(await shell(written('bin/larder rewrite'))).toContain('registry.example.com/docker.io/library/nginx:1.27');
});

test('CI runs every other command', () => {
  const others = commands.filter((command) => !HERE.some((start) => command.startsWith(start)));
  expect(others.toSorted()).toEqual(Object.keys(ELSEWHERE).sort());
  for (const [file, line] of Object.values(ELSEWHERE).flatMap(Object.entries)) expect(read(file), file).toMatch(line);
});

/** What a page links to in the repository, as a path from its top and perhaps a heading. */
function linksOf(page: string) {
  const prose = read(page).replaceAll(/^ *```.*?^ *```$|`[^`\n]*`/gms, '');
  return [...prose.matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)/g)].map(([, path, heading]) => ({
    file: path ? join(dirname(page), path) : page,
    heading,
  }));
}

function anchorsOf(page: string): string[] {
  return [...read(page).matchAll(/^#+ (.*)/gm)].map(([, text]) => anchorOf(text));
}

test('the README lists every page, and no link of the manual is dead', async () => {
  const pages = await sources('docs/*.md');
  const listed = linksOf('README.md').map(({ file }) => file);
  expect(pages.filter((page) => !listed.includes(page))).toEqual([]);

  const dead = ['README.md', 'CHANGELOG.md', 'SECURITY.md', ...pages].flatMap((page) =>
    linksOf(page)
      .filter(
        ({ file, heading }) => !existsSync(join(checkout, file)) || (heading && !anchorsOf(file).includes(heading)),
      )
      .map(({ file, heading }) => `${page}: ${file}#${heading}`),
  );
  expect(dead).toEqual([]);
});

test('each alert links to its own entry in the manual', () => {
  const alerts = parse(read('charts/larder/files/alerts.yaml')).groups.flatMap(({ rules }) => rules);
  const entries = anchorsOf('docs/troubleshooting.md').filter((anchor) => anchor.startsWith('larder'));
  expect(alerts.map(({ alert }) => alert.toLowerCase()).sort()).toEqual(entries.sort());
  for (const { alert, annotations } of alerts)
    expect(annotations.runbook).toBe(`docs/troubleshooting.md#${alert.toLowerCase()}`);
});

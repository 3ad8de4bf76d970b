import { readFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { expect, test } from 'vitest';
import { scratchFile } from '../../mirror/formats/scratch-file.ts';
import { startGitHub } from '../../mirror/update/github.ts';
import { larder } from '../../support/cli.ts';
import { randomImage } from '../../support/images.ts';
import { refuse, startRegistry } from '../../support/registry.ts';

const RELEASES = [
  { tag_name: 'app-v3.0.0', prerelease: true },
  { tag_name: 'app-v2.1.0', draft: true },
  { tag_name: 'app-v2.0.0' },
  { tag_name: 'chart-9' },
  { tag_name: 'app-v1.10.0' },
  { tag_name: 'app-v1.2.0' },
];

async function setUp() {
  const registry = await startRegistry();
  const { env } = await startGitHub({ 'team/app': RELEASES });
  for (const tag of ['v1.2.0', 'v1.9.0', 'v1.10.0', 'edge']) registry.add(`team/app:${tag}`, randomImage());
  const source = `${registry.host}/team/app`;
  const original = `# Ours\nArtifacts:\n- SourceArtifact: ${source} # the app\n  Tags:\n  - v1.2.0\n`;
  const config = scratchFile(original, 'config.yaml');
  const run = (file, ...flags) => larder(['sync', 'update', file, '--plain-http', registry.host, ...flags], { env });
  /** The list of images has the former key names, as it may be beside a newer config.yaml. */
  const update = (strategies: [string, object][], ...flags) => {
    const entries = strategies.map(([kind, fields], at) => ({
      Name: `entry${at}`,
      [kind]: {
        Images: [{ SourceImage: source }],
        ...(kind === 'GithubRelease' && { Owner: 'team', Repository: 'app' }),
        ...fields,
      },
    }));
    scratchFile(entries, 'autoupdate.yaml', dirname(config));
    return run(config, ...flags);
  };
  return { registry, source, config, original, run, update, text: () => readFileSync(config, 'utf8') };
}

test.each([
  ['Registry', { VersionFilter: '1\\.[19]' }, ['v1.10.0', 'v1.9.0']],
  ['Registry', { VersionFilter: '^v', Latest: true }, ['v1.10.0']],
  ['GithubRelease', { LatestOnly: true }, ['app-v2.0.0']],
  ['GithubRelease', { VersionRegex: 'v[\\d.]+' }, ['v1.10.0', 'v2.0.0']],
  ['GithubRelease', { VersionRegex: '^app-v(.*)', VersionConstraint: '>1.2, <2' }, ['1.10.0']],
])('%s with %j finds %j', async (kind, fields, tags) => {
  const { update, source, text, original } = await setUp();
  const { code, stdout } = await update([[kind, fields]], '--dry-run', '-o', 'json');
  expect(code).toBe(0);
  expect(JSON.parse(stdout)).toEqual({ added: [{ source, targetName: 'mirrored-team-app', tags }], failures: [] });
  expect(text()).toBe(original);
});

test('new tags are written with the comments kept, though other entries fail', async () => {
  const { update, text, original } = await setUp();
  const { code, stderr } = await update([
    ['Registry', { VersionFilter: 'none' }],
    ['Registry', { Latest: true }],
    ['GithubRelease', { VersionConstraint: '>1' }],
    ['GithubRelease', { Repository: 'absent' }],
    ['Registry', { VersionFilter: '9' }],
  ]);
  expect(code).toBe(1);
  expect(stderr).toMatch(/entry0: .* has no tag that matches none/);
  expect(stderr).toMatch(/entry1: Latest needs versions, and .*:edge is not one/);
  expect(stderr).toContain('entry2: the release app-v2.0.0 of team/app is not a version');
  expect(stderr).toMatch(/entry3: GitHub answered .* with 404 "Not Found"/);
  expect(text()).toBe(`${original}  - v1.9.0\n`);
});

test('a registry that fails for a moment is asked again, and --entry must name an entry', async () => {
  const { update, registry } = await setUp();
  registry.inject((_, response) => registry.requests.length < 3 && refuse(response, 503));
  expect(await update([['Registry', {}]], '--entry', 'entry0')).toMatchObject({ code: 0 });
  expect((await update([['Registry', {}]], '--entry', 'entry')).stderr).toContain('did you mean "entry0"?');
});

test('--add takes only images that exist, and all of them or none', async () => {
  const { run, registry, config, source, text, original } = await setUp();
  const refused = await run(config, '--add', `${source}:v1.9.0`, '--add', `${source}:v7`);
  expect(refused).toMatchObject({
    code: 1,
    stderr: expect.stringContaining(`cannot pull ${source}:v7: it does not exist`),
  });
  expect(text()).toBe(original);

  registry.add('team/web:1.10', randomImage());
  await run(config, '--add', `${source}:v1.9.0`, '--add', `${registry.host}/team/web:1.10`);
  expect(text()).toBe(`${original}  - v1.9.0\n- SourceArtifact: ${registry.host}/team/web\n  Tags:\n  - "1.10"\n`);
  expect((await run(config, '--add', `${source}:v1.9.0`)).stdout).toContain('is up to date');
});

test('--add extends an images-list whose destination for the image is known', async () => {
  const { run, source } = await setUp();
  const list = scratchFile(`${source} mine/app v1.2.0\n${source}2 mine/a 1\n${source}2 mine/b 1\n`);
  await run(list, '--add', `${source}:edge`);
  expect(readFileSync(list, 'utf8').split('\n')[1]).toBe(`${source} mine/app edge`);
  expect((await run(list, '--add', `${source}2:2`)).stderr).toContain('is mirrored as mine/a and mine/b');
  expect((await run(list, '--add', `${source}3:2`)).stderr).toContain('is not in the list');
  expect((await run(list, '--add', source)).stderr).toContain('must be IMAGE:TAG');
});

test('a file of another format is refused by name', async () => {
  const { run } = await setUp();
  expect((await run(scratchFile({ tasks: [] }))).stderr).toContain('this is a file of dregsy');
});

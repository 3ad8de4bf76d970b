import { createReadStream, mkdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { scratchFile } from '../../../test/mirror/formats/scratch-file.ts';
import { startGitHub } from '../../../test/mirror/update/github.ts';
import { scratchDirectory } from '../../../test/support/directory.ts';
import { serve } from '../../../test/support/http.ts';
import { randomImage, randomIndex } from '../../../test/support/images.ts';
import { startRegistry } from '../../../test/support/registry.ts';
import { run } from '../../support/program.ts';
import { push, runLarder, startDistribution, verifiedDigest } from './support.ts';

const GIT_ENV = {
  GIT_CONFIG_GLOBAL: '/dev/null',
  GIT_CONFIG_NOSYSTEM: '1',
  GIT_AUTHOR_NAME: 'test',
  GIT_AUTHOR_EMAIL: 'test@example.com',
  GIT_COMMITTER_NAME: 'test',
  GIT_COMMITTER_EMAIL: 'test@example.com',
};

/** A checkout with these files on master, and a bare origin. */
async function checkoutOf(files: Record<string, string | object>) {
  const [cwd, origin] = [scratchDirectory(), scratchDirectory()];
  const git = (...args) => run('git', args, { cwd, env: GIT_ENV });
  const write = (name, content) => scratchFile(content, name, cwd);
  for (const [name, content] of Object.entries(files)) write(name, content);
  await git('init', '--bare', origin);
  await git('init', '--initial-branch=master');
  await git('remote', 'add', 'origin', origin);
  await git('add', '.');
  await git('commit', '--message=Start');
  const tools = (args: string[], env = {}) =>
    runLarder(['as', 'image-mirror-tools', ...args], { cwd, env: { ...GIT_ENV, ...env } });
  return { cwd, git, write, tools, read: (name) => readFileSync(join(cwd, name), 'utf8') };
}

/** Two versions of a chart, packaged and indexed in one directory. The later one has an optional image. */
async function packageCharts() {
  const [chart, packages] = [scratchDirectory(), scratchDirectory()];
  mkdirSync(join(chart, 'templates'));
  scratchFile({ apiVersion: 'v2', name: 'app', version: '0.0.0' }, 'Chart.yaml', chart);
  const pod = `apiVersion: v1
kind: Pod
metadata: {name: app}
spec:
  containers:
  - image: docker.io/team/app:{{ .Chart.Version }}@sha256:${'a'.repeat(64)}
  - image: busybox
  {{- if .Values.agent }}
  - image: a.example/team/agent:1.10
  {{- end }}
`;
  scratchFile(pod, 'pod.yaml', join(chart, 'templates'));
  for (const version of ['1.0.0', '1.1.0']) await run('helm', ['package', chart, '--version', version, '-d', packages]);
  await run('helm', ['repo', 'index', packages]);
  return packages;
}

const helmEntry = (HelmRepo, fields = {}) => ({
  Name: 'chart',
  HelmLatest: {
    HelmRepo,
    Charts: { app: { plain: [], full: ['agent=true'] } },
    Artifacts: [
      { SourceArtifact: 'team/app' },
      { SourceArtifact: 'a.example/team/agent', TargetArtifactName: 'agent' },
    ],
    ImageDenylist: ['busybox'],
    ...fields,
  },
});

test('config.yaml and the regsync.yaml made from it both mirror, and neither changes a mirrored tag', async () => {
  const [from, to] = await Promise.all([
    startDistribution(),
    startDistribution({ credentials: [{ username: 'user', password: 'secret' }] }),
  ]);
  const first = await push(from, 'team/app:1.10', randomIndex(['linux/amd64', 'linux/arm64']));
  const config = (tags) => `Repositories:
- {BaseUrl: ${to.host}/mine, Registry: "${to.host}", Username: user, Password: '{{ env "PASSWORD" }}', DefaultTarget: true}
Artifacts:
- {SourceArtifact: ${from.host}/team/app, Tags: [${tags}]}
`;
  const { cwd, tools, write, read } = await checkoutOf({ 'list.yaml': config('1.10') });
  const sync = (...args) =>
    runLarder(['sync', 'once', ...args, '--plain-http', from.host, '--plain-http', to.host], {
      cwd,
      env: { PASSWORD: 'secret' },
    });
  const digest = (tag) => verifiedDigest(`${to.host}/mine/mirrored-team-app:${tag}`, 'user:secret');

  expect(await tools(['-c', 'list.yaml', 'format'])).toMatchObject({ code: 0 });
  expect(read('list.yaml')).toContain('  Tags:\n  - "1.10"\nRepositories:\n');
  expect(await tools(['generate-regsync', '--config-path', 'list.yaml'])).toMatchObject({ code: 0 });
  expect(await sync('regsync.yaml', '--missing')).toMatchObject({ code: 0 });
  expect(await digest('1.10')).toBe(first.digest);

  await push(from, 'team/app:1.10', randomImage());
  const second = await push(from, 'team/app:2', randomImage());
  write('list.yaml', config('1.10, 2'));
  expect(await sync('list.yaml')).toMatchObject({ code: 0 });
  expect([await digest('1.10'), await digest('2')]).toEqual([first.digest, second.digest]);
});

test('images-list keeps the index and its platforms, and tags each architecture', async () => {
  const [from, to] = await Promise.all([startDistribution(), startDistribution()]);
  const list = await push(
    from,
    'team/app:v1',
    randomIndex(['linux/amd64', 'linux/arm64/v8', 'linux/arm/v6', 'linux/arm/v7'], { docker: true }),
  );
  const lone = await push(from, 'team/app:v2', randomImage({ platform: 'linux/amd64' }));
  const env = {
    IMAGES_FILE: scratchFile(
      ['v1', 'v2'].map((tag) => `${from.host}/team/app ${from.host}/unused/app ${tag}\n`).join(''),
    ),
    DEST_REGISTRY_OVERRIDE: to.host,
    DEST_ORG_OVERRIDE: 'mine',
  };
  const plain = ['--plain-http', from.host, '--plain-http', to.host];
  expect(await runLarder(['as', 'image-mirror-tools', 'images-list', ...plain], { env })).toMatchObject({ code: 0 });
  const [amd64, arm64, armv6, armv7] = list.children;
  const expected = {
    v1: list,
    'v1-amd64': amd64,
    'v1-arm64': arm64,
    'v1-armv6': armv6,
    'v1-arm': armv7,
    v2: lone,
    'v2-amd64': lone,
  };
  for (const [tag, image] of Object.entries(expected))
    expect(await verifiedDigest(`${to.host}/mine/app:${tag}`), tag).toBe(image.digest);
});

test('validate compares with the merge base, and asks the registry for new tags', async () => {
  const from = await startDistribution();
  await push(from, 'team/app:2', randomImage());
  const config = (...Tags) => ({ Images: [{ SourceImage: `${from.host}/team/app`, Tags }] });
  const { git, tools, write } = await checkoutOf({ 'config.yaml': config('1') });
  await git('switch', '--create', 'change');
  const validate = (...flags) => tools(['validate', '--plain-http', from.host, ...flags]);

  write('config.yaml', config('1', '2'));
  expect(await validate()).toMatchObject({ code: 0, stderr: '' });
  write('config.yaml', config('2', '3'));
  await git('commit', '--all', '--message=Change');
  expect(await validate()).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/has lost 1.*\n.*app:3: it does not exist/),
  });
  expect(await validate('--merge-base-branch', 'change')).toMatchObject({ code: 0 });
});

test('autoupdate opens a pull request per entry, once, and leaves the checkout as it was', async () => {
  const [from, packages] = await Promise.all([startDistribution(), packageCharts()]);
  const charts = await serve((request, response) => void createReadStream(join(packages, request.url!)).pipe(response));
  const github = await startGitHub({ 'team/tool': [{ tag_name: 'v2' }] });
  await push(from, 'team/db:7', randomImage());
  const { git, tools, write } = await checkoutOf({
    'config.yaml': `# Ours\nArtifacts:\n- SourceArtifact: team/tool\n  Tags:\n  - v1\nRepositories:\n- BaseUrl: b.example\n  DefaultTarget: true\n`,
    'autoupdate.yaml': [
      { ...helmEntry(charts.url, { ImageDenylist: [] }), Name: 'broken' },
      {
        Name: 'tool',
        Reviewers: ['user', 'org/team'],
        GithubRelease: { Owner: 'team', Repository: 'tool', Artifacts: [{ SourceArtifact: 'team/tool' }] },
      },
      helmEntry(charts.url),
      { Name: 'db', Registry: { Artifacts: [{ SourceArtifact: `${from.host}/team/db` }] } },
    ],
  });
  const autoupdate = (flags: string[] = [], env = {}) =>
    tools(['autoupdate', '--plain-http', from.host, ...flags], { ...github.env, ...env });

  const dry = await autoupdate(['-n', '-e', 'tool'], { GITHUB_TOKEN: '' });
  expect(dry).toMatchObject({ code: 0, stdout: expect.stringContaining('  - team/tool:v2') });
  // This pushes the branch, which the next run must get past.
  expect((await autoupdate(['-e', 'tool'], { GITHUB_TOKEN: 'wrong' })).stderr).toContain('401 "Bad credentials"');
  expect(github.pulls).toEqual([]);

  expect(await autoupdate()).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('broken: the chart app uses busybox'),
  });
  expect(github.pulls).toMatchObject([
    { head: 'autoupdate/tool/xwdyomj2', base: 'master', reviewers: ['user'], team_reviewers: ['team'] },
    {
      title: '[autoupdate] Add 2 tag(s) for `chart`',
      body: expect.stringMatching(/agent:1.10`\n- `team\/app:1.1.0`$/),
    },
    { body: expect.stringContaining('team/db:7') },
  ]);
  const [tool, chart] = github.pulls.map(({ head }) => `origin/${head}`);
  expect(await git('show', `${tool}:config.yaml`)).toMatch(/^# Ours\n.*  - v1\n  - v2\n/s);
  expect(await git('show', `${chart}:regsync.yaml`)).toContain('target: b.example/agent:1.10');
  expect(await git('show', `${chart}:regsync.yaml`)).not.toContain('tool:v2');
  expect(await git('rev-list', '--count', `master..${chart}`)).toBe('2\n');
  expect(await git('status', '--short', '--branch')).toBe('## master\n');

  expect((await autoupdate(['-e', 'tool'])).stdout).toBe('tool: already proposed in https://github.example/pull/1\n');
  write('config.yaml', '');
  expect(await autoupdate()).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('the working tree has changes'),
  });
  expect(github.pulls).toHaveLength(3);
});

test('the latest chart is found in an OCI registry too', async () => {
  const [registry, packages] = await Promise.all([startDistribution({ tls: true }), packageCharts()]);
  const repository = `oci://${registry.host}/charts`;
  await run('helm', ['push', join(packages, 'app-1.1.0.tgz'), repository, '--ca-file', registry.caFile]);
  const { cwd, read } = await checkoutOf({
    'config.yaml': 'Artifacts: []\n',
    'autoupdate.yaml': [helmEntry(repository)],
  });
  const outcome = await runLarder(['sync', 'update', 'config.yaml'], { cwd, env: { SSL_CERT_FILE: registry.caFile } });
  expect(outcome).toMatchObject({ code: 0, stderr: '' });
  expect(read('config.yaml')).toContain('- SourceArtifact: team/app\n  Tags:\n  - 1.1.0\n');
});

test('check-new-images-exist.sh asks for the images that the branch adds to images-list', async () => {
  const registry = await startRegistry();
  registry.add('app:2', randomImage());
  const lines = (...tags: string[]) => tags.map((tag) => `${registry.host}/app r/app ${tag}\n`).join('');
  const { write, tools } = await checkoutOf({ 'images-list': lines('1') });
  const check = () => tools(['check-new-images-exist.sh', '--plain-http', registry.host]);
  write('images-list', lines('1', '2'));
  expect(await check()).toMatchObject({ code: 0, stdout: expect.stringContaining('can be pulled: 1') });
  write('images-list', lines('1', '2', '3'));
  expect(await check()).toMatchObject({ code: 1, stderr: expect.stringContaining('app:3: it does not exist') });
});

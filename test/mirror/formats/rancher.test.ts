import { describe, expect, test } from 'vitest';
import { SyncInput } from '../../../mirror/formats/format.ts';
import { readAutoupdate } from '../../../mirror/formats/rancher/autoupdate.ts';
import { readImagesList } from '../../../mirror/formats/rancher/images-list.ts';
import { read } from './reading.ts';

describe('config.yaml', () => {
  test.each([
    ['Images', 'SourceImage', 'TargetImageName', 'Target'],
    ['Images', 'SourceImage', 'TargetImageName', 'DefaultTarget'],
    ['Artifacts', 'SourceArtifact', 'TargetArtifactName', 'DefaultTarget'],
    ['artifacts', 'sourceartifact', 'TARGETARTIFACTNAME', 'defaultTarget'],
  ])('with %s, %s, %s and %s gives a step per artifact, repository and tag', (list, source, name, flag) => {
    const { format, pairs, creds, defaults, warnings } = read(`
${list}:
- {${source}: registry.k8s.io/pause, Tags: [3.10, 3.9, old], DoNotMirror: [old]}
- {${source}: dp.apps.rancher.io/containers/redis, Tags: [7], TargetRepositories: [c.example/extra, d.example]}
- {${source}: team/tool, ${name}: tool, Tags: [v1]}
- {${source}: team/retired, Tags: [v1], DoNotMirror: true}
Repositories:
- {BaseUrl: docker.io/team, Registry: docker.io, Username: '{{ env "U" }}', Password: p, ${flag}: true, ReqConcurrent: 2}
- {BaseUrl: c.example/main, Registry: c.example, Username: u, Password: p, ${flag}: true}
- {BaseUrl: c.example/extra, Registry: c.example, Username: u, Password: p}
`);
    expect(format).toBe('image-mirror-tools');
    expect(defaults.existing).toBe('leave');
    expect(pairs).toEqual([
      'registry.k8s.io/pause:3.10 > docker.io/team/mirrored-registry.k8s.io-pause:3.10',
      'registry.k8s.io/pause:3.9 > docker.io/team/mirrored-registry.k8s.io-pause:3.9',
      'registry.k8s.io/pause:3.10 > c.example/main/mirrored-registry.k8s.io-pause:3.10',
      'registry.k8s.io/pause:3.9 > c.example/main/mirrored-registry.k8s.io-pause:3.9',
      'dp.apps.rancher.io/containers/redis:7 > c.example/extra/appco-redis:7',
      'team/tool:v1 > c.example/main/tool:v1',
    ]);
    expect(creds).toEqual([
      { registry: 'c.example', user: 'u', pass: 'p' },
      { registry: 'docker.io', user: '{{ env "U" }}', pass: 'p', reqConcurrent: 2 },
    ]);
    expect(warnings).toEqual([
      `file:4: ${list}[1].TargetRepositories[1]: is the BaseUrl of no repository, so nothing is mirrored there`,
    ]);
  });

  test.each([
    ['{SourceImage: nginx}', 'SourceImage: needs at least two parts, such as library/nginx'],
    ['{SourceImage: "a/b:1"}', 'SourceImage: is a repository, with no tag'],
    ['{SourceImage: a/b, SourceArtifact: a/c}', 'SourceArtifact: is another spelling of SourceArtifact'],
    ['{SourceImage: a/b, Tags: [1+2]}', 'Tags[0]: "1+2" is not a tag'],
    ['{SourceImage: a/b, DoNotMirror: [a, a]}', 'DoNotMirror[1]: a is listed twice'],
    ['{SourceImage: a/b, DoNotMirror: v1}', 'DoNotMirror: must be true or false'],
  ])('refuses %s', (entry, message) => {
    expect(() => read(`Images:\n- ${entry}`)).toThrow(`file:2: Images[0].${message}`);
  });

  test('warns of an unknown key', () => {
    expect(read('Images: [{SourceImage: a/b, Tag: v1}]').warnings).toEqual([
      'file:1: Images[0].Tag: unknown key; did you mean "Tags"?',
    ]);
  });
});

describe('images-list', () => {
  const list =
    '# SOURCE DESTINATION TAG\r\n\r\nteam/app\tmine/app  1.10 # note\r\n  // old\r\nshort line\r\na.example/b c.example/x/b v2';

  test('has a step per line, and says which lines it skips', () => {
    expect(read(list)).toMatchObject({
      format: 'images-list',
      defaults: { platformTags: true },
      pairs: ['team/app:1.10 > mine/app:1.10', 'a.example/b:v2 > c.example/x/b:v2'],
      warnings: ['file:5: is skipped: a line is SOURCE DESTINATION TAG'],
    });
    expect(() => read('a/b c/d 1\na/b c/D 1')).toThrow('file:2: "c/D:1" is not an image reference');
  });

  test('takes another registry and organisation', () => {
    const { sync } = readImagesList(
      new SyncInput(list, 'file'),
      { warn() {} },
      { registry: 'd.example', organisation: 'org' },
    );
    expect(sync.map(({ target }) => target)).toEqual(['d.example/org/app:1.10', 'd.example/org/b:v2']);
  });
});

test.each([
  ['{Name: a}', '[0]: needs exactly one of GithubRelease, HelmLatest, Registry'],
  ['{Name: a, Registry: {}, HelmLatest: {}}', '[0]: needs exactly one of'],
  ['{Name: a, Registry: {Lastest: true}}', '[0].Registry.Lastest: unknown key; did you mean "Latest"?'],
  ['{Name: a, Registry: {Images: []}}', '[0].Registry.Images: needs at least one item'],
  ['{Name: a, Registry: {}, Reviewers: [a/b/c]}', '[0].Reviewers[0]: must be a user or org/team'],
  [
    '{Name: a, GithubRelease: {LatestOnly: true, VersionConstraint: ">1"}}',
    '[0].GithubRelease.VersionConstraint: cannot go with LatestOnly',
  ],
  [
    '{Name: a, GithubRelease: {Owner: "..", Images: [{SourceImage: a/b}]}}',
    '[0].GithubRelease.Owner: must be a name on GitHub',
  ],
  [
    '{Name: a, HelmLatest: {HelmRepo: "https://a.example", Charts: {app: {}}}}',
    '[0].HelmLatest.Charts.app: needs at least one item',
  ],
])('autoupdate.yaml refuses %s', (entry, message) => {
  expect(() => readAutoupdate(new SyncInput(`- ${entry}`, 'file'))).toThrow(`file:1: ${message}`);
});

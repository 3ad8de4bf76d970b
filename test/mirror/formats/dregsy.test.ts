import { expect, test } from 'vitest';
import { DIGEST, read } from './reading.ts';

const ECR = '123456789012.dkr.ecr.eu-west-1.amazonaws.com';
const task = (fields) => ({
  name: 'task',
  source: { registry: 'a.example:5000' },
  target: { registry: 'b.example' },
  mappings: [{ from: 'app' }],
  ...fields,
});
const readTask = (fields, top = {}) => read(JSON.stringify({ ...top, tasks: [task(fields)] })).sync[0];
const readMapping = (mapping, top?) => readTask({ mappings: [mapping] }, top);

test('one-off tasks come first, and the settings of relays draw no warning', () => {
  const { format, sync, warnings, defaults } = read(`
api-version: 1.38
docker: {dockerhost: "unix:///run/docker.sock"}
tasks:
  - &task
    name: periodic
    interval: 60
    verbose: yes
    source: {registry: a.example}
    target: {registry: b.example/base}
    mappings: [{from: /team/app, to: other, tags: [1.10]}]
  - {<<: *task, name: once, interval: 0, mapings: }
`);
  expect(format).toBe('dregsy');
  expect(defaults).toEqual({ onStart: 'all' });
  expect(sync.map(({ name, interval }) => [name, interval])).toEqual([
    ['once', undefined],
    ['periodic', '60s'],
  ]);
  expect(sync[1]).toMatchObject({
    source: 'a.example/team/app',
    target: 'b.example/base/other',
    tagList: ['1.10'],
    platform: 'local',
  });
  expect(warnings).toEqual(['file:12: tasks[1].mapings: unknown key; did you mean "mappings"?']);
});

test('each kind of tag item has its place', () => {
  const tags = [
    'v1',
    DIGEST,
    `v2@${DIGEST}`,
    'semver: >=1.0.0',
    'regex: a.*',
    'regex: !b',
    'keep: c',
    'keep: !d',
    'keep: latest 9',
    'keep: latest 2',
  ];
  const step = readMapping({ from: 'app', tags, platform: 'all' });
  expect(step).toMatchObject({
    tagList: ['v1', DIGEST, `v2@${DIGEST}`],
    tagSets: [{ semverRange: ['>=1.0.0'], semverGrammar: 'blang' }, { allow: ['a.*'] }, { deny: ['b'] }],
    keep: { all: ['c'], none: ['d'], latest: 2 },
  });
  expect(step).not.toHaveProperty('platform');
});

test('a pattern in from lists the registry, and one in to sees the leading slash', () => {
  expect(readMapping({ from: 'regex:team/.*', to: 'copy' })).toMatchObject({
    type: 'registry',
    source: 'a.example:5000',
    target: 'b.example/copy',
    repos: { allow: ['team/.*'] },
    lister: { maxItems: 100, cacheDuration: '1h' },
  });
  expect(
    readMapping({ from: 'regex:.*', to: 'regex:^/a,/b' }, { lister: { maxItems: -1, cacheDuration: '-1s' } }),
  ).toMatchObject({
    target: 'b.example',
    rename: { pattern: '^/a', replacement: '/b' },
    lister: { maxItems: -1, cacheDuration: '0s' },
  });
  expect(readMapping({ from: 'team/app', to: 'regex:^/(\\w+)/,/${1}-' }).target).toBe('b.example/team-app');
});

test.each([
  [{ auth: btoa('{"username": "robot$a", "password": "p:w"}\n') }, { user: 'robot$a', pass: 'p:w' }],
  [{ auth: btoa('user:{{p\n') }, { user: 'user', pass: '{{"{{"}}p' }],
  [{ registry: 'gcr.io' }, { cloud: 'google' }],
  [{ registry: 'gcr.io', auth: 'none' }, { anonymous: true }],
  [
    { registry: ECR, 'auth-refresh': '10h' },
    { cloud: 'aws', createRepositories: true },
  ],
  [{ registry: 'us-east-1@public.ecr.aws/team', 'auth-refresh': '1h' }, { credHelper: 'docker-credential-ecr-login' }],
  [{ 'skip-tls-verify': true }, { tls: 'optional' }],
  [{ registry: 'localhost:5000' }, { tls: 'optional' }],
])('the target %j is reached with %j', (location, creds) => {
  const { targetCreds } = readTask({ target: { registry: 'b.example', ...location } });
  expect(targetCreds).toEqual({ ...creds, certDir: expect.any(String) });
});

test("certificates are where the relay looks: with the port for Docker, and without for skopeo's", () => {
  expect(readTask({}).sourceCreds.certDir).toBe('/etc/docker/certs.d/a.example:5000');
  expect(readTask({}, { relay: 'skopeo', skopeo: { 'certs-dir': '/certs' } }).sourceCreds.certDir).toBe(
    '/certs/a.example',
  );
});

test.each([
  [{ name: null }, 'name: is required'],
  [{ target: null }, 'target: is required'],
  [{ interval: 29 }, 'interval: must be at least 30 seconds'],
  [{ interval: '1h' }, 'interval: must be a whole number of seconds'],
  [{ source: { registry: 'https://a.example' } }, 'source.registry: must be a host name'],
  [{ source: { registry: 'a.example', auth: '${AUTH}' } }, 'source.auth: must be none, or base64'],
  [{ source: { registry: 'a.example', 'auth-refresh': '1h' } }, 'source.auth-refresh: is only for ECR'],
  [{ source: { registry: 'a.example', lister: { type: 'index' } } }, 'source.lister.search: is required'],
  [
    { source: { registry: 'registry.hub.docker.com' }, mappings: [{ from: 'regex:.*' }] },
    'mappings[0].from: Docker Hub has no catalog',
  ],
  [{ mappings: [{ from: 'app:1' }] }, 'mappings[0].from: is a repository'],
  [{ mappings: [{ from: 'app', to: 'regex:a' }] }, 'mappings[0].to: must be regex:PATTERN,REPLACEMENT'],
  [{ mappings: [{ from: 'app', platform: 'arm64' }] }, 'mappings[0].platform: "arm64" is not a platform'],
  [{ mappings: [{ from: 'app', tags: ['semver: ^1'] }] }, 'mappings[0].tags[0]: "^1" is not a version range'],
  [{ mappings: [{ from: 'app', tags: [{ regex: 'a' }] }] }, 'mappings[0].tags[0]: must be text: put quotes'],
  [{ mappings: [{ from: 'app', tags: ['sha256:12'] }] }, 'mappings[0].tags[0]: a digest is sha256:'],
])('%j is refused', (fields, message) => {
  expect(() => readTask(fields)).toThrow(`file:1: tasks[0].${message}`);
});

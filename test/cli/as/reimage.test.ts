import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { larder } from '../../support/cli.ts';
import { scratchDirectory } from '../../support/directory.ts';
import { randomImage } from '../../support/images.ts';
import { startRegistry } from '../../support/registry.ts';
import { fileWith, podText } from '../rewrite/manifests.ts';

const reimage = (stdin, ...args) => larder(['as', 'reimage', ...args], { stdin });
const failure = (message) => ({ code: 1, stdout: '', stderr: expect.stringContaining(message) });

async function start() {
  const registry = await startRegistry();
  const { digest } = registry.add('app:1', randomImage());
  const { host } = registry;
  const rename = [`-rename-remote-path=${host}/in`, '-rename-template', '{{.RemotePath}}/{{.Repository}}:{{.Tag}}'];
  const copied = () => registry.repository('in/app').tags.get('1');
  return {
    registry,
    host,
    digest,
    rename,
    copied,
    pod: podText(`${host}/app:1`),
    file: join(scratchDirectory(), 'out'),
  };
}

test('renames and copies by the default template, but for what is ignored', async () => {
  const { registry, host, digest } = await start();
  registry.add('own:1', randomImage());
  const flags = [
    '-rename-remote-path',
    `${host}/in`,
    '--rename-ignore',
    '/own',
    '-ignore',
    '^index.docker.io/library/',
  ];
  const path = `in/${host.replace(':', '_')}/app`;
  const { stdout } = await reimage(podText(`${host}/app:1`, `${host}/own:1`, 'busybox'), ...flags);
  expect(stdout).toBe(podText(`${host}/${path}:${digest.slice(7)}`, `${host}/own:1`, 'busybox'));
  expect(registry.repository(path).tags.get(digest.slice(7))).toBe(digest);
});

test('checks with no flag, and pins with no tag', async () => {
  const { host, digest, pod } = await start();
  expect(await reimage(podText(`${host}/app:2`))).toMatchObject(failure('app:2'));
  expect((await reimage(pod, '-rename-force-digest')).stdout).toBe(podText(`${host}/app@${digest}`));
});

test.each(['-dryrun', '-no-copy=true'])('%s renames and copies nothing', async (flag) => {
  const { host, rename, copied, pod, file } = await start();
  expect((await reimage(pod, ...rename, flag, '-write-json-mappings-file', file)).stdout).toBe(
    podText(`${host}/in/app:1`),
  );
  expect([copied(), existsSync(file)]).toEqual([undefined, flag !== '-dryrun']);
});

test('overwrites only with -clobber', async () => {
  const { registry, digest, rename, copied, pod } = await start();
  registry.add('in/app:1', randomImage());
  expect(await reimage(pod, ...rename)).toMatchObject(failure('holds other content'));
  expect([(await reimage(pod, ...rename, '-clobber')).code, copied()]).toEqual([0, digest]);
});

test('reads any YAML with the rule for Raw', async () => {
  const { host, digest } = await start();
  const rules = fileWith([{ kind: 'Raw', imageJSONP: ['$.services.*.image'] }]);
  const compose = (image) => `services:\n  web:\n    image: ${image} # ours\n`;
  const { stdout } = await reimage(
    compose(`${host}/app:1`),
    '-input=yaml',
    '-rules-config',
    rules,
    '-rename-force-digest',
  );
  expect(stdout).toBe(compose(`${host}/app@${digest}`));
});

describe('stored mappings', () => {
  test.each(['file', 'img'])('in a %s give the same result once the source has moved', async (kind) => {
    const { registry, host, rename, pod, file } = await start();
    const place = kind === 'file' ? file : `${host}/mappings:1`;
    const first = await reimage(pod, ...rename, `-write-json-mappings-${kind}`, place);
    registry.repositories.delete('app');
    const stored = [`-static-json-mappings-${kind}`, place];
    expect(await reimage(pod, ...stored)).toMatchObject({ code: 0, stdout: first.stdout });
    expect(await reimage(podText(`${host}/app:2`), ...stored)).toMatchObject(failure('do not have it'));

    registry.add('in/app:1', randomImage());
    expect(await reimage(pod, ...stored)).toMatchObject(failure('has moved from'));
    expect((await reimage(pod, ...stored, '-verify-static-json-mappings=false', '-no-copy')).code).toBe(0);
  });

  test('are copied by -mappings-only', async () => {
    const { host, digest, rename, copied, pod, file } = await start();
    await reimage(pod, ...rename, '-no-copy', '-write-json-mappings-file', file);
    expect(JSON.parse(readFileSync(file, 'utf8'))).toEqual({ [`${host}/app:1`]: { tag: `${host}/in/app:1`, digest } });
    expect(await reimage('', '-mappings-only', '-static-json-mappings-file', file)).toMatchObject({
      code: 0,
      stdout: '',
    });
    expect(copied()).toBe(digest);
  });

  test('that are malformed are explained', async () => {
    const file = fileWith('{"a":\n {"tag": "b",\n "digest": "c"}}');
    expect(await reimage('', '-static-json-mappings-file', file)).toMatchObject(
      failure(':3: a.digest: must be a digest'),
    );
  });
});

describe('the vulnerability check', () => {
  const reports = {
    'grype-json': {
      matches: [
        {
          vulnerability: {
            id: 'CVE-1',
            risk: 40,
            cvss: [{ metrics: { baseScore: 9.8 } }, { metrics: { baseScore: 2 } }],
          },
        },
        { vulnerability: { id: 'CVE-2', cvss: [] } },
      ],
    },
    'trivy-json': {
      Results: [
        {
          Vulnerabilities: [
            { VulnerabilityID: 'CVE-1', CVSS: { nvd: { V2Score: 2, V3Score: 9.8 } } },
            { VulnerabilityID: 'CVE-2' },
          ],
        },
        {},
      ],
    },
  };
  const scanner = (source) => ['-vulncheck-command', `${process.execPath} ${fileWith(source, 'scan.cjs')}`];
  const printing = (report) => scanner(`console.log(${JSON.stringify(JSON.stringify(report))})`);

  test.each(Object.keys(reports))('reads %s', async (format) => {
    const { host, pod, file } = await start();
    const scan = (...more) => reimage(pod, ...printing(reports[format]), '-vulncheck-format', format, ...more);
    expect(await scan('-vulncheck-max-cvss=4')).toMatchObject(failure('CVE-2 (CVSS 5)'));
    expect(await scan('-vulncheck-max-cvss=9')).toMatchObject(failure('CVE-1 (CVSS 9.8'));
    expect((await scan('-vulncheck-max-cvss=9', '-vulncheck-ignore-images=/app')).code).toBe(0);

    const ignoring = await scan(
      '-vulncheck-max-cvss=9',
      '-vulncheck-ignore-cve-list=CVE-1',
      '-write-json-mappings-file',
      file,
    );
    expect(ignoring.stdout).toBe(pod);
    expect(JSON.parse(readFileSync(file, 'utf8'))[`${host}/app:1`].vulncheckResult).toEqual({
      found: ['CVE-2'],
      ignored: ['CVE-1'],
    });
  });

  test('limits risk, and reports by a template', async () => {
    const { host, digest, pod, rename, file } = await start();
    const template = '{{range $id, $it := .Rejections}}{{$id}} {{$it.CVSS}} {{$it.Images}}{{end}} {{.UnusedIgnores}}';
    const flags = [
      '-vulncheck-max-risk=30',
      '-vulncheck-ignore-cve-list=CVE-9',
      '-vulncheck-report-template',
      template,
    ];
    const result = await reimage(
      pod,
      ...rename,
      ...printing(reports['grype-json']),
      ...flags,
      '-vulncheck-report-output',
      file,
    );
    expect(result).toMatchObject(failure('risk 40'));
    expect(readFileSync(file, 'utf8')).toBe(`CVE-1 9.8 [${host}/in/app@${digest}] [CVE-9]`);
  });

  test.each([
    ['console.error(process.argv[2]); process.exit(3)', '/app@sha256:', '10m'],
    ['console.log(`{"Results": []}`)', 'did not print grype-json', '10m'],
    ['setInterval(() => {}, 1000)', 'ran past -vulncheck-timeout', '300ms'],
  ])('does not pass when the scanner does %s', async (source, message, timeout) => {
    const { pod } = await start();
    const result = await reimage(pod, ...scanner(source), '-vulncheck-max-cvss=9', '-vulncheck-timeout', timeout);
    expect(result).toMatchObject(failure(message));
  });
});

test.each([
  ['-grafeas-parent=projects/a', 1],
  ['-binauthz-attestor=a', 1],
  ['-gcp-kms-key=a', 1],
  ['-vulncheck-method=grafeas', 1],
  ['-vulncheck-max-cvss=high', 1],
  ['-ignore=(', 1],
  ['-mappings-only', 1],
  ['-clobber=maybe', 2],
  ['-rules-config', 2],
  ['-unknown', 2],
  ['-help', 0],
])('%s is answered by name, with exit code %i', async (flag, code) => {
  const name = code === 0 ? '-rename-template' : flag.split('=')[0];
  expect(await reimage('', flag)).toMatchObject({ code, stdout: '', stderr: expect.stringContaining(name) });
});

import { describe, expect, test } from 'vitest';
import { stringify } from 'yaml';
import { imagesInText } from '../../../lib/rewrite/images-in-text.ts';
import { larder } from '../../support/cli.ts';
import { randomImage } from '../../support/images.ts';
import { startRegistry } from '../../support/registry.ts';
import { podText } from './manifests.ts';

const DIGEST = `sha256:${'a'.repeat(64)}`;
const IMAGE = 'a.test/team/helper:v1';
const object = (apiVersion, kind, body) => stringify({ apiVersion, kind, ...body });
const withContainer = (fields) => object('v1', 'Pod', { spec: { containers: [fields] } });
const pod = { containers: [{ name: 'a', image: IMAGE }] };

describe('in free text', () => {
  test.each([
    [`--helper-image=${IMAGE}`, '', [IMAGE]],
    [`--anything=${IMAGE},localhost:5000/b:2`, '', [IMAGE, 'localhost:5000/b:2']],
    [`3.7.0=${IMAGE}\n3.8.0=10.0.0.1:5000/kafka:3.8\n`, '', [IMAGE, '10.0.0.1:5000/kafka:3.8']],
    [`run "app@${DIGEST}" and ${IMAGE}@${DIGEST}.`, '', [`app@${DIGEST}`, `${IMAGE}@${DIGEST}`]],
    [`exec \${HELPER:-${IMAGE}}`, '', [IMAGE]],
    [`amd64:${IMAGE}`, '', [IMAGE]],
    [`{"list":"one\\n${IMAGE}\\n"}`, '', [IMAGE]],
    ['{"image" : "team/initializer:v2", "memory": "1Gi"}', '', ['team/initializer:v2']],
    ['--init-image=busybox:1.36', '', ['busybox:1.36']],
    ['tool --image busybox:1.36 --db redis:6379', '', ['busybox:1.36']],
    ['postgres:16', 'POSTGRES_IMAGE', ['postgres:16']],
    ['team/db:1', 'RELATED_IMAGE_DB', ['team/db:1']],
    ['a.test/team/db', 'DB_IMAGE', ['a.test/team/db']],
    ['spec:\n  containers:\n  - image: busybox\n', '', ['busybox']],
  ])('%j named %j holds images', (text, name, images) => {
    const found = imagesInText(text, name);
    expect(found.map(({ image }) => image)).toEqual(images);
    expect(found.map(({ image, start }) => text.slice(start, start + image.length))).toEqual(images);
  });

  test.each([
    ['https://a.test/team/app:1'],
    ['oci://a.test/charts/app:1.0'],
    ['https://a.test/find?name=b.test/app:1'],
    ['postgres://user:secret@db.test:5432/app'],
    ['user:secret@db.test/app:1'],
    ['git@a.test:team/app'],
    ['db.test:5432'],
    ['db.test:5432/app'],
    ['redis:6379', 'REDIS'],
    ['--listen=0.0.0.0:8080'],
    ['[::1]:8080'],
    ['10.0.0.0/8:443'],
    ['images.test:443', 'BASE_IMAGE'],
    ['imgproxy:8080', 'IMAGE_SERVICE'],
    ['static/logo.png', 'LOGO_IMAGE'],
    ['--pull-image=true'],
    ['/etc/conf.d/app:ro'],
    ['conf.d/app.conf:12'],
    ['node-role.kubernetes.io/master:NoSchedule'],
    ['kubernetes.io/os:linux'],
    ['a.test/team/app'],
    ['a.test/team/app:v$VERSION'],
    ['$(REGISTRY).test/app:1'],
    ['a.test/team/app:v1*'],
    ['*.test/team/app:1'],
    ['  # image: a.test/team/app:1'],
  ])('%j holds none', (text, name = '') => {
    expect(imagesInText(text, name)).toEqual([]);
  });
});

describe('an embedded image', () => {
  test.each([
    [
      'a nested pod template',
      object('keda.sh/v1', 'ScaledJob', { spec: { jobTargetRef: { template: { spec: pod } } } }),
    ],
    ['a list of pod templates', object('ray.io/v1', 'RayCluster', { spec: { groups: [{ template: { spec: pod } }] } })],
    ['a bare image field', object('a.test/v1', 'App', { spec: { template: { spec: { image: IMAGE } } } })],
    ['a field that a rule leaves out', object('monitoring.coreos.com/v1', 'Prometheus', { spec: { x: IMAGE } })],
    ['an argument', withContainer({ args: [`--helper-image=${IMAGE}`, '--url=https://b.test/x:1'] })],
    ['a command', withContainer({ command: ['sh', '-c', `set -e\nstart '${IMAGE}' --now\n`] })],
    ['a variable', withContainer({ env: [{ name: 'HELPER', value: IMAGE }] })],
    ["a ConfigMap's JSON", object('v1', 'ConfigMap', { data: { a: JSON.stringify({ image: IMAGE }, null, 2) } })],
    ['JSON within JSON', JSON.stringify({ kind: 'ConfigMap', data: { a: JSON.stringify({ b: '\n', image: IMAGE }) } })],
    [
      'an item of a List',
      object('v1', 'List', { items: [{ apiVersion: 'v1', kind: 'ConfigMap', data: { a: IMAGE } }] }),
    ],
    ["an injector's annotation", object('v1', 'Pod', { metadata: { annotations: { 'a.test/proxyImage': IMAGE } } })],
    [
      'a container that a policy adds',
      object('kyverno.io/v1', 'Policy', { spec: { rules: [{ mutate: { patchStrategicMerge: { spec: pod } } }] } }),
    ],
  ])('in %s is always reported, and included only with the flag', async (_, stdin) => {
    const line = stdin.slice(0, stdin.indexOf(IMAGE)).split('\n').length;
    const stderr = expect.stringMatching(new RegExp(`^larder: stdin:${line}: [^\n]*"${IMAGE}"[^\n]*\n$`));
    const run = (...args) => larder(args, { stdin });
    expect(await run('images')).toMatchObject({ code: 0, stdout: '', stderr });
    expect(await run('images', '--embedded')).toMatchObject({ code: 0, stdout: `${IMAGE}\n`, stderr });
    expect(await run('rewrite', '--registry=m.test')).toMatchObject({ code: 0, stdout: stdin, stderr });
    const { stdout } = await run('rewrite', '--registry=m.test', '--embedded');
    expect(stdout).toBe(stdin.replace(IMAGE, `m.test/${IMAGE}`));
    expect((await larder(['rewrite', '--registry=m.test', '--embedded'], { stdin: stdout })).stdout).toBe(stdout);
    expect(await run('images', '--embedded', '--ignore=helper')).toMatchObject({ stdout: '', stderr: '' });
  });

  test.each([
    [
      'a Kyverno pattern',
      object('kyverno.io/v1', 'ClusterPolicy', { spec: { rules: [{ validate: { pattern: { spec: pod } } }] } }),
    ],
    [
      'a list of allowed images',
      object('constraints.gatekeeper.sh/v1', 'Allowed', { spec: { parameters: { images: [IMAGE] } } }),
    ],
    [
      "a CRD's description",
      object('apiextensions.k8s.io/v1', 'CustomResourceDefinition', { spec: { description: IMAGE } }),
    ],
    ['a Secret', object('v1', 'Secret', { stringData: { image: IMAGE } })],
    ['a status', object('v1', 'Pod', { status: { containerStatuses: [{ image: IMAGE }] } })],
    ['a copy in an annotation', object('v1', 'Pod', { metadata: { annotations: { 'a.test/last-applied': IMAGE } } })],
    ["a machine's image", object('a.test/v1', 'Machine', { spec: { template: { spec: { image: 'ubuntu-22.04' } } } })],
  ])('is not seen in %s', async (_, stdin) => {
    expect(await larder(['images', '--embedded'], { stdin })).toMatchObject({ code: 0, stdout: '', stderr: '' });
  });

  test.each([
    object('helm.test/v1', 'Release', { spec: { values: { image: { repository: 'a.test/app', tag: 'v1' } } } }),
    object('a.test/v1', 'App', { spec: { image: 'a.test/app', version: 'v1' } }),
    object('v1', 'ConfigMap', { data: { template: 'containers:\n- image: "{{ .Hub }}/proxy"\n' } }),
    object('v1', 'ConfigMap', { data: { values: 'image:\n  pullPolicy: Always\n  repository: a.test/app\n' } }),
    object('a.test/v1', 'Installation', { spec: { registry: 'a.test/' } }),
    object('a.test/v1', 'App', { spec: { env: [{ name: 'DEFAULT_REGISTRY', value: 'a.test/team' }] } }),
    object('a.test/v1', 'App', { spec: { args: ['--image-registry=a.test:5000'] } }),
    object('a.test/v1', 'App', { spec: { args: ['--hub', 'a.test/team'] } }),
  ])('that is put together from several values is reported and skipped (%#)', async (stdin) => {
    const stderr = expect.stringContaining('put together here from several values');
    expect(await larder(['images', '--embedded'], { stdin })).toMatchObject({ code: 0, stdout: '', stderr });
  });

  test.each(['OCI://a.test/chart', 'https://a.test/v2/team/app/manifests/1'])('is reported in %s', async (url) => {
    const { stderr } = await larder(['images'], { stdin: object('a.test/v1', 'App', { spec: { url } }) });
    expect(stderr).toContain(`"${url}" names registry content`);
  });

  test('may be a short name after a flag that is named for it', async () => {
    const stdin = withContainer({ args: ['--init-image', 'busybox:1.36', '--cache', 'redis:6379'] });
    expect((await larder(['images', '--embedded'], { stdin })).stdout).toBe('busybox:1.36\n');
  });

  test('is replaced wherever escapes and line breaks have put it', async () => {
    const text = (first, second) => `${podText('a')}      args: ["\\x41\n  \\"${first}\\" \\\n  ${second}\\n"]\n`;
    const stdin = text('a.test\\/one:1', 'a.test/t\\\n   wo:2');
    const { stdout } = await larder(['rewrite', '--embedded', '--registry=m.test', '--exempt=docker.io'], { stdin });
    expect(stdout).toBe(text('m.test/a.test/one:1', 'm.test/a.test/two:2'));
  });

  test("follows a container's anchor only with the flag", async () => {
    const stdin = `${podText(`&i ${IMAGE}`)}      args: [*i]\n`;
    const run = async (...args) => (await larder(['rewrite', '--registry=m.test', ...args], { stdin })).stdout;
    expect(await run('--embedded')).toBe(stdin.replace(IMAGE, `m.test/${IMAGE}`));
    expect(await run()).toBe(`${podText(`&i m.test/${IMAGE}`)}      args: ["${IMAGE}"]\n`);
  });

  test('is pinned like any other, under reimage too', async () => {
    const registry = await startRegistry();
    const { digest } = registry.add('helper:1', randomImage());
    const text = (image) => withContainer({ args: [`--helper=${registry.host}/${image}`] });
    const stdin = text('helper:1');
    const pinned = await larder(['rewrite', '--embedded', '--pin', `--plain-http=${registry.host}`], { stdin });
    expect(pinned.stdout).toBe(text(`helper:1@${digest}`));
    const forced = await larder(['as', 'reimage', '-embedded', '-rename-force-digest'], { stdin });
    expect(forced.stdout).toBe(text(`helper@${digest}`));
  });
});

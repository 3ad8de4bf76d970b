import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { CachedImages } from '../../crds/cachedimage.ts';
import { ImageMirrors, TRIGGER_ANNOTATION } from '../../crds/imagemirror.ts';
import { Secrets } from '../../lib/kube/resources.ts';
import { startRegistry } from '../../test/support/registry.ts';
import { Install, NAMESPACE } from './operator/install.ts';

// The operator never dials the loopback, so copies that succeed are tested on the cluster.
const step = { source: '127.0.0.1:1/app:1', target: '127.0.0.1:1/copy:1', type: 'image' };

let install: Install;
beforeAll(async () => {
  install = await Install.start({ upstreams: { deny: ['127.0.0.1:1/denied'] } });
  await install.startOperator();
});
afterAll(() => install[Symbol.asyncDispose]());

async function mirrorOf(name: string, spec) {
  const created = await install.client.create(ImageMirrors, { metadata: { name }, spec });
  const status = async () => (await install.client.get(ImageMirrors, { name }))?.status;
  return {
    created,
    status,
    ready: async () =>
      (await status())?.conditions
        ?.filter(({ type }) => type === 'Ready')
        .map(({ reason, message }) => `${reason}: ${message}`)[0],
    patch: (body) => install.client.patch(ImageMirrors, { name }, { type: 'merge', body }),
  };
}

test('it cannot reach the loopback or a denied source, and says so in its status and Events', async () => {
  const registry = await startRegistry();
  const mirror = await mirrorOf('guarded', {
    registries: [{ registry: registry.host, tls: 'disabled' }],
    steps: [
      { source: `${registry.host}/app`, target: `${registry.host}/copy`, type: 'repository' },
      { ...step, source: '127.0.0.1:1/denied:1' },
    ],
  });
  await expect.poll(mirror.ready).toMatch(/^CopyFailed: 2 of 2 images failed/);
  expect(await mirror.status()).toMatchObject({
    observedGeneration: 1,
    failedRuns: 1,
    nextRunAt: expect.any(String),
    lastRun: {
      counts: { failed: 2 },
      failures: [{ message: expect.stringContaining('may not dial') }, { message: expect.stringContaining('forbids') }],
    },
  });
  expect(registry.connections).toBe(0);
  await expect.poll(() => install.events(mirror.created)).toEqual(['CopyFailed']);
});

test('it copies no image in use from a denied repository', async () => {
  const spec = { sourceImage: '127.0.0.1:1/denied:1', retain: true };
  const image = await install.client.create(CachedImages, { metadata: { name: 'denied' }, spec });
  onTestFinished(() => install.remove(CachedImages, image));
  const mirror = await mirrorOf('in-use-denied', { inUse: { target: '127.0.0.1:1/copies' } });
  await expect.poll(mirror.ready).toMatch(/^CopyFailed/);
  expect((await mirror.status())?.lastRun?.failures).toMatchObject([{ message: expect.stringContaining('forbids') }]);
});

test.each([
  ['env', { steps: [{ ...step, target: '127.0.0.1:1/{{env "HOME"}}' }] }, /spec.steps\[0\].target: .*env/],
  ['file', { steps: [{ ...step, backup: '{{file "/etc/hostname"}}' }] }, /spec.steps\[0\].backup: .*file/],
  [
    'pem',
    { steps: [step], registries: [{ registry: '127.0.0.1:1', regcert: '{{file "/etc/hostname"}}' }] },
    /spec.registries\[0\].regcert/,
  ],
  ['layout', { steps: [{ ...step, target: 'ocidir://folder' }] }, /ocidir/],
  ['schedule', { steps: [step], schedule: 'often' }, /spec.schedule: "often"/],
  ['in-use', { inUse: { target: 'Not A Registry' } }, /spec.inUse.target/],
  ['empty', {}, /neither steps nor inUse/],
])('a spec with a bad %s is invalid', async (name, spec, message) => {
  const mirror = await mirrorOf(name, spec);
  await expect.poll(mirror.ready).toMatch(/^InvalidSpec/);
  expect(await mirror.ready()).toMatch(message);
});

test('it waits while suspended or without its Secret, and a trigger runs it once more', async () => {
  const mirror = await mirrorOf('patient', { suspend: true, steps: [step], secretRefs: [{ name: 'login' }] });
  await expect.poll(mirror.ready).toMatch(/^Suspended/);
  await mirror.patch({ spec: { suspend: false } });
  await expect.poll(mirror.ready).toBe(`SecretMissing: There is no Secret ${NAMESPACE}/login.`);
  const stringData = {
    '.dockerconfigjson': JSON.stringify({ auths: { '127.0.0.1:1': { username: 'a', password: 'b' } } }),
  };
  await install.client.create(Secrets, {
    metadata: { name: 'login', namespace: NAMESPACE },
    type: 'kubernetes.io/dockerconfigjson',
    stringData,
  });
  for (const [runs, trigger] of ['first', 'second'].entries()) {
    await mirror.patch({ metadata: { annotations: { [TRIGGER_ANNOTATION]: trigger } } });
    await expect.poll(mirror.status).toMatchObject({ failedRuns: runs + 1, lastRun: { trigger } });
  }
});

test('a schedule runs it again', async () => {
  const mirror = await mirrorOf('often', { inUse: { target: '127.0.0.1:1/all' }, interval: '1s' });
  await expect.poll(mirror.ready).toMatch(/^Mirrored/);
  const { lastSuccessAt } = (await mirror.status())!;
  await expect.poll(async () => (await mirror.status())?.lastSuccessAt).not.toBe(lastSuccessAt);
});

import { mkdtemp, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { beforeAll, describe, expect } from 'vitest';
import { startLarder } from '../../test/support/cli.ts';
import { makeCertificates } from '../support/certificates.ts';
import { causes, findings, json, SLOWLY, text, why } from '../support/cluster/diagnose.ts';
import { kubeconfig, stateDirectory } from '../support/cluster/state.ts';
import { shared, test } from '../support/cluster/test.ts';
import { faults } from '../support/cluster/upstream.ts';
import { layerOf } from '../support/faults/pulls.ts';

beforeAll(() => shared.larder.install());

describe.concurrent('faults of one registry', () => {
  test('status tells safe from at risk and left out, and why names a missing tag', async ({
    cluster,
    namespace,
    upstream,
    expect,
  }) => {
    const [kept, unwanted] = [await upstream.push('web:1'), await upstream.push('debug:1')];
    const running = await namespace.createPod(kept.name);
    const optedOut = await namespace.createPod(unwanted.name, { labels: { 'larder.dev/caching': 'ignore' } });
    await Promise.all([namespace.ready(running), cluster.larder.cached(kept.name)]);
    const before = await json('status', '--check', '-n', namespace.name);
    expect(before).toMatchObject({ code: 0, counts: { safe: 1, atRisk: 0, leftOut: 1 }, warnings: [] });
    expect(before.store.usedBytes).toBeGreaterThan(0);
    expect(before.upstreams.map(({ registry }) => registry)).toContain(upstream.host);
    expect(await why(running)).toMatchObject({ route: 'rewritten', cached: true, digest: kept.digest, causes: [] });
    expect(await why(optedOut)).toMatchObject({ route: 'skipped', skip: { reason: 'OptedOut' }, cached: false });

    const stuck = await namespace.createPod(`${upstream.host}/web:typo`);
    await expect.poll(() => why(stuck), SLOWLY).toMatchObject({ blocked: true, causes: [{ reason: 'NotFound' }] });
    const after = await text('status', '--check', '-n', namespace.name);
    expect(after.code).toBe(1);
    expect(after.stdout).toContain('1 of 2 images in use would survive a registry outage. 1 more is left out');
    expect(after.stdout).toMatch(/At risk\n.*web:typo.*\n\s+NotFound: /);
    expect((await text('why', stuck.metadata.name, '-n', namespace.name)).stdout).toContain("Correct the image's name");
  });

  test('a deleted image is named as a last copy, by status and by the page', async ({
    cluster,
    namespace,
    upstream,
    expect,
  }) => {
    const image = await upstream.push('deleted:1');
    await namespace.runPod(image.name);
    await cluster.larder.cached(image.name);
    upstream.fault = faults.deletedImage('1', image.digest);
    await namespace.runPod(image.name, { pullPolicy: 'Always' });
    await expect
      .poll(() => json('status', '--check', '-n', namespace.name), SLOWLY)
      .toMatchObject({ code: 0, lastCopies: [{ image: image.name, upstream: 'NotFound', copies: 2 }] });
    expect((await json('status')).traffic.outagePulls).toBeGreaterThan(0);

    const page = startLarder(['page', '--kubeconfig', kubeconfig]);
    await expect.poll(page.stdout).toContain('http://');
    const html = await (await fetch(/http:\S+/.exec(page.stdout())![0])).text();
    page.interrupt();
    expect(html).toMatch(/deleted:1<\/code>.*last copy/);
    expect((await page.done).stderr).toBe('');
  });

  test('a private image whose pull secret does not exist', async ({ cluster, namespace, expect }) => {
    const upstream = await cluster.upstream({ credentials: [{ username: 'team', password: 'secret' }] });
    const pod = await namespace.createPod((await upstream.push()).name, { pullSecrets: ['absent'] });
    await expect.poll(() => causes(pod), SLOWLY).toEqual(['MissingPullSecret', 'LoginRefused']);
  });

  test('an unknown CA', async ({ namespace, upstream, expect, onTestFinished }) => {
    const directory = await mkdtemp(join(stateDirectory, 'ca-'));
    onTestFinished(() => rm(directory, { recursive: true }));
    upstream.server.present(await makeCertificates(directory, [upstream.host]));
    const pod = await namespace.createPod((await upstream.push()).name);
    await expect.poll(() => causes(pod), SLOWLY).toContain('UnknownAuthority');
    expect(await findings(upstream.host)).toEqual(['upstreams failed UnknownAuthority']);
  });

  test('a way out that nodes have and the cache lacks, as behind a corporate proxy', async ({
    cluster,
    namespace,
    upstream,
    expect,
    onTestFinished,
  }) => {
    for (const { spec, status } of await cluster.larder.pods('cache'))
      onTestFinished(await cluster.node(spec.nodeName).drop('-s', status.podIP, '-d', upstream.server.address));
    const image = await upstream.push();
    const pod = await namespace.runPod(image.name);
    // With its layer, the node would soon give Larder the image.
    await cluster.node(pod.spec.nodeName).ctr('content', 'delete', layerOf(image));
    await expect.poll(() => causes(pod), SLOWLY).toEqual(['CacheCutOff']);
    expect((await why(pod)).causes[0].next).toContain('HTTPS_PROXY');
    expect(await findings(upstream.host)).toEqual(['upstreams failed CacheCutOff']);
  });
});

test('a webhook that the API server cannot reach', async ({ cluster }) => {
  // The API server would keep using its open connection after a change to the Service alone.
  const point = (port: number) =>
    cluster.kubectl([
      'patch',
      'mutatingwebhookconfiguration',
      'zzz-larder',
      '-p',
      JSON.stringify({ webhooks: [{ name: 'caching.larder.dev', clientConfig: { service: { port } } }] }),
    ]);
  const { checks } = await json('doctor');
  expect(checks.filter(({ check }) => check !== 'upstreams').map(({ check, state }) => `${check} ${state}`)).toEqual(
    ['operator', 'webhook', 'certificate', 'proxy', 'store'].map((check) => `${check} ok`),
  );
  await point(444);
  try {
    await expect.poll(() => findings('dry run'), SLOWLY).toEqual(['webhook failed WebhookUnreachable']);
    expect((await text('doctor')).code).toBe(1);
  } finally {
    await point(443);
  }
  await cluster.larder.ready();
});

test('collect reports a collection, and a cache that is down puts stored images at risk', async ({
  cluster,
  namespace,
  upstream,
}) => {
  const image = await upstream.push();
  await namespace.createPod(image.name);
  await cluster.larder.cached(image.name);
  const collection = await json('collect');
  expect(collection).toMatchObject({ code: 0, trigger: 'demand', bytesFreed: expect.any(Number) });
  expect((await json('status')).store.lastCollection.startedAt).toBe(collection.startedAt);

  await cluster.larder.scale('cache', 0);
  expect(await json('status', '--check', '-n', namespace.name)).toMatchObject({
    code: 1,
    images: [{ state: 'atRisk', reason: 'CacheUnreachable' }],
  });
  expect(await findings('no pod')).toEqual(['store failed CacheUnreachable']);
  await cluster.larder.scale('cache', 2);
});

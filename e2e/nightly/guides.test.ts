/**
 * A new user's way through the manual, from the install to the uninstall. Every step that concerns Larder is a page's
 * own command. The tests follow on from each other.
 */
import { copyFile, mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { beforeAll, expect, vi } from 'vitest';
import { parse } from 'yaml';
import project from '../../package.json' with { type: 'json' };
import { blockOf, commandsOf } from '../../test/support/manual.ts';
import { describePod, type TestNamespace } from '../support/cluster/namespace.ts';
import { pulledAhead } from '../support/cluster/prepulls.ts';
import { shared, test } from '../support/cluster/test.ts';
import { faults, type PushedImage, type Upstream } from '../support/cluster/upstream.ts';
import { digestOf, imageOf } from '../support/faults/pulls.ts';
import { freePort } from '../support/ports.ts';
import { Reader } from '../support/reader.ts';

vi.setConfig({ testTimeout: 600_000 });

const { larder } = shared;
const INSTALL = commandsOf('getting-started.md#1-install-the-chart');
const SLOWLY = { interval: 2000 };

let user: Reader;
let namespace: TestNamespace;
let company: Upstream;
let hub: Upstream;
let web: PushedImage;
let deleted: PushedImage;

const podSpec = (name: string, image: string) => ({ terminationGracePeriodSeconds: 1, containers: [{ name, image }] });

function workload(kind: string, name: string, image: string, spec = {}) {
  const labels = { app: name };
  const template = { metadata: { labels }, spec: podSpec(name, image) };
  const metadata = { namespace: namespace.name, name };
  return { apiVersion: 'apps/v1', kind, metadata, spec: { selector: { matchLabels: labels }, template, ...spec } };
}

/** Starts the image that upstream has deleted, on a node that lacks it. */
async function expectStillSaved(): Promise<void> {
  const pod = await namespace.runPod(deleted.name, { node: 'node2' });
  expect([imageOf(pod), digestOf(pod)]).toEqual([`localhost:7439/${deleted.name}`, deleted.digest]);
  await namespace.deletePod(pod);
  await shared.node('node2').forget(deleted);
}

beforeAll(async () => {
  const cwd = await mkdtemp(join(tmpdir(), 'larder-guides-'));
  let gone: Upstream;
  [namespace, company, hub, gone] = await Promise.all([
    shared.namespace(),
    shared.upstream(),
    shared.upstream(),
    shared.upstream(),
    larder.uninstall(),
  ]);
  await shared.kubectl(['delete', 'namespace', larder.namespace.name, '--ignore-not-found']);
  [web, deleted] = await Promise.all([hub.push('nginx:1.27'), gone.push('old:1', { ownBase: true })]);
  await namespace.runPod(deleted.name, { name: 'old', node: 'node1' });
  gone.fault = faults.status(404);

  const KUBECONFIG = join(cwd, 'kubeconfig');
  await Promise.all([copyFile(shared.kubeconfig, KUBECONFIG), copyFile(shared.caFile, join(cwd, 'ca.crt'))]);
  const names = {
    'registry.example.com': company.host,
    'ghcr.io': company.host,
    'docker.io': hub.host,
    'nginx:1.27': web.name,
    'namespace shop': `namespace ${namespace.name}`,
    '-n shop': `-n ${namespace.name}`,
  };
  const env = { ...(await shared.outsideEnv()), KUBECONFIG, NODE_EXTRA_CA_CERTS: shared.caFile };
  user = new Reader(cwd, names, { ...env, DOCKER_HUB_TOKEN: 'a-token' });
  user.profile = /^export .*/m.exec(INSTALL)![0];
  await user.run(`kubectl config set-context --current --namespace=${namespace.name}`);
  return () => rm(cwd, { recursive: true });
});

test('install, and cache a first image', async () => {
  // The test's registries have a private CA, which doctor may already have found.
  const first = await user.attempt(INSTALL);
  expect(first.stdout, first.stderr).toMatch(/Larder is installed.*\nok +webhook/s);
  await user.run(commandsOf('registries.md#trust-a-self-signed-certificate'));
  await expect.poll(() => user.run('larder doctor'), SLOWLY).not.toContain('FAIL');

  expect(await user.run(commandsOf('getting-started.md#2-start-a-pod'))).toContain(web.name);
  expect(imageOf(await namespace.pod('web'))).toBe(`localhost:7439/${web.name}`);
  expect(await user.run(commandsOf('getting-started.md#3-check-that-the-image-is-stored'))).toMatch(
    /\d of \d images in use would survive/,
  );
});

test('save an image that only a node has', async () => {
  await expect
    .poll(() => user.run(commandsOf('saving-a-deleted-image.md')), SLOWLY)
    .toMatch(new RegExp(`${deleted.name} +It was taken from node1, and is open to pods in ${namespace.name}`));
  await expectStillSaved();
});

test('pull ahead of a rollout, keep a pool warm, and warm a release', async () => {
  const [old, next, model, release] = await Promise.all(
    ['agent:1', 'agent:2', 'model-server:3', 'shop:1'].map((path) => company.push(path)),
  );
  // With OnDelete no pod is replaced, so only a pre-pull can bring the image.
  await shared.apply(workload('DaemonSet', 'agent', old.name, { updateStrategy: { type: 'OnDelete' } }));
  await expect.poll(async () => (await namespace.pods('app=agent')).length).toBe(2);
  for (const pod of await namespace.pods('app=agent')) await namespace.ready(pod);
  await user.run(commandsOf('prepull.md#roll-out-with-no-wait'));
  await pulledAhead(shared, next);

  await shared.kubectl(['label', 'node', 'node2', 'pool=gpu']);
  await user.run(commandsOf('prepull.md#keep-a-pool-warm'));
  expect([await shared.node('node1').has(model), await shared.node('node2').has(model)]).toEqual([false, true]);
  await shared.kubectl(['label', 'node', 'node2', 'pool-']);

  user.save('chart/Chart.yaml', '{apiVersion: v2, name: shop, version: 1.0.0}');
  user.save('chart/templates/web.yaml', JSON.stringify(workload('Deployment', 'shop', release.name)));
  await user.run(commandsOf('prepull.md#warm-a-release-from-ci'));
  await namespace.kubectl(['rollout', 'status', 'deployment/shop']);
  const [pod] = await namespace.pods('app=shop');
  await expect.poll(() => namespace.events(pod)).toContainEqual(expect.stringContaining('already present'));
});

test('prove that an outage is covered', async () => {
  await expect.poll(() => user.run(commandsOf('outage-drill.md')), SLOWLY).toContain('No problems found.');
  await namespace.deletePod('web');
  await shared.node('node2').forget(web);
  await user.run(commandsOf('outage-drill.md#rehearse-an-outage'));
  hub.requests.length = 0;
  const shown = await user.run(commandsOf('outage-drill.md#rehearse-an-outage', 1));
  expect(shown).toContain(`\nlocalhost:7439/${web.name}\n`);
  expect(shown).toMatch(/In outages +[1-9]/);
  expect(hub.requests).toEqual([]);
  await user.run(commandsOf('outage-drill.md#end-the-rehearsal'));
});

test('remove a bad image', async () => {
  const [good, bad] = await Promise.all([company.push('acme/app:1.3'), company.push('acme/app:1.4')]);
  for (const { name } of [good, bad]) {
    await shared.apply(workload('Deployment', 'app', name));
    await namespace.kubectl(['rollout', 'status', 'deployment/app']);
    await expect.poll(async () => (await larder.cached(name)).status.copies).toBe(2);
  }
  company.fault = faults.deletedImage('1.4', bad.digest);
  const deny = commandsOf('removing-an-image.md');
  await user.run(
    deny,
    commandsOf('removing-an-image.md#replace-its-pods'),
    commandsOf('removing-an-image.md#delete-it-from-the-store'),
  );

  expect(await larder.cachedImage(bad.name)).toBeUndefined();
  const layerOf = ({ manifest }: PushedImage) => manifest.blobs.at(-1).digest.replace('sha256:', '');
  const storesWith = async (image: PushedImage) => {
    const find = ['find', '/var/lib/kubelet/pods', '-path', `*/blobs/sha256/*/${layerOf(image)}/data`];
    const found = await Promise.all((await shared.nodes()).map((node) => node.run(find)));
    return found.filter(Boolean).length;
  };
  expect([await storesWith(good), await storesWith(bad)]).toEqual([2, 0]);
  company.fault = undefined;
  const insistent = await namespace.createPod(bad.name, { node: 'node2', pullPolicy: 'Always' });
  expect(imageOf(insistent)).toBe(bad.name);
  await namespace.deletePod(insistent);
});

test('monitor, troubleshoot, and change values', async () => {
  await user.run(commandsOf('registries.md#raise-a-rate-limit-with-a-login'));
  user.save('login.yaml', blockOf('yaml', 'registries.md#raise-a-rate-limit-with-a-login'));
  await user.run(
    `${commandsOf('install.md#change-a-value')} --values login.yaml`,
    commandsOf('install.md#change-a-value', 1),
  );
  const config = await larder.namespace.kubectl(['get', 'configmap/larder-config', '-o=jsonpath={.data.*}']);
  expect(parse(config)).toMatchObject({ operator: { expiryDelay: '336h' }, upstreams: { logins: [{ name: 'hub' }] } });

  await shared.apply(workload('Deployment', 'web', web.name));
  await namespace.kubectl(['rollout', 'status', 'deployment/web']);
  expect(await user.run(commandsOf('troubleshooting.md'))).toMatch(/nginx:1.27.*\nok +webhook.*would survive/s);
  const [pod] = await namespace.pods('app=web');
  const why = commandsOf('observing.md#larder-why').replace('web-5d9c7', pod.metadata.name);
  expect(await user.run(commandsOf('observing.md#larder-status'), why)).toMatch(/would survive.*Cached +yes/s);
  expect(await user.run(commandsOf('webhook.md'))).toContain('{"report":"OptedOut: ');
  await shared.kubectl(['label', 'namespace', namespace.name, 'larder.dev/caching-']);
  await namespace.deletePod('report');
  expect(await user.run(commandsOf('storage.md#garbage-collection'))).toContain('larder-store');
  await user.run(commandsOf('platforms.md#a-new-node-in-an-outage'));
  expect(await user.run('cat user-data.sh')).toContain('hosts.toml');
  const [{ metadata }] = await larder.pods('cache');
  expect(
    await user.run(commandsOf('upgrade.md#if-the-rollout-does-not-finish').replaceAll('POD', metadata.name)),
  ).toMatch(/^ok/);

  await using page = user.start(commandsOf('observing.md#the-status-page'));
  const [url] = await page.until(() => /http:\S+/.exec(page.log));
  expect(await (await fetch(url)).text()).toContain(deleted.name);
});

test('follow a tag, run an ImageMirror, and claim a store', async () => {
  const moved = await company.push('shop:1');
  const { metadata } = await larder.cached(moved.name);
  await user.run(commandsOf('resources/cachedimage.md#follow-a-tag').replace('NAME', metadata.name));
  await expect.poll(async () => (await larder.cached(moved.name)).status.digest).toBe(moved.digest);

  const spec = { steps: [{ source: web.name, target: `${company.host}/copy:1`, type: 'image' }] };
  await shared.apply({ apiVersion: 'larder.dev/v1alpha1', kind: 'ImageMirror', metadata: { name: 'company' }, spec });
  await user.run(commandsOf('resources/imagemirror.md#run-it-now'));
  await expect.poll(() => user.run('kubectl get im company -o jsonpath={.status.lastRun.trigger}')).toMatch(/^\d+$/);
  expect(await user.run('larder inspect registry.example.com/copy:1')).toContain(web.digest);

  const serve = user.start(`larder serve --listen=127.0.0.1:${await freePort()}`);
  await serve.until(() => serve.log.includes('skopeo'));
  await serve.stop('SIGTERM');
  await user.run(commandsOf('storage.md#images-that-are-not-larders-own'));
});

test('move to a volume', async () => {
  await user.run(commandsOf('storage.md#moving-the-store'));
  await expect
    .poll(async () => (await larder.pods('cache')).map(describePod))
    .toEqual([expect.stringMatching(/^larder-cache-0 /)]);
  await expectStillSaved();
});

test('upgrade, and roll back', async () => {
  const images = async () => {
    await larder.ready();
    return [...new Set((await larder.pods()).map(imageOf))];
  };
  const [built] = await images();
  const released = `${company.host}/larder:${project.version}`;
  await user.run(`larder copy ${built} ${released}`, commandsOf('upgrade.md', 1));
  expect(await images()).toEqual([released]);
  await user.run(commandsOf('upgrade.md'));
  expect(await images()).toEqual([built]);
  await user.run(commandsOf('upgrade.md#roll-back'));
  expect(await images()).toEqual([released]);
  await expectStillSaved();
});

test('uninstall', async () => {
  await user.run(commandsOf('uninstall.md#1-see-what-would-be-lost'));
  expect(await user.run('larder inspect registry.example.com/saved/old:1')).toContain(deleted.digest);
  expect(await user.run(commandsOf('uninstall.md'))).toMatch(new RegExp(`Last copies.*\n +${deleted.name}`));

  const list = commandsOf('uninstall.md#2-uninstall-and-replace-pods-at-your-own-pace');
  expect(await user.run(list)).toContain(`${namespace.name}/web-`);
  await user.run('kubectl rollout restart deployment && kubectl delete pods -l app=agent');
  await expect.poll(() => user.run(list), SLOWLY).toBe('');
  await user.run(list, commandsOf('uninstall.md#3-remove-the-rest'), commandsOf('uninstall.md#3-remove-the-rest', 1));
  const kinds = 'all,namespaces,secrets,crd,priorityclasses,clusterroles,mutatingwebhookconfigurations';
  expect(await shared.kubectl(['get', '-A', kinds, '-o', 'name'])).not.toContain('larder');
});

test("install with a platform's values, and cross an air gap", async () => {
  await user.run(commandsOf('platforms.md'));
  expect(await user.run(commandsOf('install.md'))).toMatch(/Phase: +Succeeded/);
  await user.run(
    commandsOf('registries.md#trust-a-self-signed-certificate'),
    'kubectl delete deployment,daemonset,pod --all',
  );

  // One cluster stands for both, and loses its store in between.
  const [exporting, importing] = commandsOf('mirroring.md#across-an-air-gap').split('\n');
  await namespace.runPod(web.name, { node: 'node1' });
  await user.run('kubectl delete cachedimages --all');
  await larder.cached(web.name);
  await user.run('kubectl config rename-context "$(kubectl config current-context)" connected');
  await expect.poll(() => user.run(exporting), SLOWLY).toBeDefined();
  hub.stop();
  await user.run('kubectl delete pods --all');
  await larder.uninstall();
  await larder.install();
  await user.run('kubectl config rename-context connected isolated', importing);
  await shared.node('node2').forget(web);
  expect(digestOf(await namespace.runPod(web.name, { node: 'node2' }))).toBe(web.digest);
  await user.run('kubectl delete pods,cachedimages --all');
});

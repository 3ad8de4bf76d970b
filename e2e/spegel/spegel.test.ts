/** Each scenario goes from installing Larder and Spegel to removing them, so its tests follow on from each other. */
import { readFileSync } from 'node:fs';
import { parse as parseToml } from 'smol-toml';
import { afterAll, beforeAll, describe, expect } from 'vitest';
import { parse } from 'yaml';
import { larder } from '../../test/support/cli.ts';
import { chooseBackend } from '../support/cluster/cluster.ts';
import type { TestNamespace } from '../support/cluster/namespace.ts';
import { shared, test } from '../support/cluster/test.ts';
import type { PushedImage } from '../support/cluster/upstream.ts';
import { freeze, podsOf } from '../support/faults/parts.ts';
import { digestOf, imageOf, type Scene, storedImage } from '../support/faults/pulls.ts';
import { waitFor } from '../support/wait.ts';
import { Spegel } from './spegel.ts';

const DIRECTORY = '/etc/containerd/certs.d';
const PROXY = 'http://localhost:7439';
const OWN_MIRROR = '# Ours\n[host."https://mirror.test"]\n  capabilities = ["pull"]\n';

const page = readFileSync(new URL('../../docs/spegel.md', import.meta.url), 'utf8');
const [manual, mirrorMode] = Array.from(page.matchAll(/^```yaml\n(.*?)^```$/gms), ([, block]) => parse(block));
const VALUES = {
  "the manual's values": manual,
  // The default timeout is too short for nodes that share a busy machine.
  "Spegel's own hosts settings": { spegel: { mirrorResolveTimeout: manual.spegel.mirrorResolveTimeout } },
};

const spegel = new Spegel(shared, await chooseBackend());
const node = shared.node('node2');
const everything = () => node.run(['sh', '-c', 'find $0 | sort; find $0 -type f | sort | xargs -r cat', DIRECTORY]);
const hostsFor = async (registry: string) =>
  Object.keys(parseToml(await node.run(['cat', `${DIRECTORY}/${registry}/hosts.toml`])).host);
const defaultHosts = () => hostsFor('_default');

async function blobRequests(nodeName: string): Promise<number> {
  const [proxy] = await podsOf(shared, 'proxy', nodeName);
  const counts = (await shared.larder.metrics(proxy)).matchAll(/^larder_proxy_requests_total\{kind="blob".* (\d+)$/gm);
  return counts.reduce((sum, [, count]) => sum + Number(count), 0);
}

async function doctor(...flags: string[]): Promise<unknown[]> {
  const { stdout } = await larder(['doctor', ...flags, '--kubeconfig', shared.kubeconfig, '-o', 'json']);
  const { checks } = JSON.parse(stdout);
  return checks.filter(({ check, state }) => check === 'proxy' || state === 'failed');
}
const HEALTHY = [{ check: 'proxy', state: 'ok', message: expect.stringMatching(/^node1, node2: /) }];

async function uninstallBoth(): Promise<void> {
  await Promise.all([spegel.uninstall(), shared.larder.uninstall()]);
}

/** `mirrors` says that Larder is in mirror mode, where a pod keeps its image's name. */
function pullChecks(mirrors: boolean) {
  async function expectCleanPull(namespace: TestNamespace, image: PushedImage, on: string, name = image.name) {
    const pod = await namespace.runPod(name, { node: on });
    expect((await namespace.events(pod)).filter((event) => event.startsWith('Failed:'))).toEqual([]);
    expect([imageOf(pod), digestOf(pod)]).toEqual([mirrors ? name : `localhost:7439/${name}`, image.digest]);
  }

  async function expectSpread({ namespace, upstream }: Omit<Scene, 'cluster'>) {
    const image = await upstream.push('spread:1', { ownBase: true, size: 5_000_000 });
    const [onFirst, onSecond] = [await blobRequests('node1'), await blobRequests('node2')];
    await expectCleanPull(namespace, image, 'node1');
    expect(await blobRequests('node1')).toBeGreaterThanOrEqual(onFirst + image.blobs.size);
    await shared.larder.cached(image.name);
    for (const digest of image.blobs.keys()) await spegel.finds('node2', digest);

    await expectCleanPull(namespace, image, 'node2');
    expect(await blobRequests('node2')).toBe(onSecond);
    expect(upstream.requests.filter(({ userAgent }) => userAgent.startsWith('containerd'))).toEqual([]);
  }

  return { expectCleanPull, expectSpread };
}

beforeAll(async () => {
  await shared.larder.uninstall();
  await node.run(['sh', '-c', 'mkdir -p $0 && cat >$0/hosts.toml', `${DIRECTORY}/own.test`], OWN_MIRROR);
  return () => node.run(['rm', '-r', `${DIRECTORY}/own.test`]);
});

describe.for([
  ['rewrite', 'Larder', "the manual's values"],
  ['rewrite', 'Spegel', "Spegel's own hosts settings"],
  ['mirror', 'Larder', "the manual's values"],
  ['mirror', 'Spegel', "the manual's values"],
  ['mirror', 'Larder', "Spegel's own hosts settings"],
] as const)('in %s mode, with %s first and %s', ([mode, first, values]) => {
  const mirrors = mode === 'mirror';
  const { expectCleanPull, expectSpread } = pullChecks(mirrors);
  const bothHosts = () => [spegel.url(node.name), ...(mirrors ? [PROXY] : [])];
  let before: string;

  beforeAll(async () => {
    before = await everything();
    const installs = [() => shared.larder.install(mirrors ? mirrorMode : {}), () => spegel.install(VALUES[values])];
    for (const install of first === 'Larder' ? installs : installs.toReversed()) await install();
    await waitFor('both entries', async () => {
      expect(await defaultHosts()).toEqual(bothHosts());
      return true;
    });
  });
  afterAll(uninstallBoth);

  test("a second node's pull takes no layer from Larder", ({ namespace, upstream }) =>
    expectSpread({ namespace, upstream }));

  test('images that no node holds start in an outage, by tag and by digest', async ({
    cluster,
    namespace,
    upstream,
  }) => {
    const store = () => storedImage({ cluster, namespace, upstream }, { ownBase: true });
    const [tagged, pinned] = await Promise.all([store(), store()]);
    for (const each of await cluster.nodes())
      expect([await each.has(tagged), await each.has(pinned)]).toEqual([false, false]);
    upstream.stop();
    await expectCleanPull(namespace, tagged, 'node2');
    await expectCleanPull(namespace, pinned, 'node1', pinned.pinned);
  });

  test('doctor and the canary find nothing wrong', async () => {
    expect(await doctor(...(mirrors ? ['--canary'] : []))).toMatchObject(HEALTHY);
  });

  test.runIf(!mirrors)(
    'doctor does not blame the node when a failed pull quotes Spegel',
    async ({ namespace, upstream, onTestFinished }) => {
      // containerd leaves the address out of a 404, and quotes it when the connection is refused.
      await spegel.stop();
      onTestFinished(() => spegel.start());
      const image = await upstream.push('broken:1', { ownBase: true });
      upstream.fault = ({ url }, response, pass) => (url?.includes('/blobs/') ? response.writeHead(404).end() : pass());
      const pod = await namespace.createPod(`localhost:7439/${image.name}`, { node: node.name });
      await expect.poll(async () => (await namespace.events(pod)).join('\n')).toContain(spegel.url(node.name));
      expect(await doctor()).toMatchObject(HEALTHY);
    },
  );

  test.runIf(mirrors && values === "the manual's values")("Spegel's start keeps the proxy's entry", async () => {
    // A frozen proxy cannot add its entry again.
    const thaw = await freeze(shared, 'proxy', node.name);
    const hosts = await spegel.configure(node.name).then(defaultHosts).finally(thaw);
    expect(hosts).toEqual(bothHosts());
  });

  test('pulls go on while Spegel is down, and spread again after both have restarted', async ({
    namespace,
    upstream,
  }) => {
    await spegel.stop();
    await expectCleanPull(namespace, await upstream.push(), 'node2');
    await spegel.start();
    await expect.poll(defaultHosts).toEqual(bothHosts());
    await shared.larder.namespace.kubectl(['rollout', 'restart', 'daemonset']);
    await shared.larder.ready();
    expect(await defaultHosts()).toEqual(bothHosts());
    await expectSpread({ namespace, upstream });
  });

  test(`removing ${first} keeps the other's entry, and removing both restores the node's files`, async () => {
    if (first === 'Larder') {
      await shared.larder.uninstall();
      expect(await defaultHosts()).toEqual([spegel.url(node.name)]);
      expect(await everything()).not.toContain(PROXY);
      await spegel.uninstall();
    } else {
      await spegel.uninstall();
      if (mirrors) expect(await defaultHosts()).toEqual([PROXY]);
      await shared.larder.uninstall();
    }
    expect(await everything()).toBe(before);
  });
});

test.for(['Larder', 'Spegel'])(
  'with proxy.mirrorRegistries and %s first, both serve the listed registry and leave no trace',
  async (first, { cluster, namespace, upstream, onTestFinished }) => {
    const { expectCleanPull, expectSpread } = pullChecks(true);
    const before = await everything();
    onTestFinished(uninstallBoth);
    const values = { ...mirrorMode, config: { proxy: { mirrorRegistries: [upstream.host] } } };
    const installs = [() => shared.larder.install(values), () => spegel.install(manual)];
    for (const install of first === 'Larder' ? installs : installs.toReversed()) await install();
    // Spegel's start deletes the registry's directory, and the proxy creates it again.
    await spegel.stop();
    await spegel.start();
    await expect.poll(() => hostsFor(upstream.host)).toEqual([spegel.url(node.name), PROXY]);
    expect(await defaultHosts()).toEqual([spegel.url(node.name)]);

    await expectSpread({ namespace, upstream });
    const stored = await storedImage({ cluster, namespace, upstream }, { ownBase: true });
    upstream.stop();
    await expectCleanPull(namespace, stored, 'node2');

    const removals = [() => shared.larder.uninstall(), () => spegel.uninstall()];
    for (const remove of first === 'Larder' ? removals : removals.toReversed()) await remove();
    expect(await everything()).toBe(before);
  },
);

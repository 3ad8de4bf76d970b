/** The proxy as a mirror of containerd, from its installation to its removal, so the tests follow on from each other. */

import { beforeAll, describe, expect } from 'vitest';
import { larder } from '../../test/support/cli.ts';
import { pulledAhead } from '../support/cluster/prepulls.ts';
import { shared, test } from '../support/cluster/test.ts';
import type { Upstream } from '../support/cluster/upstream.ts';
import { Workload } from '../support/cluster/workload.ts';
import { podsOf, removeProxy } from '../support/faults/parts.ts';
import { digestOf, imageOf, layerOf, storedImage } from '../support/faults/pulls.ts';
import { installForFaults } from '../support/faults/release.ts';

const DIRECTORY = '/etc/containerd/certs.d';
const CREDENTIAL = { username: 'shop', password: 'for-the-shop' };
/** Restarts a node's containerd without `config_path`, and without the setting that makes kind's read a list there. */
const USE_STOCK_CONFIG_PATH = `
  sed -i '/config_path/d; /discard_unpacked_layers/d' /etc/containerd/config.toml
  if [ -d /run/systemd/system ]; then exec systemctl restart containerd; fi
  pid=$(pidof containerd)
  mapfile -d '' environment </proc/$pid/environ
  kill $pid
  while kill -0 $pid 2>/dev/null; do sleep 0.1; done
  env -i "\${environment[@]}" setsid containerd >/var/log/containerd.log 2>&1 </dev/null &
`;
const node = shared.node('node2');
const everything = () => node.run(['sh', '-c', 'find $0 | sort; find $0 -type f | sort | xargs -r cat', DIRECTORY]);

/** A registry for which the node has a `hosts.toml` of its own, which names `theirs` as a mirror. */
let configured: Upstream;
let theirs: Upstream;
let before: string;

beforeAll(async () => {
  [configured, theirs] = await Promise.all([shared.upstream(), shared.upstream()]);
  const directory = `${DIRECTORY}/${configured.host}`;
  const hosts = `# Ours\nserver = "https://${configured.host}"\n\n[host."https://${theirs.host}"]\n  capabilities = ["pull", "resolve"]\n`;
  await node.run(['sh', '-c', 'mkdir -p $0 && cat > $0/hosts.toml', directory], hosts);
  before = await everything();
  await installForFaults(shared, { mode: 'mirror' });
  return () => node.run(['rm', '-r', directory]);
});

describe.concurrent('a pod stays as it is, and starts in an outage, with an image', () => {
  test.for([
    ['that is public', (cluster) => cluster.upstream()],
    ['that is private', (cluster) => cluster.upstream({ credentials: [CREDENTIAL] })],
    ['whose registry has a hosts.toml already', () => configured],
  ])('%s', async ([, registry], { cluster, namespace, expect }) => {
    const upstream = await registry(cluster);
    const image = await upstream.push();
    const pullSecrets = [await namespace.pullSecret('credential', upstream.host, CREDENTIAL)];
    await namespace.runPod(image.name, { node: 'node1', pullSecrets });
    expect((await cluster.larder.cached(image.name)).status.digest).toBe(image.digest);
    expect(upstream.downloads(layerOf(image))).toHaveLength(1);

    upstream.stop();
    const pod = await namespace.runPod(image.name, { node: node.name, pullSecrets });
    expect([imageOf(pod), digestOf(pod)]).toEqual([image.name, image.digest]);
    expect(pod.spec.imagePullSecrets).toEqual([{ name: 'credential' }]);
  });
});

test('a private rollout is pulled ahead under its own name, and upstream sends its layer once', async ({
  cluster,
  namespace,
}) => {
  const upstream = await cluster.upstream({ credentials: [CREDENTIAL] });
  const [old, next] = await Promise.all([upstream.push('agent:1'), upstream.push('agent:2')]);
  const podSpec = { imagePullSecrets: [{ name: await namespace.pullSecret('credential', upstream.host, CREDENTIAL) }] };
  const spec = { updateStrategy: { type: 'OnDelete' } };
  const workload = await Workload.start(cluster, namespace, old.name, { spec, podSpec });
  await workload.setImage(next.name);
  await pulledAhead(cluster, next);
  for (const { pod } of await workload.replacePods(next.name))
    await expect
      .poll(() => namespace.events(pod))
      .toContainEqual(expect.stringContaining(`"${next.name}" already present`));
  expect(upstream.downloads(layerOf(next))).toHaveLength(1);
  await workload.delete();
});

test("the node's own mirror still serves what Larder cannot get", async ({ namespace }) => {
  const image = await theirs.push('theirs:1');
  const pod = await namespace.runPod(`${configured.host}/theirs:1`, { node: node.name });
  expect(digestOf(pod)).toBe(image.digest);
});

test("with containerd's stock config_path, doctor and status name the node, and its pods are still rescued", async ({
  cluster,
  namespace,
  upstream,
}) => {
  const json = async (...args: string[]) => {
    const { code, stdout } = await larder([...args, '--kubeconfig', cluster.kubeconfig, '-o', 'json']);
    return { code, ...JSON.parse(stdout) };
  };
  const [image, stock] = await Promise.all([storedImage({ cluster, namespace, upstream }), cluster.addNode()]);
  await stock.run(['bash', '-ec', USE_STOCK_CONFIG_PATH]);
  await podsOf(cluster, 'proxy', stock.name);
  upstream.stop();
  const pod = await namespace.createPod(image.name, { node: stock.name });

  const { code, checks } = await json('doctor', '--canary');
  expect(code).toBe(1);
  expect(checks.filter(({ check }) => check === 'proxy')).toMatchObject([
    { state: 'ok', message: expect.stringMatching(/^node1, node2: /) },
    { state: 'failed', reason: 'MirrorInert', message: expect.stringContaining(`${stock.name}: `) },
  ]);
  expect((await json('status', '-n', namespace.name)).inertNodes).toEqual([stock.name]);
  expect(digestOf(await namespace.ready(pod))).toBe(image.digest);
});

test('a proxy that leaves restores the files, and one that comes registers again', async ({ cluster }) => {
  const during = await everything();
  expect(during).toContain('localhost:7439');
  const bringBack = await removeProxy(cluster, node.name);
  const without = await everything();
  await bringBack();
  expect([without, await everything()]).toEqual([before, during]);
});

test('going back to rewriting restores the files', async ({ cluster }) => {
  await installForFaults(cluster);
  expect(await everything()).toBe(before);
});

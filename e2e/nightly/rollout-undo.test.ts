import { beforeAll, expect } from 'vitest';
import { shared, test } from '../support/cluster/test.ts';
import { untilCopies } from '../support/faults/last-copies.ts';
import { expectCleanStart } from '../support/faults/pulls.ts';
import { waitFor } from '../support/wait.ts';

const OWNER = { username: 'owner', password: 'secret' };

beforeAll(() => shared.larder.install());

test('a rollout is undone in an outage, though both stores were lost after it', async ({ cluster, namespace }) => {
  const upstream = await cluster.upstream({ credentials: [OWNER] });
  const [old, current] = [await upstream.push('app:1'), await upstream.push('app:2')];
  const labels = { app: 'shop' };
  const imagePullSecrets = [{ name: await namespace.pullSecret('login', upstream.host, OWNER) }];
  const rolledOut = async () => {
    await namespace.kubectl(['rollout', 'status', 'deployment/shop', '--timeout=120s']);
    await waitFor('the old pod to go', async () => (await namespace.pods()).length === 1);
  };
  for (const { name: image } of [old, current]) {
    const spec = { terminationGracePeriodSeconds: 1, imagePullSecrets, containers: [{ name: 'app', image }] };
    await cluster.apply({
      apiVersion: 'apps/v1',
      kind: 'Deployment',
      metadata: { namespace: namespace.name, name: 'shop' },
      spec: { selector: { matchLabels: labels }, template: { metadata: { labels }, spec } },
    });
    await rolledOut();
  }
  for (const node of await cluster.nodes()) await node.forget(old);

  await cluster.larder.scale('cache', 0);
  await cluster.larder.scale('cache', 2);
  await untilCopies(cluster, [old, current], 2);
  await cluster.larder.ready();
  upstream.stop();
  for (const node of await cluster.nodes()) expect(await node.has(old)).toBe(false);
  await namespace.kubectl(['rollout', 'undo', 'deployment/shop']);
  await rolledOut();
  await expectCleanStart(namespace, (await namespace.pods())[0], old);
});

import { afterAll, beforeAll, expect, test } from 'vitest';
import { ApiServer } from '../support/apiserver.ts';
import { render, variants } from '../support/chart.ts';

let api: ApiServer;

/** Stands in for a kind that another product installs. It takes any fields. */
function definition(group: string, kind: string) {
  const plural = `${kind.toLowerCase()}s`;
  const schema = { openAPIV3Schema: { type: 'object', 'x-kubernetes-preserve-unknown-fields': true } };
  return {
    apiVersion: 'apiextensions.k8s.io/v1',
    kind: 'CustomResourceDefinition',
    metadata: { name: `${plural}.${group}` },
    spec: {
      group,
      scope: 'Namespaced',
      names: { kind, plural },
      versions: [{ name: 'v1', served: true, storage: true, schema }],
    },
  };
}

beforeAll(async () => {
  api = await ApiServer.start();
  await api.apply(
    { apiVersion: 'v1', kind: 'Namespace', metadata: { name: 'larder-system' } },
    definition('monitoring.coreos.com', 'PodMonitor'),
    definition('monitoring.coreos.com', 'ServiceMonitor'),
    definition('monitoring.coreos.com', 'PrometheusRule'),
    definition('cert-manager.io', 'Certificate'),
  );
  await api.kubectl(['wait', '--for=condition=Established', 'crd', '--all']);
});
afterAll(() => api.close());

test.each(Object.entries(variants))('the API server accepts %s, with no warning', async (_, values) => {
  const { manifest, objects } = await render(values);
  const flags = ['--dry-run=server', '--validate=strict', '--warnings-as-errors', '-o', 'name'];
  const accepted = await api.kubectl(['create', ...flags, '-f', '-'], manifest);
  expect(accepted.trim().split('\n')).toHaveLength(objects.length);
});

test.each([
  ['defaults', ['operator', 'webhook']],
  ['mirror mode', ['operator']],
  ['locked down', []],
  ['webhook alone', []],
])("with %s, only %j can read other namespaces' Secrets", async (name, allowed) => {
  const roles = (await render(variants[name])).objects.filter(({ apiVersion }) => apiVersion.startsWith('rbac.'));
  await api.kubectl(['delete', 'clusterroles,clusterrolebindings', '-l', 'app.kubernetes.io/name=larder']);
  await api.apply(...roles);
  const can = (part) =>
    api
      .kubectl([
        'auth',
        'can-i',
        'get',
        'secrets',
        '-n',
        'default',
        `--as=system:serviceaccount:larder-system:larder-${part}`,
      ])
      .then(
        () => [part],
        () => [],
      );
  await expect
    .poll(async () => (await Promise.all(['operator', 'webhook', 'proxy', 'cache'].map(can))).flat())
    .toEqual(allowed);
});

test('every pod but the proxy meets the restricted Pod Security standard', async () => {
  const labels = { 'pod-security.kubernetes.io/enforce': 'restricted' };
  await api.apply({ apiVersion: 'v1', kind: 'Namespace', metadata: { name: 'restricted', labels } });
  const chart = await render(variants.logins);
  const create = (name) => {
    const pod = { apiVersion: 'v1', kind: 'Pod', metadata: { name }, spec: chart.pod(name) };
    return api.kubectl(['create', '-n', 'restricted', '-f', '-'], JSON.stringify(pod));
  };
  for (const part of ['operator', 'webhook', 'cache']) expect(await create(part)).toContain('created');
  await expect(create('proxy')).rejects.toThrow('host namespaces');
});

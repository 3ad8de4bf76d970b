import { afterAll, beforeAll, expect, test } from 'vitest';
import { ApiServer } from '../support/apiserver.ts';
import { chartDirectory, platformValues, render, variants } from '../support/chart.ts';
import { run } from '../support/program.ts';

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

/** Each platform in mirror mode too, unless its values choose the mode. */
const platforms = Object.entries<any>(platformValues).map(([name, values]) => [
  `the values for ${name}`,
  { ...values, proxy: { mode: 'mirror', ...values.proxy } },
]);

test.each([...Object.entries(variants), ...platforms])(
  'the API server accepts %s, with no warning',
  async (name, values) => {
    const { manifest, objects, notes } = await render(values);
    if (!(name in variants)) expect(notes).not.toContain('About your values');
    const flags = ['--dry-run=server', '--validate=strict', '--warnings-as-errors', '-o', 'name'];
    const accepted = await api.kubectl(['create', ...flags, '-f', '-'], manifest);
    expect(accepted.trim().split('\n')).toHaveLength(objects.length);
  },
);

test.each([
  ['defaults', ['operator', 'webhook']],
  ['mirror mode', ['operator']],
  ['locked down', []],
  ['webhook alone', []],
])("with %s, only %j can read other namespaces' Secrets", async (name, allowed) => {
  const roles = (await render(variants[name])).objects.filter(({ apiVersion }) => apiVersion.startsWith('rbac.'));
  await api.kubectl(['delete', 'clusterroles,clusterrolebindings', '-l', 'app.kubernetes.io/name=larder']);
  await api.apply(...roles);
  const can = (component) =>
    api
      .kubectl([
        'auth',
        'can-i',
        'get',
        'secrets',
        '-n',
        'default',
        `--as=system:serviceaccount:larder-system:larder-${component}`,
      ])
      .then(
        () => [component],
        () => [],
      );
  await expect
    .poll(async () => (await Promise.all(['operator', 'webhook', 'proxy', 'cache'].map(can))).flat())
    .toEqual(allowed);
});

test("a LimitRange's default for ephemeral storage neither refuses nor limits the cache", async () => {
  const limits = [{ type: 'Container', default: { 'ephemeral-storage': '1Gi' } }];
  await api.apply(
    { apiVersion: 'v1', kind: 'Namespace', metadata: { name: 'limited' } },
    { apiVersion: 'v1', kind: 'LimitRange', metadata: { namespace: 'limited', name: 'disk' }, spec: { limits } },
  );
  const pod = { apiVersion: 'v1', kind: 'Pod', metadata: { name: 'cache' }, spec: (await render()).pod('cache') };
  const { spec } = JSON.parse(
    await api.kubectl(['create', '-n', 'limited', '-o', 'json', '-f', '-'], JSON.stringify(pod)),
  );
  const limitOf = ([{ resources }]) => resources.limits['ephemeral-storage'];
  expect([limitOf(spec.initContainers), limitOf(spec.containers)]).toEqual(['1Gi', '1Pi']);
});

test('every pod but the proxy meets the restricted Pod Security standard', async () => {
  const labels = { 'pod-security.kubernetes.io/enforce': 'restricted' };
  await api.apply({ apiVersion: 'v1', kind: 'Namespace', metadata: { name: 'restricted', labels } });
  const chart = await render(variants.logins);
  await api.apply(chart.find('PriorityClass', 'proxy'));
  const create = (name) => {
    const pod = { apiVersion: 'v1', kind: 'Pod', metadata: { name }, spec: chart.pod(name) };
    return api.kubectl(['create', '-n', 'restricted', '-f', '-'], JSON.stringify(pod));
  };
  for (const component of ['operator', 'webhook', 'cache']) expect(await create(component)).toContain('created');
  await expect(create('proxy')).rejects.toThrow('host namespaces');
});

test('a store that is handed over only in a rolling update cannot move while its pod runs', async () => {
  const chart = await render();
  const { metadata, spec } = chart.find('Deployment', 'cache').spec.template;
  const { 'larder.dev/store': _, ...closed } = metadata.labels;
  const kubectl = (...args: string[]) => api.kubectl(['-n', 'larder-system', ...args]);
  const runPod = async (name: string, labels: object, volumes = spec.volumes) => {
    const pod = { metadata: { namespace: 'larder-system', name, labels }, spec: { ...spec, volumes } };
    await api.apply({ apiVersion: 'v1', kind: 'Pod', ...pod });
    await kubectl('patch', 'pod', name, '--subresource=status', '-p', '{"status":{"phase":"Running"}}');
  };
  const upgrade = (value: string) => {
    const flags = ['-n', 'larder-system', '--dry-run=server', '--take-ownership', `--kubeconfig=${api.kubeconfig}`];
    return run('helm', ['template', 'larder', chartDirectory, ...flags, `--set=registry.persistence.${value}`]);
  };
  await api.apply(...chart.objects.filter(({ kind }) => ['ServiceAccount', 'PriorityClass'].includes(kind)));
  const claim = { name: 'data', persistentVolumeClaim: { claimName: 'store' } };
  await runPod('copying', metadata.labels);
  await runPod('on-a-volume', closed, [...spec.volumes.filter(({ name }) => name !== 'data'), claim]);
  await runPod('of-another-release', { ...closed, 'app.kubernetes.io/instance': 'other' });
  expect(await upgrade('enabled=true')).toContain('kind: StatefulSet');

  await runPod('closed', closed);
  for (const value of ['enabled=true', 'gcs.bucket=images'])
    await expect(upgrade(value)).rejects.toThrow('pod closed: upgrade without registry.persistence first');
  expect(await upgrade('enabled=false')).toContain('--store=ephemeral');
});

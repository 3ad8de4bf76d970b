import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { parseSize } from '../../lib/base/size.ts';
import project from '../../package.json' with { type: 'json' };
import { chartDirectory, kuikValues, render, variants } from '../support/chart.ts';
import { attempt, checkout, run } from '../support/program.ts';

const COMPONENTS = ['operator', 'webhook', 'proxy', 'cache'];
const envOf = (container) =>
  Object.fromEntries(container.env.map(({ name, value, valueFrom }) => [name, value ?? valueFrom]));
const noticed = (notes) => [...notes.matchAll(/^- (\S+)/gm)].map(([, key]) => key);

describe.each(Object.entries(variants))('%s', (_, values) => {
  test('renders a configuration that loads, in locked-down containers, and alike with Helm 3', async () => {
    const chart = await render(values);
    expect(chart.config().webhook.caching).toBe(values.caching ?? true);
    for (const pod of COMPONENTS.flatMap((component) => chart.pod(component) ?? [])) {
      for (const { securityContext, resources, volumeMounts } of [...pod.containers, ...(pod.initContainers ?? [])]) {
        expect(securityContext).toMatchObject({ readOnlyRootFilesystem: true, capabilities: { drop: ['ALL'] } });
        expect(resources.limits.memory).toBeDefined();
        expect(pod.volumes.map(({ name }) => name)).toEqual(
          expect.arrayContaining(volumeMounts.map(({ name }) => name)),
        );
      }
    }
    const args = [
      'template',
      'larder',
      chartDirectory,
      '-n',
      'larder-system',
      '--skip-tests',
      '--kube-version=1.30.0',
      '-f',
      '-',
    ];
    const documents = (text) =>
      text
        .split(/^---$/m)
        .map((each) => each.trim())
        .filter((each) => each && !each.includes('helm.sh/hook'))
        .sort();
    expect(documents(await run('helm3', args, { input: JSON.stringify(values) }))).toEqual(documents(chart.manifest));
  });
});

test('every entry point takes the arguments of every variant', async () => {
  const commands = new Map();
  for (const values of Object.values(variants)) {
    const chart = await render(values);
    for (const component of COMPONENTS.filter((each) => chart.pod(each))) {
      const { command, args } = chart.pod(component).containers[0];
      expect(command).toEqual([
        'node',
        ...(component === 'proxy' ? ['--max-semi-space-size=2', '--no-concurrent-recompilation'] : []),
        `/app/${component}.js`,
      ]);
      commands.set([component, ...args.map((arg) => arg.split('=')[0])].join(' '), [component, args]);
    }
  }
  // The configuration is read once the arguments are, and is missing here, so nothing starts.
  for (const [component, args] of commands.values()) {
    const given = args.map((arg) => arg.replace('$(POD_IP)', '127.0.0.1').replace('/etc/larder', '/nonexistent'));
    const { stderr } = await attempt(process.execPath, [join(checkout, component, 'main.ts'), ...given], {
      timeout: 60_000,
    });
    expect(stderr, `${component} ${given.join(' ')}`).toContain('/nonexistent/config.yaml');
  }
});

test("passes Helm's lint, has the package's version, and draws no notice by default", async () => {
  expect(await run('helm', ['lint', '--strict', chartDirectory])).toContain('0 chart(s) failed');
  const chart = await render();
  expect(chart.pod('proxy').containers[0].image).toBe(`larder:${project.version}`);
  expect(noticed(chart.notes)).toEqual([]);
});

describe("kuik's values", () => {
  test('keep their meaning', async () => {
    const chart = await render(kuikValues['every-key']);
    expect(chart.config()).toMatchObject({
      log: { level: 'debug' },
      operator: { expiryDelay: '336h', maxConcurrentFills: 5 },
      cache: { platforms: ['linux/amd64', 'linux/arm64'] },
      garbageCollection: { schedule: '30 3 * * *', deadline: '900s' },
      proxy: { port: 7500 },
      webhook: { ignoredNamespaces: ['storage'], ignoredImages: ['^quay\\.test/'], ignorePullPolicyAlways: true },
      upstreams: {
        caFiles: ['/run/larder/authorities/root.pem', '/run/larder/authorities/issuing.pem'],
        registries: [
          { host: 'lab.test:5000', insecure: true },
          { host: 'old.test', insecure: true },
        ],
      },
    });
    expect(chart.pod('proxy').containers[0].ports).toMatchObject([{ hostPort: 7500, hostIP: '127.0.0.1' }]);
    expect(chart.pod('webhook').containers[0].readinessProbe).toMatchObject({
      httpGet: { port: 8080 },
      periodSeconds: 7,
    });
    expect(chart.find('StatefulSet', 'cache').metadata.name).toBe('images-cache');
    const env = envOf(chart.pod('cache').containers[0]);
    expect([env.https_proxy, env.TZ]).toEqual(['http://gateway.test:3128', undefined]);
  });

  test.each([
    [
      'every-key',
      'controllers.webhook.createCertificateIssuer kubeVersion proxy.kubeApiRateLimits proxy.verbosity ' +
        'registry.garbageCollection.deleteUntagged registry.garbageCollection.image ' +
        'registry.garbageCollection.resources registry.httpSecret controllers.image ' +
        'controllers.readinessProbe.httpGet controllers.livenessProbe.httpGet proxy.image ' +
        'proxy.readinessProbe.httpGet registry.image',
    ],
    [
      'old-keys',
      'cacheImagesExpiryDelay controllers.webhook.ignoredNamespace installCRD registryUI controllers.image ' +
        'registry.image registry.env',
    ],
    ['bundled-minio', 'minio registry.replicas'],
    ['s3-replicas', ''],
  ])('in %s that have no effect draw a notice', async (name, keys) => {
    const chart = await render(kuikValues[name]);
    expect(noticed(chart.notes).join(' ')).toBe(keys);
    expect(new Set(chart.manifest.match(/^ +image: "[^"]+"/gm).map((line) => line.trim()))).toEqual(
      new Set([`image: "larder:${project.version}"`]),
    );
    expect(chart.manifest).not.toContain('BLOBDESCRIPTOR');
  });
});

describe('storage', () => {
  test.each([
    [{}, 8 * 2 ** 30],
    [{ registry: { persistence: { size: '1.5Ti' } }, cache: { maxSize: '50%' } }, 768 * 2 ** 30],
    [{ registry: { persistence: { size: '1024M' } }, cache: { maxSize: '100%' } }, 1024e6],
    [{ ...variants.gcs, cache: { maxSize: '2Ti' } }, 2 ** 41],
    [{ cache: { maxSize: '' } }, undefined],
    [variants.gcs, undefined],
  ])('is capped, with %j, at %s', async (values, bytes) => {
    const { maxSize } = (await render(values)).config().cache;
    expect(maxSize && parseSize(maxSize)).toBe(bytes);
  });

  test.each([
    [{ enabled: true }, 'larder-cache'],
    [{ existingClaim: 'mine' }, 'mine'],
  ])('on the volume %j is capped at a share of the claim that the operator reads', async (persistence, claim) => {
    const rendered = await render({ registry: { persistence } });
    expect(rendered.config().cache.maxSize).toBe('80%');
    expect(JSON.stringify(rendered.objects)).toContain(`"--store-claim=${claim}"`);
  });

  test('on S3 gives Distribution and the cache the same driver and keys', async () => {
    const chart = await render(kuikValues['s3-replicas']);
    expect(chart.distributionConfig().storage).toMatchObject({
      s3: { bucket: 'images', regionendpoint: 'http://objects.test:9000', forcepathstyle: true, secure: false },
      redirect: { disable: true },
    });
    const pod = chart.pod('cache');
    for (const container of [pod.initContainers[0], pod.containers[0]]) {
      expect(envOf(container).REGISTRY_STORAGE_S3_SECRETKEY).toEqual({
        secretKeyRef: { name: 'bucket-keys', key: 'secretKey' },
      });
    }
    expect(pod.containers[0].args).toContain('--peers=larder-cache-peers.larder-system.svc');
    expect(chart.find('PodDisruptionBudget', 'cache').spec.maxUnavailable).toBe(1);
  });

  test.each([
    [{}, {}, false],
    [{ skipVerify: true }, {}, true],
    [{}, { secretName: 'company', keys: ['ca.crt'] }, true],
  ])('on S3 with %j and CAs %j has redirects disabled: %s', async (more, rootCertificateAuthorities, disable) => {
    const chart = await render({
      rootCertificateAuthorities,
      registry: { persistence: { s3: { bucket: 'b', region: 'eu-west-1', ...more } } },
    });
    const { initContainers, containers } = chart.pod('cache');
    expect(initContainers.map(({ name }) => name)).toEqual(disable ? ['registry'] : ['registry', 'signer']);
    expect(containers[0].args.includes('--signer=http://127.0.0.1:5002')).toBe(!disable);
  });

  test("on S3 with no keys leaves the way open for the service account's role", async () => {
    const annotations = { 'eks.amazonaws.com/role-arn': 'arn:aws:iam::1:role/larder' };
    const chart = await render({
      registry: { serviceAccount: { annotations }, persistence: { s3: { bucket: 'b', region: 'eu-west-1' } } },
    });
    const { serviceAccountName, initContainers, containers } = chart.pod('cache');
    expect(chart.find('ServiceAccount', 'cache').metadata).toMatchObject({ name: serviceAccountName, annotations });
    expect(JSON.stringify([chart.distributionConfig(), initContainers, containers])).not.toMatch(/(access|secret)key/i);
  });

  test('in a region that Distribution does not know gets its endpoint', async () => {
    const s3 = { bucket: 'b', region: 'mx-central-1' };
    expect((await render({ registry: { persistence: { s3 } } })).distributionConfig().storage.s3).toEqual({
      ...s3,
      regionendpoint: 'https://s3.mx-central-1.amazonaws.com',
    });
  });

  test.each([
    [
      { gcs: { bucket: 'b' } },
      { HTTPS_PROXY: 'http://proxy.test', NO_PROXY: 'corp.test,169.254.0.0/16,169.254.169.254' },
    ],
    [{ s3: { bucket: 'b', regionendpoint: 'http://minio.storage.svc:9000' } }, {}],
  ])("on %j is reached with the controllers' HTTP proxy as %j", async (persistence, expected) => {
    const env = [
      { name: 'HTTPS_PROXY', value: 'http://proxy.test' },
      { name: 'NO_PROXY', value: 'corp.test' },
      { name: 'OTHER', value: 'x' },
    ];
    const chart = await render({ controllers: { env }, registry: { persistence } });
    expect(envOf(chart.pod('cache').initContainers[0])).toEqual({ OTEL_TRACES_EXPORTER: 'none', ...expected });
    const ofCache = envOf(chart.pod('cache').containers[0]);
    const forBucket = (name: string) => (ofCache[`LARDER_BUCKET_${name}`] ?? ofCache[name]) || undefined;
    expect({ HTTPS_PROXY: forBucket('HTTPS_PROXY'), NO_PROXY: forBucket('NO_PROXY') }).toEqual(expected);
    expect(ofCache.HTTPS_PROXY).toBe('http://proxy.test');
  });

  test('keeps inline keys out of the ConfigMap', async () => {
    const chart = await render(variants['s3 with inline keys']);
    expect(chart.distributionConfig().storage.s3).toEqual({ bucket: 'b', region: 'eu-west-1' });
    expect(chart.find('Secret', 'storage').data).toEqual({ accessKey: btoa('id'), secretKey: btoa('pw') });
    expect(chart.pod('cache').initContainers[0].image).toBe('registry:3.1');
  });

  test.each([
    [{ azure: { container: 'c' }, azureExistingSecret: 's' }, { azure: { credentials: { type: 'shared_key' } } }],
    [{ azure: { container: 'c', accountName: 'a' } }, { azure: { credentials: { type: 'default_credentials' } } }],
    [{ gcs: { bucket: 'b' }, gcsExistingSecret: 's' }, { gcs: { keyfile: '/run/larder/gcs/credentials.json' } }],
  ])('logs in as %j asks', async (persistence, storage) => {
    expect((await render({ registry: { persistence } })).distributionConfig().storage).toMatchObject(storage);
  });
});

describe('on its nodes', () => {
  test.each([
    [{}, '1024Mi', '16%'],
    [{ registry: { persistence: { size: '2Gi' } }, cache: { diskReserve: 0 } }, '1024Mi', '0'],
    [{ cache: { maxSize: '500Mi', diskReserve: '5Gi' } }, '1024Mi', '5Gi'],
    [{ registry: { persistence: { enabled: true } } }, '1024Mi', '15%'],
    [{ cache: { resources: { requests: { 'ephemeral-storage': 0 } } } }, 0, '16%'],
    [{ cache: { resources: { limits: { 'ephemeral-storage': '3Gi' } } } }, undefined, '16%'],
  ])('the cache with %j requests %s of the disk, and leaves %s free', async (values, request, reserve) => {
    const [{ resources, args }] = (await render(values)).pod('cache').containers;
    expect(resources.requests['ephemeral-storage']).toBe(request);
    expect(args).toContain(`--disk-reserve=${reserve}`);
  });

  test("the proxy preempts nothing, and each term of the user's affinity leaves out virtual nodes", async () => {
    const nodeSelectorTerms = ['a', 'b'].map((key) => ({ matchExpressions: [{ key, operator: 'Exists' }] }));
    const affinity = { nodeAffinity: { requiredDuringSchedulingIgnoredDuringExecution: { nodeSelectorTerms } } };
    const chart = await render({ proxy: { affinity } });
    const pod = chart.pod('proxy');
    expect(chart.find('PriorityClass', 'proxy')).toMatchObject({
      metadata: { name: pod.priorityClassName },
      preemptionPolicy: 'Never',
    });
    const terms = pod.affinity.nodeAffinity.requiredDuringSchedulingIgnoredDuringExecution.nodeSelectorTerms;
    expect(terms.map(({ matchExpressions }) => matchExpressions.map(({ key }) => key))).toEqual(
      ['a', 'b'].map((key) => [key, 'eks.amazonaws.com/compute-type', 'type']),
    );
  });

  test('a system priority class comes with the quota that GKE asks for', async () => {
    const chart = await render(variants.bootstrap);
    expect(chart.find('PriorityClass', 'proxy')).toBeUndefined();
    const [{ values }] = chart.find('ResourceQuota', 'critical-pods').spec.scopeSelector.matchExpressions;
    expect(values).toEqual([chart.pod('proxy').priorityClassName]);
  });

  test.each([
    [{}, undefined],
    [{ image: { repository: 'tools.test/larder', tag: '2' } }, 'tools.test/larder:2'],
    [{ image: { repository: 'tools.test/larder', pullPolicy: 'Never' } }, undefined],
    [{ image: { repository: 'tools.test/larder' }, bootstrap: { enabled: false } }, undefined],
    // As after `helm upgrade --reuse-values` from a release that had no such value.
    [{ image: { repository: 'tools.test/larder' }, bootstrap: null }, undefined],
  ])('with %j, the bootstrap port serves %s', async (values, image) => {
    const chart = await render(values);
    expect(chart.find('Service', 'bootstrap')?.metadata.annotations['larder.dev/proxy-image']).toBe(image);
    const flags = chart.pod('cache').containers[0].args.filter((arg) => arg.startsWith('--bootstrap'));
    expect(flags).toEqual(image ? ['--bootstrap-port=7444', `--bootstrap-proxy-image=${image}`] : []);
  });
});

test('credentials stay away from the proxy and the webhook, and a host gets one entry, before any pattern', async () => {
  const chart = await render(variants.logins);
  expect(chart.config().upstreams).toMatchObject({
    logins: [{ file: '/run/larder/logins/paid.json', namespaceSelector: {} }, { cloud: 'aws' }],
    registries: [
      {
        host: 'upstream.test',
        insecure: true,
        requestsPerSecond: 5,
        mirrors: [{ loginFile: '/run/larder/logins/mirror.json' }],
      },
      { host: '*' },
    ],
  });
  expect(
    COMPONENTS.filter((component) => chart.pod(component).volumes.some(({ name }) => /^(logins|files)$/.test(name))),
  ).toEqual(['operator', 'cache']);
});

test('a key of `mirrors` can be a path, which leaves the settings of its host alone', async () => {
  const legacy = [{ host: 'docker.io', pathPrefix: 'bitnamilegacy' }];
  const chart = await render({ mirrors: { 'docker.io/bitnami/*': legacy, 'https://quay.io/': legacy } });
  expect(chart.config().upstreams).toMatchObject({
    registries: [{ host: 'quay.io', mirrors: legacy }],
    mirroredPaths: [{ path: 'docker.io/bitnami', mirrors: legacy }],
  });
  for (const key of ['bitnami/redis', 'docker.io/bitnami/redis:7'])
    await expect(render({ mirrors: { [key]: legacy } })).rejects.toThrow(`the key ${key} of mirrors must be a host`);
});

test('`config` wins over other values, and restarts only the pods that need it', async () => {
  const before = await render();
  const after = await render({
    cachedImagesExpiryDelay: 1,
    config: { operator: { expiryDelay: '5s' }, cache: { freshFor: '1s' } },
  });
  expect(after.config()).toMatchObject({
    operator: { expiryDelay: '5s', maxConcurrentFills: 3 },
    cache: { freshFor: '1s' },
  });
  const changed = (chart) =>
    chart.objects.filter((object, at) => JSON.stringify(object) !== JSON.stringify(before.objects[at]));
  expect(changed(after).map(({ kind }) => kind)).toEqual(['ConfigMap']);
  const mirrored = await render({ config: { proxy: { mirrorRegistries: ['a.test'] } } });
  expect(changed(mirrored).map(({ kind }) => kind)).toEqual(['ConfigMap', 'DaemonSet']);
});

test.each([{}, { enabled: true }])('a login, a CA or a size needs no new pod of the cache with %j', async (store) => {
  const before = await render({ registry: { persistence: store } });
  const after = await render({
    logins: [{ name: 'hub', match: 'a.test', secretName: 'hub' }],
    mirrors: { 'a.test': [{ host: 'b.test', secretName: 'mirror' }] },
    rootCertificateAuthorities: { secretName: 'company', keys: ['ca.crt'] },
    cache: { maxSize: '50Gi' },
    registry: { persistence: { ...store, size: '60Gi' } },
  });
  const kind = store.enabled ? 'StatefulSet' : 'Deployment';
  expect(after.find(kind, 'cache')).toEqual(before.find(kind, 'cache'));
  const service = after.objects.find((it) => it.kind === 'Service' && it.metadata.name === 'larder-cache');
  expect(JSON.parse(service.metadata.annotations['larder.dev/files'])).toEqual({
    'ca.crt': { secret: 'company', key: 'ca.crt' },
    'hub.json': { secret: 'hub', key: '.dockerconfigjson' },
    'mirror.json': { secret: 'mirror', key: '.dockerconfigjson' },
  });
});

test.each([
  [{}, 2, 1],
  [{ replicas: 1 }, 1, 0],
  [{ persistence: { s3: { bucket: 'b', region: 'eu-west-1' } } }, 1, 1],
])(
  'with %j there are %i pods of the cache, of which a rollout may stop %i early',
  async (registry, replicas, early) => {
    const chart = await render({ registry });
    expect(chart.find('Deployment', 'cache').spec).toMatchObject({
      replicas,
      strategy: { rollingUpdate: { maxSurge: 1, maxUnavailable: early } },
    });
    expect(chart.find('PodDisruptionBudget', 'cache')?.spec.minAvailable).toBe(replicas > 1 ? 1 : undefined);
  },
);

test('a webhook alone has no proxy, cache or CRD', async () => {
  const chart = await render(variants['webhook alone']);
  expect(COMPONENTS.filter((component) => chart.pod(component))).toEqual(['operator', 'webhook']);
  expect(chart.find('CustomResourceDefinition', 'crds')).toBeUndefined();
  expect(chart.config().rewrite.mapping).toEqual([{ pattern: 'docker.io/(.*)', replacement: 'mirror.test/$1' }]);
});

test.each([
  [{ registry: { replicas: 2, persistence: { enabled: true } } }, 'replicas cannot share this volume'],
  [{ registry: { persistence: { enabled: true, s3: { bucket: 'b' } } } }, 'more than one store (volume, s3)'],
  [{ registry: { persistence: { s3: { region: 'r' } } } }, 'registry.persistence.s3.bucket is missing'],
  [{ registry: { persistence: { s3: { bucket: 'b' } } } }, 's3 needs region'],
  [{ registry: { persistence: { s3: { bucket: 'b', region: 'auto' } } } }, 's3.region is auto'],
  [
    { registry: { persistence: { s3: { bucket: 'b', region: 'eu-west-1', chunkSize: '5Mi' } } } },
    's3.chunksize is 5Mi',
  ],
  [{ registry: { persistence: { gcs: { bucket: 'b', chunksize: 1000 } } } }, 'a multiple of 262144'],
  [{ registry: { persistence: { azure: { container: 'c' } } } }, 'needs accountname'],
  [{ registry: { persistence: { azure: { container: 'c', accountkey: 'pass word' } } } }, 'must be in base64'],
  [{ registry: { persistence: { azure: { container: 'c', retry_delay: 100 } } } }, 'a duration such as 100ms'],
  [{ registry: { persistence: { azure: { container: 'c', credentials: { type: 'default' } } } } }, 'type must be'],
  [{ registry: { persistence: { gcs: { bucket: 'b', credentials: '{}' } } } }, 'gcs.credentials must be a map'],
  [{ registry: { persistence: { size: 'plenty' } } }, '/registry/persistence/size'],
  [{ registry: { persistence: null } }, "missing property 'persistence'"],
  [{ rootCertificateAuthorities: { secretName: 's' } }, 'rootCertificateAuthorities.keys'],
  [{ logins: [{ name: 'hub', match: 'a.test' }] }, 'the credential hub needs either secretName or cloud'],
  [{ serviceAccount: { create: false } }, 'needs a name'],
  [{ proxy: { metricsPort: 7439 } }, 'must differ'],
  [{ config: { proxy: { port: 1 } } }, 'set the value proxy.hostPort instead'],
  [{ config: { cache: { freshfor: '1s' } } }, 'freshfor'],
])('%j fails to render, with the cause', async (values, cause) => {
  await expect(render(values)).rejects.toThrow(cause);
});

test('no component is process 1, which would ignore a SIGTERM during its start', async () => {
  const { pod } = await render();
  for (const component of ['operator', 'webhook', 'proxy', 'cache'])
    expect(pod(component).shareProcessNamespace, component).toBe(true);
});

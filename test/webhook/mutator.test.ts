import * as fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { exemptionKey } from '../../lib/admission/exemptions.ts';
import { skip } from '../../lib/admission/skip.ts';
import { parseReference } from '../../lib/oci/reference.ts';
import { podImages } from '../../lib/rewrite/pod.ts';
import { admission } from './admission.ts';
import { podOf } from './reviews.ts';

const DIGEST = `sha256:${'a'.repeat(64)}`;
const CACHED = 'localhost:7439/docker.io/library/nginx:1';
const ECR = '123456789012.dkr.ecr.eu-west-1.amazonaws.com/app:1';
const LATER = '2999-01-01T00:00:00Z';
const failing = (status) => ({ probe: async () => ({ served: false, status }) });
const labelled = (labels) => ({ metadata: { labels } });
const annotated = (name, value) => ({ metadata: { annotations: { [name]: value } } });
const withSecrets = (...names) => ({ spec: { imagePullSecrets: names.map((name) => ({ name })) } });
const update = (oldObject, more = {}) => ({ operation: 'UPDATE', oldObject, ...more });

function withImage(pod, image) {
  const copy = structuredClone(pod);
  copy.spec.containers[0].image = image;
  return copy;
}

describe('a new pod', () => {
  test.each([
    ['nginx', 'docker.io/library/nginx'],
    ['team/app:latest', 'docker.io/team/app:latest'],
    [`quay.io/a/b@${DIGEST}`, `quay.io/a/b@${DIGEST}`],
    [`quay.io/a/b:1@${DIGEST}`, `quay.io/a/b:1@${DIGEST}`],
    ['registry:5000/app:1', 'registry_5000/app:1'],
  ])('pulls %s through the proxy', async (image, path) => {
    const result = await admission().admit(podOf(image));
    expect([result.image, result.originals]).toEqual([`localhost:7439/${path}`, { app: image }]);
  });

  test('has every kind of image rewritten, and nothing else touched', async () => {
    const long = 'x'.repeat(63);
    const spec = {
      initContainers: [{ name: long, image: 'a:1', restartPolicy: 'Always', futureField: { big: 1 } }],
      volumes: [{ name: 'tmp' }, { name: 'app', image: { reference: 'b:1' } }],
    };
    const { patch, originals } = await admission().admit(podOf('c:1', { spec }));
    expect(patch.map(({ path }) => path)).toEqual([
      '/spec/initContainers/0/image',
      '/spec/containers/0/image',
      '/spec/volumes/1/image/reference',
      '/metadata/annotations',
    ]);
    expect(originals).toEqual({ [long]: 'a:1', app: 'c:1', 'volume/app': 'b:1' });
  });

  test.each([
    ['OptedOut', { pod: labelled({ 'larder.dev/caching': 'ignore' }) }],
    ['OptedOut', { pod: labelled({ 'kube-image-keeper.enix.io/image-caching-policy': 'ignore' }) }],
    ['OptedOut', { facts: { namespaceLabels: async () => ({ 'larder.dev/caching': 'ignore' }) } }],
    ['OptedOut', { pod: annotated('larder.dev/ignore-containers', 'other, app') }],
    ['IgnoredNamespace', { request: { namespace: 'kube-system' } }],
    ['IgnoredNamespace', { request: { namespace: 'larder-system' } }],
    ['IgnoredNamespace', { webhook: { ignoredNamespaces: ['shop'] } }],
    ['NotSelected', { webhook: { objectSelector: { matchExpressions: [{ key: 'a', operator: 'Exists' }] } } }],
    ['IgnoredImage', { webhook: { ignoredImages: ['^nginx'] } }],
    ['IgnoredImage', { webhook: { ignoredImages: ['^docker\\.io/'] } }],
    ['IgnoredImage', { webhook: { acceptedImages: ['^quay'] } }],
    ['PullPolicy', { pod: { container: { imagePullPolicy: 'Never' } } }],
    ['PullPolicy', { webhook: { ignorePullPolicyAlways: true }, pod: { container: { imagePullPolicy: 'Always' } } }],
    ['PullPolicy', { webhook: { ignorePullPolicyAlways: true }, image: 'reg:5000/app' }],
    ['LocalRegistry', { image: 'localhost:5000/app' }],
    ['LocalRegistry', { image: '127.0.0.1:5000/app' }],
    ['InvalidReference', { image: 'Not An Image' }],
    ['InvalidReference', { image: `quay.io/${'a'.repeat(240)}` }],
    ['RegistryDenied', { config: { upstreams: { deny: ['docker.io'] } } }],
    ['RegistryDenied', { config: { upstreams: { deny: ['nginx:1'] } } }],
    ['RegistryDenied', { config: { upstreams: { allow: ['quay.io'] } } }],
    ['SystemPod', { pod: { spec: { priorityClassName: 'system-node-critical' } } }],
    ['SystemPod', { pod: { spec: { hostNetwork: true }, metadata: { ownerReferences: [{ kind: 'DaemonSet' }] } } }],
    ['RecreateLoop', { pod: labelled({ 'cnpg.io/podRole': 'instance' }) }],
    ['Windows', { pod: { spec: { os: { name: 'windows' } } } }],
    ['Windows', { pod: { spec: { nodeSelector: { 'kubernetes.io/os': 'windows' } } } }],
    ['RecreateLoop', { pod: labelled({ application: 'spilo' }) }],
    ['RecreateLoop', { pod: labelled({ 'kubevirt.io': 'virt-launcher' }) }],
    ['Placeholder', { image: 'auto', config: { rewrite: { registry: 'mirror.test' } } }],
    ['Preloaded', { facts: { preloadedOn: () => 'node1' } }],
    ['NodeIdentity', { image: ECR, facts: failing(401), pod: withSecrets('unrelated') }],
    ['CacheCannotServe', { facts: failing(404) }],
    ['CacheCannotServe', { facts: failing(502) }],
    ['CacheUnreachable', { facts: failing(undefined) }],
    ['AdmissionPolicy', { facts: { dryRun: async () => skip('AdmissionPolicy', 'no') }, pod: withSecrets('a') }],
    ['NoHealthyProxy', { facts: { proxyFault: () => skip('NoHealthyProxy', 'no') }, pod: { spec: { nodeName: 'a' } } }],
    ['Restored', { facts: { exempt: { [exemptionKey.repository(parseReference('nginx:2'))]: LATER } } }],
    ['PullSecret', { facts: { credentials: () => Promise.reject(new Error('down')) }, pod: withSecrets('a') }],
    ['PullSecret', { config: { operator: { secretAccess: false } }, pod: withSecrets('login') }],
    ['PullSecret', { facts: { derive: () => Promise.reject(new Error('quota')) }, pod: withSecrets('login') }],
    ['NoHealthyProxy', { facts: { hasReadyProxy: false } }],
    ['NamespaceUnknown', { facts: { namespaceLabels: () => Promise.reject(new Error('down')) } }],
    ['Restored', { pod: annotated('larder.dev/restored', '["app"]') }],
    ['Restored', { facts: { exempt: { o: LATER } }, pod: { metadata: { ownerReferences: [{ uid: 'o' }] } } }],
  ])(
    'keeps its image and says %s (%#)',
    async (reason, { image = 'nginx:1', pod, webhook, config, facts, request }) => {
      const given = podOf(image, pod);
      const result = await admission({ webhook, ...config }, facts).admit(given, request);
      expect(result.pod.spec).toEqual(given.spec);
      expect(result.skipped).toEqual({ app: expect.stringMatching(new RegExp(`^${reason}: \\S+`)) });
    },
  );

  test('has only those images rewritten that the cache can serve', async () => {
    const probe = async ({ registry }) => ({ served: registry === 'docker.io', status: 401 });
    const given = podOf('nginx:1', { spec: { initContainers: [{ name: 'init', image: ECR }] } });
    const { pod, image, skipped } = await admission({}, { probe }).admit(given);
    expect([image, pod.spec.initContainers[0].image, Object.keys(skipped)]).toEqual([CACHED, ECR, ['init']]);
  });

  test("starts its image's fill, but not in a dry run or when a policy refuses the pod", async () => {
    let fills = 0;
    const probe = async () => ({ served: true, startFill: () => fills++ });
    await admission({}, { probe }).admit(podOf('nginx:1'), { dryRun: true });
    await admission({}, { probe, dryRun: async () => skip('AdmissionPolicy', 'no') }).admit(podOf('nginx:1'));
    expect(fills).toBe(0);
    await admission({}, { probe }).admit(podOf('nginx:1'));
    expect(fills).toBe(1);
  });

  test('is rewritten with pull policy Always, even if a node has the name preloaded', async () => {
    const given = podOf('nginx:1', { container: { imagePullPolicy: 'Always' } });
    expect((await admission({}, { preloadedOn: () => 'node1' }).admit(given)).image).toBe(CACHED);
  });

  test('is tried in a dry run as the rules leave it, and exactly as it is then admitted', async () => {
    const tried = [];
    const dryRun = async (original, rewritten) => void tried.push(original, rewritten);
    const { admit } = admission({ rewrite: { registry: 'mirror.test' } }, { dryRun });
    const { pod } = await admit(podOf('a.io/b:1', { metadata: { namespace: 'shop' }, ...withSecrets('a') }));
    expect(tried).toEqual([
      expect.objectContaining({ spec: podOf('mirror.test/a.io/b:1', withSecrets('a')).spec }),
      pod,
    ]);
  });

  test('may overrule the skips that are made by default', async () => {
    const spec = { priorityClassName: 'system-cluster-critical' };
    const insisting = podOf('nginx:1', { spec, ...labelled({ 'larder.dev/caching': 'always' }) });
    expect((await admission().admit(insisting)).image).toBe(CACHED);
    const recreated = podOf('nginx:1', labelled({ 'cnpg.io/podRole': 'instance', 'larder.dev/caching': 'always' }));
    expect((await admission().admit(recreated)).image).toBe(CACHED);
    const { admit } = admission({ webhook: { cacheSystemPods: true } });
    expect((await admit(podOf('nginx:1', { spec }))).image).toBe(CACHED);
  });

  test('gets no annotation that it has no room for', async () => {
    const { patch } = await admission().admit(podOf('nginx:1', annotated('a', 'x'.repeat(256 * 1024 - 1))));
    expect(patch).toEqual([{ op: 'replace', path: '/spec/containers/0/image', value: CACHED }]);
  });

  test('is not touched at all if it is a mirror pod', async () => {
    const pod = podOf('nginx:1', annotated('kubernetes.io/config.mirror', 'hash'));
    expect((await admission({ rewrite: { registry: 'mirror.test' } }).admit(pod)).patch).toEqual([]);
  });

  test.each(['{"app":"evil.io/x:1"}', '{"app":7,"gone":"a:1"}', '[', 'null'])('is not misled by %s', async (claim) => {
    const { admit } = admission();
    const fresh = await admit(podOf('nginx:1', annotated('larder.dev/original-images', claim)));
    expect([fresh.image, fresh.originals]).toEqual([CACHED, { app: 'nginx:1' }]);
    const copied = await admit(podOf(CACHED, annotated('larder.dev/original-images', claim)));
    expect([copied.image, copied.originals]).toEqual([CACHED, {}]);
  });

  test('has a sidecar rewritten that a later webhook injects', async () => {
    const { admit } = admission();
    const { pod } = await admit(podOf('nginx:1'));
    pod.spec.containers.push({ name: 'mesh', image: 'mesh.io/proxy:2' });
    const again = await admit(pod);
    expect(again.pod.spec.containers.map(({ image }) => image)).toEqual([CACHED, 'localhost:7439/mesh.io/proxy:2']);
    expect(again.originals).toEqual({ app: 'nginx:1', mesh: 'mesh.io/proxy:2' });
  });

  test('gets its own spelling back if it is a copy of a rewritten pod, and no proxy is ready', async () => {
    const { pod } = await admission().admit(podOf('nginx:1'));
    const copy = await admission({}, { hasReadyProxy: false }).admit(pod);
    expect([copy.image, copy.originals]).toEqual(['nginx:1', {}]);
  });
});

describe('pull secrets', () => {
  test('are derived for the registries in use, and added after the own', async () => {
    const { admit, derived } = admission();
    expect((await admit(podOf(ECR, withSecrets('a', 'b')))).secrets).toEqual(['a', 'b', 'larder-a', 'larder-b']);
    expect(derived).toEqual(['a', 'b'].map((name) => ['shop', name, [ECR.split('/')[0]]]));
  });

  test.each([
    ['the cache does not answer', failing(undefined)],
    ['no proxy is ready', { hasReadyProxy: false }],
  ])('are added when %s, so that the pod can be rescued later', async (_, facts) => {
    const { image, secrets } = await admission({}, facts).admit(podOf(ECR, withSecrets('a')));
    expect([image, secrets]).toEqual([ECR, ['a', 'larder-a']]);
  });

  test('are not written on a dry run, which shows the same pod', async () => {
    const { admit, derived } = admission();
    const pod = podOf('nginx:1', withSecrets('a'));
    const dry = await admit(pod, { dryRun: true });
    expect(derived).toEqual([]);
    expect(dry.pod).toEqual((await admit(pod)).pod);
  });

  test('include the shared credentials where both image and namespace match', async () => {
    const logins = [
      { name: 'ecr', match: '*.amazonaws.com', cloud: 'aws', namespaceSelector: { matchLabels: { team: 'a' } } },
      { name: 'hub', match: 'docker.io', file: 'hub.json' },
    ];
    const inTeam = (team) => admission({ upstreams: { logins } }, { namespaceLabels: async () => ({ team }) });
    expect((await inTeam('a').admit(podOf(ECR))).secrets).toEqual(['larder-shared-logins']);
    expect((await inTeam('a').admit(podOf('nginx:1'))).secrets).toBeUndefined();
    expect((await inTeam('b').admit(podOf(ECR))).secrets).toBeUndefined();
  });
});

describe('an update', () => {
  test('leaves images that it did not change', async () => {
    const old = podOf('nginx:1');
    expect((await admission().admit(podOf('nginx:1', labelled({ a: 'b' })), update(old))).patch).toEqual([]);
  });

  test('has only its own change rewritten', async () => {
    const old = podOf('nginx:0', { spec: { initContainers: [{ name: 'init', image: 'busybox' }] } });
    const result = await admission().admit(withImage(old, 'nginx:1'), update(old));
    expect([result.image, result.pod.spec.initContainers[0].image]).toEqual([CACHED, 'busybox']);
  });

  test.each([
    ['all is well', {}],
    ['the cache is down', failing(undefined)],
    ['no proxy is ready', { hasReadyProxy: false }],
  ])('that applies the first manifest again restarts nothing when %s', async (_, facts) => {
    const { pod } = await admission().admit(podOf('nginx:1'));
    const { admit } = admission({}, facts);
    expect((await admit(withImage(pod, 'nginx:1'), update(pod))).pod).toEqual(pod);
  });

  test('stays upstream when the pod can no longer be given its credentials', async () => {
    const old = podOf('nginx:0', withSecrets('a'));
    const result = await admission().admit(withImage(old, 'nginx:1'), update(old));
    expect([result.image, result.secrets, result.skipped.app]).toEqual([
      'nginx:1',
      ['a'],
      expect.stringMatching('^PullSecret'),
    ]);
  });

  test('does not rewrite a container that was restored', async () => {
    const restored = podOf('nginx:1', annotated('larder.dev/restored', '["app"]'));
    expect((await admission().admit(withImage(restored, 'nginx:2'), update(restored))).image).toBe('nginx:2');
  });

  test('that adds ephemeral containers has those rewritten, or a warning', async () => {
    const first = { name: 'first', image: 'old:1' };
    const old = podOf('nginx:1', { spec: { ephemeralContainers: [first] } });
    const ephemeralContainers = [first, { name: 'debug', image: 'a.io/b:1' }, { name: 'own', image: 'localhost/c' }];
    const request = update(old, { subResource: 'ephemeralcontainers' });
    const { patch, warnings } = await admission().admit(podOf('nginx:1', { spec: { ephemeralContainers } }), request);
    expect(patch).toEqual([
      { op: 'replace', path: '/spec/ephemeralContainers/1/image', value: 'localhost:7439/a.io/b:1' },
    ]);
    expect(warnings).toEqual([expect.stringContaining('own is not cached: LocalRegistry')]);
  });
});

describe('rules', () => {
  const rewrite = { registry: 'mirror.test', labelsAddedIfModified: { moved: 'yes' } };

  test('run before caching', async () => {
    const { image, originals, pod } = await admission({ rewrite }).admit(podOf('quay.io/a:1'));
    expect(image).toBe('localhost:7439/mirror.test/quay.io/a:1');
    expect([originals, pod.metadata.labels]).toEqual([{ app: 'quay.io/a:1' }, { moved: 'yes' }]);
  });

  test('hold for a pod that opts out of caching, but not in an ignored namespace', async () => {
    const pod = podOf('quay.io/a:1', labelled({ 'larder.dev/caching': 'ignore' }));
    expect((await admission({ rewrite }).admit(pod)).image).toBe('mirror.test/quay.io/a:1');
    expect((await admission({ rewrite, webhook: { ignoredNamespaces: ['shop'] } }).admit(pod)).image).toBe(
      'quay.io/a:1',
    );
  });

  test('mark no pod that they did not change', async () => {
    const { admit } = admission({ rewrite, webhook: { caching: false } });
    expect((await admit(podOf('mirror.test/a:1'))).patch).toEqual([]);
  });

  test('that fail on an image leave it, with a warning', async () => {
    const { admit } = admission({ rewrite: { mapping: [{ pattern: '(.*)', replacement: 'm.io/$2' }] } });
    const { image, warnings } = await admit(podOf('nginx:1'));
    expect([image, warnings]).toEqual([CACHED, [expect.stringContaining('mapping rule 1 fails on nginx:1')]]);
  });

  test('cannot add a label that would get the pod refused', () => {
    expect(() => admission({ rewrite: { labelsAddedIfModified: { a: 'two words' } } })).toThrow('value of a label');
    expect(() => admission({ rewrite: { annotationsAddedIfModified: { 'a/b/c': '' } } })).toThrow('name of a label');
  });
});

test('admitting a pod twice equals admitting it once', async () => {
  const image = fc.constantFrom('nginx', 'a.io/b:1', `r:5000/c:1@${DIGEST}`, 'localhost:5000/d', CACHED, ECR, 'Bad!');
  const containers = (prefix) =>
    fc
      .array(fc.record({ image, imagePullPolicy: fc.constantFrom('Always', 'IfNotPresent', 'Never') }), {
        minLength: 1,
        maxLength: 3,
      })
      .map((list) => list.map((container, index) => ({ name: prefix + index, ...container })));
  const annotations = fc.dictionary(
    fc.constantFrom(
      'larder.dev/original-images',
      'larder.dev/skipped',
      'larder.dev/restored',
      'larder.dev/ignore-containers',
    ),
    fc.constantFrom('c0', '["c0"]', '{"c0":"nginx:1"}', '{"i0":"a.io/b:1","zz":"x"}', '{'),
  );
  const pod = fc.record({
    metadata: fc.record({ annotations, labels: fc.constant({ a: 'b' }) }, { requiredKeys: [] }),
    spec: fc.record(
      {
        containers: containers('c'),
        initContainers: containers('i'),
        volumes: image.map((reference) => [{ name: 'c0', image: { reference } }]),
        imagePullSecrets: fc.subarray([{ name: 'a' }, { name: 'larder-a' }, { name: 'larder-b' }]),
      },
      { requiredKeys: ['containers'] },
    ),
  });
  const settings = fc.record({
    webhook: fc.record({ caching: fc.boolean(), ignoredImages: fc.subarray(['^nginx', 'a\\.io']) }),
    operator: fc.record({ secretAccess: fc.boolean() }),
    upstreams: fc.record({ logins: fc.subarray([{ name: 'all', match: '*', namespaceSelector: {} }]) }),
    rewrite: fc.record({
      registry: fc.constantFrom('', 'mirror.test'),
      mapping: fc.subarray([
        { pattern: 'a.io/(.*)', replacement: 'a.io/x/$1' },
        { pattern: '(.*)', replacement: 'm.io/$1' },
      ]),
      labelsAddedIfModified: fc.constant({ moved: 'yes' }),
    }),
  });
  const facts = fc.constantFrom({}, {}, { hasReadyProxy: false }, failing(401), failing(undefined), {
    dryRun: async () => skip('AdmissionPolicy', 'no'),
  });
  await fc.assert(
    fc.property(pod, settings, facts, fc.boolean(), async (given, config, cluster, updating) => {
      const { admit } = admission(config, cluster);
      const request = updating ? update(withImage(given, 'before:0')) : {};
      const once = await admit(given, request);
      expect((await admit(once.pod, request)).patch).toEqual([]);
      const allowed = updating ? /^\/spec\/containers\/0\/image$/ : /^\/spec\/imagePullSecrets/;
      const pointers = updating ? [] : podImages(given).map(({ pointer }) => pointer);
      const others = once.patch.filter(({ path }) => !allowed.test(path) && !pointers.includes(path));
      for (const { path } of others)
        expect(path).toMatch(/^\/metadata\/(labels|annotations)(\/(larder\.dev~1|moved)|$)/);
    }),
    { numRuns: 400 },
  );
});

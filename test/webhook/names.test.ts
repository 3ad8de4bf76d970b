/** Which of its two names an image gets, when the pod or its node already has the cache's. */
import { describe, expect, test } from 'vitest';
import { exemptionKey } from '../../lib/admission/exemptions.ts';
import { NodeCopies, sightingOfNode, sightingOfPod } from '../../lib/admission/node-copies.ts';
import { skip } from '../../lib/admission/skip.ts';
import { parseReference } from '../../lib/oci/reference.ts';
import { admission } from './admission.ts';
import { podOf } from './reviews.ts';

const OWN = 'docker.io/library/nginx:1';
const CACHED = `localhost:7439/${OWN}`;

describe('a pod that names the proxy', () => {
  const mapping = [{ pattern: '.*nginx:1', replacement: 'safe.io/nginx:1' }];

  test.each([CACHED, `127.0.0.1:7439/${OWN}`, `LocalHost:07439/${OWN}`, `localhost:7439/localhost_7439/${OWN}`])(
    'as %s meets the rules, and the policies for its upstream name',
    async (name) => {
      expect((await admission({ rewrite: { mapping } }).admit(podOf(name))).image).toBe(
        'localhost:7439/safe.io/nginx:1',
      );
      const dryRun = async ({ spec }) => (spec.containers[0].image === OWN ? skip('DryRunFailed', 'no') : undefined);
      for (const settings of [{}, { webhook: { ignoredNamespaces: ['shop'] } }]) {
        expect((await admission(settings, { dryRun }).admit(podOf(name))).image).toBe(OWN);
      }
      expect((await admission({ proxy: { mode: 'mirror' } }).admit(podOf(name))).image).toBe(OWN);
    },
  );

  test.each([
    ['all is well', {}, {}],
    ['its operator would replace it', { labels: { 'cnpg.io/podRole': 'instance' } }, {}],
    ['no proxy is ready', {}, { hasReadyProxy: false }],
  ])('is otherwise left as it is, when %s', async (_, metadata, facts) => {
    expect((await admission({}, facts).admit(podOf('localhost:7439/nginx:1', { metadata }))).patch).toEqual([]);
  });

  test('has its upstream name between the call for the rules and the call for caching', async () => {
    const [rules, caching] = [admission({ proxy: { mode: 'mirror' } }), admission()];
    const optedOut = { metadata: { labels: { 'larder.dev/caching': 'ignore' }, annotations: {} } };
    for (const more of [{}, { operation: 'UPDATE', oldObject: podOf(OWN, optedOut) }]) {
      const between = await rules.admit(podOf(CACHED, optedOut), more);
      expect([between.image, (await caching.admit(between.pod, more)).pod]).toEqual([OWN, podOf(CACHED, optedOut)]);
      // If the second call is lost, a later update must not restart the container.
      const later = { operation: 'UPDATE', oldObject: between.pod };
      expect((await caching.admit(between.pod, later)).patch).toEqual([]);
    }
  });

  test('is left alone by a webhook that has no proxy', async () => {
    expect((await admission({ webhook: { caching: false } }).admit(podOf(CACHED))).patch).toEqual([]);
  });
});

describe('after a change of port', () => {
  const proxy = { port: 7500, formerPorts: [7439] };

  test('a restored pod gets the new port, and applying a running pod again does not restart it', async () => {
    const { pod } = await admission().admit(podOf('nginx:1'));
    const { admit } = admission({ proxy });
    expect((await admit(pod)).image).toBe(`localhost:7500/${OWN}`);
    const applied = podOf('nginx:1', { metadata: pod.metadata });
    expect((await admit(applied, { operation: 'UPDATE', oldObject: pod })).pod).toEqual(pod);
  });

  test('the former port still meets the policies', async () => {
    const dryRun = async () => skip('DryRunFailed', 'no');
    expect((await admission({ proxy }, { dryRun }).admit(podOf(CACHED))).image).toBe(OWN);
  });
});

describe('a tag that has moved', () => {
  const [older, newer] = ['a', 'b'].map((letter) => `sha256:${letter.repeat(64)}`);
  const ran = (image, digest, node = 'a') => ({
    node,
    names: [image, image.replace(/:1$/, `@${digest}`)],
    secrets: '',
  });
  const probe = async () => ({ served: true, digest: newer });

  test.each([
    ['has the older image under its own name', [ran(OWN, older)], {}, 'nginx:1'],
    ['has the newer one', [ran(OWN, newer)], {}, CACHED],
    ["has the cache's name too", [ran(OWN, older), ran(CACHED, newer)], {}, CACHED],
    ['has nothing, although another has', [ran(OWN, older, 'b')], {}, CACHED],
    ['always pulls', [ran(OWN, older)], { imagePullPolicy: 'Always' }, CACHED],
  ])('on a node that %s', async (_, sightings, container, expected) => {
    const pod = podOf('nginx:1', { container, spec: { nodeName: 'a', imagePullSecrets: [{ name: 'a' }] } });
    const { image, secrets } = await admission({}, { probe, sightings }).admit(pod);
    expect([image, secrets]).toEqual([expected, ['a', 'larder-a']]);
  });
});

describe('an image that the cache cannot serve', () => {
  const answers = (status) => ({ probe: async () => ({ served: false, status }) });
  const FAULTS = {
    away: answers(undefined),
    empty: answers(404),
    refusing: answers(401),
    avoided: { exempt: { [exemptionKey.repository(parseReference(OWN))]: '2999-01-01T00:00:00Z' } },
    'no proxy': { proxyFault: () => skip('NoHealthyProxy', 'no') },
  };
  const ran = (image, more = {}) => ({ node: 'a', names: [image], secrets: '', ...more });
  const longAgo = { endedAt: Date.now() - 3_600_000 };
  const strangers = { secrets: 'other/login' };

  test.each([
    ...Object.keys(FAULTS).flatMap((fault) => [
      [fault, "has the cache's name", [ran(CACHED)], CACHED],
      [fault, 'has both names', [ran(CACHED), ran(OWN)], CACHED],
      [fault, 'has only its own name', [ran(OWN), ran(CACHED, { node: 'b' })], 'nginx:1'],
      [fault, 'has nothing', [], 'nginx:1'],
    ]),
    ['away', 'lists the name', [ran(CACHED, { secrets: undefined })], CACHED],
    ['away', 'ran it long ago', [ran(CACHED, longAgo)], CACHED],
    ['no proxy', 'ran it long ago', [ran(CACHED, longAgo)], 'nginx:1'],
    ['no proxy', 'ran it long ago, and lists it', [ran(CACHED, longAgo), ran(CACHED, { secrets: undefined })], CACHED],
    ['refusing', 'ran it with other credentials', [ran(CACHED, strangers)], 'nginx:1'],
    ['away', 'ran it with other credentials, and has its own name', [ran(CACHED, strangers), ran(OWN)], 'nginx:1'],
  ])('(%s) on a node that %s', async (fault, _, sightings, expected) => {
    const { admit } = admission({}, { ...FAULTS[fault], sightings });
    const once = await admit(podOf('nginx:1', { spec: { nodeName: 'a' } }));
    expect([once.image, (await admit(once.pod)).patch]).toEqual([expected, []]);
  });

  test('keeps its own name with pull policy Always, for which no copy counts', async () => {
    const pod = podOf('nginx:1', { spec: { nodeName: 'a' }, container: { imagePullPolicy: 'Always' } });
    expect((await admission({}, { ...FAULTS.away, sightings: [ran(CACHED)] }).admit(pod)).image).toBe('nginx:1');
  });

  test("is left to the pod's binding, and the pod gets its credentials", async () => {
    const exempt = {};
    const { admit } = admission({}, { ...FAULTS.refusing, exempt, sightings: [ran(CACHED, { secrets: 'shop/a' })] });
    const { image, pod, secrets } = await admit(podOf('nginx:1', { spec: { imagePullSecrets: [{ name: 'a' }] } }));
    expect([image, secrets, Object.keys(exempt)]).toEqual([CACHED, ['a', 'larder-a'], ['bindings.shop']]);
    expect(pod.metadata.annotations['larder.dev/unserved']).toContain('NodeIdentity');
  });
});

test("a copy is known from a pod that has started, outlasts it, and goes with its node's listing", () => {
  const copies = new NodeCopies('localhost:7439');
  const holders = () => [
    ...copies.nodesWithCacheName({ pod: {}, reference: parseReference(OWN), reason: 'CacheUnreachable' }),
  ];
  const podWith = (imageID) => ({
    ...podOf(CACHED, { spec: { nodeName: 'a' } }),
    status: { phase: 'Running', containerStatuses: [{ name: 'app', imageID }] },
  });
  expect(sightingOfPod(podWith(''))).toBeUndefined();
  const sightings = [
    sightingOfPod(podWith(`sha256:${'a'.repeat(64)}`)),
    sightingOfNode({ metadata: { name: 'b' }, status: { images: [{ names: [CACHED] }] } }),
  ];
  for (const sighting of sightings) copies.update(sighting, undefined);
  expect(holders()).toEqual(['a', 'b']);
  for (const sighting of sightings) copies.update(undefined, sighting);
  expect(holders()).toEqual(['a']);
});

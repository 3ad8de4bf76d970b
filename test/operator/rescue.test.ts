import { expect, test } from 'vitest';
import { bindingConditions } from '../../operator/admission/binding-conditions.ts';
import { componentPodOf, RESTORE_AFTER_MS } from '../../operator/cluster/component-pods.ts';
import { chooseRemedy, proxyState } from '../../operator/rescue/remedy.ts';
import { rememberCauses, stuckImages } from '../../operator/rescue/stuck.ts';

const failing = (reason: string) => ({ failure: { reason, message: '' } });
const outage = {
  stored: true,
  served: true,
  upstream: failing('Unreachable'),
  proxy: 'ready',
  message: '',
  stuckForMs: 0,
};
const badGateway = 'unexpected status from HEAD request: 502 Bad Gateway';

test.each([
  ['upstream works', { upstream: {} }, 'restore'],
  ['the image is not stored', { stored: false }, 'restore'],
  ["the node's own identity may do", { upstream: failing('LoginRefused') }, 'restore'],
  ['the node has no proxy', { proxy: 'missing' }, 'restore'],
  ['only the store has it, and the proxy is starting', { proxy: 'starting' }, 'wait'],
  ['only the store has it, and the proxy is up', {}, 'retry'],
  ['only the store has it, and refuses the pod', { served: false }, 'wait'],
  ['the cache is away, and upstream failed the proxy', { upstream: undefined, message: badGateway }, 'wait'],
  ['the cache stays away', { upstream: undefined, message: badGateway, stuckForMs: RESTORE_AFTER_MS }, 'restore'],
  [
    'the cache is away, and the proxy does not answer',
    { upstream: undefined, message: 'connection refused' },
    'restore',
  ],
])('when %s', (_, situation, remedy) => expect(chooseRemedy({ ...outage, ...situation })).toBe(remedy));

test.each([
  ['has just crashed', 2000, 'starting'],
  ['has been down for long', RESTORE_AFTER_MS, 'missing'],
])('an old proxy that %s', (_, downForMs, state) => {
  const down = Date.parse('2026-02-01T00:00:00Z');
  const conditions = [{ type: 'Ready', status: 'False', lastTransitionTime: new Date(down).toISOString() }];
  const pod = componentPodOf({
    metadata: { name: 'p', creationTimestamp: '2026-01-01T00:00:00Z' },
    status: { conditions },
  });
  expect(proxyState([pod], 0, down + downForMs)).toBe(state);
});

const proxy = 'localhost:7439';
const [app, data] = [`${proxy}/docker.io/library/app:1`, `${proxy}/r.io/data`];

function stuck(state: object, image = app, annotations = {}) {
  const spec = { containers: [{ name: 'main', image }], volumes: [{ name: 'data', image: { reference: data } }] };
  const pod = { metadata: { name: 'p', annotations }, spec, status: { containerStatuses: [{ name: 'main', state }] } };
  return stuckImages(pod, [proxy]).map(({ key, original }) => `${key} ${original}`);
}
const pullError = (message: string) => ({ waiting: { reason: 'ErrImagePull', message } });
const backOff = (image: string) => ({
  waiting: { reason: 'ImagePullBackOff', message: `Back-off pulling image "${image}"` },
});

test('only an image that waits for a pull is stuck', () => {
  expect(stuck(backOff(app))).toEqual(['main docker.io/library/app:1']);
  expect(stuck(backOff('app:1'), 'app:1')).toEqual(['main app:1']);
  expect(stuck({ running: {} })).toEqual([]);
  expect(stuck({ waiting: { reason: 'CrashLoopBackOff' } })).toEqual([]);
});

test("a volume's failure is not blamed on its container", () => {
  expect(stuck(backOff(`${data}:latest`))).toEqual(['volume/data r.io/data']);
});

test('an annotation gives the spelling, but never another image', () => {
  const claiming = (main: string) =>
    stuck(backOff(app), app, { 'larder.dev/original-images': JSON.stringify({ main }) });
  expect(claiming('app:1')).toEqual(['main app:1']);
  expect(claiming('other:1')).toEqual(['main docker.io/library/app:1']);
});

test("the other name's failure does not count after a change of image", () => {
  const rescued = { 'larder.dev/rescued': '["main"]' };
  expect(stuck(backOff('app:1'), app, rescued)).toEqual([]);
  expect(stuck(backOff(app), app, rescued)).toHaveLength(1);
  expect(stuck(backOff(app), 'app:1')).toEqual([]);
});

test.each([
  'pull QPS exceeded',
  'context canceled',
  `reading blob: Get "http://${proxy}/v2/docker.io/library/app/blobs/sha256:0": EOF`,
])('an error that names no image counts only until Larder has renamed the container: %s', (message) => {
  expect(stuck(pullError(message))).toHaveLength(1);
  expect(stuck(pullError(message), 'app:1')).toHaveLength(1);
  expect(stuck(pullError(message), 'app:1', { 'larder.dev/restored': '["main"]' })).toEqual([]);
  expect(stuck(pullError(message), app, { 'larder.dev/rescued': '["main"]' })).toEqual([]);
  expect(stuck(pullError(message), app, { 'larder.dev/restored': '["other"]' })).toHaveLength(1);
});

const digest = `sha256:${'a'.repeat(64)}`;

test.each([
  ['app', 'app:latest'],
  ['app', 'docker.io/library/app:latest'],
  ['app:1', 'docker.io/library/app:1'],
  [`app:1@${digest}`, `docker.io/library/app@${digest}`],
])('a restored %s is stuck again when the runtime fails to pull %s', (image, quoted) => {
  const state = pullError(`failed to pull and unpack image "${quoted}": not found`);
  expect(stuck(state, image, { 'larder.dev/restored': '["main"]' })).toEqual([`main ${image}`]);
});

test("an earlier image's failure does not count, whoever changed the image", () => {
  expect(stuck(backOff(`${proxy}/docker.io/library/app:typo`))).toEqual([]);
  expect(stuck(backOff('typo:1'), 'app:1')).toEqual([]);
  expect(stuck(backOff(app), `${app}@${digest}`)).toEqual([]);
});

test('a failure of the proxy as a mirror counts for the original name', () => {
  const message = `Head "http://${proxy}/v2/library/app/manifests/1?ns=docker.io": EOF`;
  expect(stuck(pullError(message), 'app:1')).toEqual(['main app:1']);
});

test.each([
  { reason: 'SignatureValidationFailed', message: 'no signature' },
  { reason: 'ErrImagePull', message: 'image verifier bindir blocked pull of app:1' },
  { reason: 'ImagePullBackOff', message: 'Back-off pulling image "app:1": Source image rejected' },
])("an image that the node's policy rejects is not rescued (%#)", (waiting) => {
  expect(stuck({ waiting }, 'app:1')).toEqual([]);
});

test('a back-off that gives no cause has the last one that was given', () => {
  const containerStatuses = [{ name: 'main', state: backOff(app) }];
  const pod = { metadata: {}, spec: { containers: [{ name: 'main', image: app }] }, status: { containerStatuses } };
  const causes = new Map();
  rememberCauses(
    causes,
    [pullError(badGateway), backOff(app)].map(({ waiting }) => ({ container: 'main', ...waiting })),
  );
  const [{ message }] = stuckImages(pod, [proxy], causes);
  expect(chooseRemedy({ ...outage, upstream: undefined, message })).toBe('wait');
});

test('a cluster with too many nodes to list has its new nodes listed', () => {
  const ready = Array.from({ length: 5000 }, (_, index) => `ip-10-0-0-${index}.eu-west-1.compute.internal`);
  expect([...bindingConditions({ ready, new: ['fresh'] }).values()]).toEqual([
    'object.target.name in ["fresh"]',
    'object.target.name in []',
  ]);
});

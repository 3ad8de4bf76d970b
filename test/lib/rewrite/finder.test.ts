import { expect, test } from 'vitest';
import { compilePath, ImageFinder } from '../../../lib/rewrite/finder.ts';

const found = (object, finder = new ImageFinder()) => finder.find(object).map(({ value }) => value);
const box = (image) => ({ name: image, image });
const spec = {
  initContainers: [box('a')],
  containers: [box('b'), { name: 'none' }],
  ephemeralContainers: [box('c')],
  volumes: [{ emptyDir: {} }, { image: { reference: 'd' } }],
};
const template = { spec };

test.each([
  ['v1', 'Pod', template],
  ['v1', 'PodTemplate', { template }],
  ['v1', 'ReplicationController', { spec: { template } }],
  ['apps/v1', 'ReplicaSet', { spec: { template } }],
  ['apps/v1', 'Deployment', { spec: { template } }],
  ['apps/v1', 'StatefulSet', { spec: { template } }],
  ['extensions/v1beta1', 'DaemonSet', { spec: { template } }],
  ['batch/v1', 'Job', { spec: { template } }],
  ['batch/v1', 'CronJob', { spec: { jobTemplate: { spec: { template } } } }],
])('finds every image of a %s %s, alone and in lists', (apiVersion, kind, body) => {
  const typedList = { apiVersion, kind: `${kind}List`, items: [body] };
  for (const object of [
    { apiVersion, kind, ...body },
    typedList,
    { apiVersion: 'v1', kind: 'List', items: [null, typedList] },
  ]) {
    expect(found(object)).toEqual(['a', 'b', 'c', 'd']);
  }
});

test.each([
  ['monitoring.coreos.com/v1', 'Prometheus', { image: 'a', thanos: box('b'), containers: [box('c')] }],
  [
    'argoproj.io/v1alpha1',
    'CronWorkflow',
    { workflowSpec: { templates: [{ container: box('a') }, { script: box('b'), sidecars: [box('c')] }] } },
  ],
  ['argoproj.io/v1alpha1', 'Rollout', { template: { spec: { containers: ['a', 'b', 'c'].map(box) } } }],
  [
    'tekton.dev/v1',
    'Pipeline',
    { tasks: [{ taskSpec: { steps: [box('a')], sidecars: [box('b')], stepTemplate: box('c') } }] },
  ],
  ['serving.knative.dev/v1', 'Service', { template: { spec: { containers: ['a', 'b', 'c'].map(box) } } }],
])('knows %s %s', (apiVersion, kind, body) => {
  expect(found({ apiVersion, kind, spec: body }).sort((a, b) => a.localeCompare(b))).toEqual(['a', 'b', 'c']);
});

test("applies the first rule that matches, and the user's come first", () => {
  const rule = (path) => ({ kind: 'Prom', apiVersion: '', imageJSONP: [path, '$.missing.member'] });
  const object = {
    apiVersion: 'monitoring.coreos.com/v1',
    kind: 'Prometheus',
    spec: { image: 'a', 'my-x': 'b', y: 'c' },
  };
  expect(found(object, new ImageFinder([rule('$.spec.my-x'), rule('$.spec.y')]))).toEqual(['b']);
});

test("lets a rule add to a built-in kind, unless it is to be reimage's", () => {
  const rules = [{ kind: 'Pod', apiVersion: '', imageJSONP: ["$..env[?(@.name == 'HELPER')].value"] }];
  const pod = {
    apiVersion: 'v1',
    kind: 'Pod',
    spec: { containers: [{ image: 'a', env: [{ name: 'HELPER', value: 'b' }] }] },
  };
  expect(found(pod, new ImageFinder(rules))).toEqual(['a', 'b']);
  expect(found(pod, new ImageFinder(rules, { customKindsOnly: true }))).toEqual(['a']);
});

test.each(['$.a.b', '.a.b', 'a.b', '{.a.b}', "['a'].b"])('reads the path %s', (path) => {
  expect(
    compilePath(path)
      .query({ a: { b: 1 } })
      .values(),
  ).toEqual([1]);
});

import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { matchesSelector } from '../../../lib/admission/label-selector.ts';
import { upstreamImage } from '../../../lib/admission/markers.ts';
import { CachingPolicy } from '../../../lib/admission/policy.ts';
import { configOf } from '../../../lib/config/load.ts';
import { formatReference } from '../../../lib/oci/reference.ts';
import { podImages, podOfWorkload } from '../../../lib/rewrite/pod.ts';

const policyOf = (settings = {}) => new CachingPolicy(configOf(settings), 'larder-system');
const specOf = (...images) => ({ containers: images.map((image, index) => ({ name: `c${index}`, image })) });
const names = (kept) => kept.map(({ reference }) => formatReference(reference));

test('keeps what a pod pulls through the proxy, and what it would if it were new', () => {
  const spec = specOf('localhost:7439/a.io/b:1', 'c.io/d:1', 'localhost:5000/e', 'localhost:7439/127.0.0.1_5000/f');
  const pod = { metadata: { namespace: 'shop' }, spec };
  expect(names(policyOf().imagesToKeep(pod))).toEqual(['a.io/b:1', 'c.io/d:1']);
  expect(names(policyOf().imagesToKeep(pod, { 'larder.dev/caching': 'ignore' }))).toEqual(['a.io/b:1']);
});

test('keeps the mapped images of a template', () => {
  const cronJob = {
    metadata: { namespace: 'shop' },
    spec: { jobTemplate: { spec: { template: { spec: specOf('a.io/b') } } } },
  };
  const policy = policyOf({ rewrite: { registry: 'mirror.test' } });
  expect(names(policy.templateImagesToKeep(podOfWorkload('CronJob', cronJob)))).toEqual(['mirror.test/a.io/b']);
});

test('keeps in mirror mode what would be unsafe to rewrite, for the mirrored registries', () => {
  const pod = {
    metadata: { namespace: 'db', labels: { 'cnpg.io/podRole': 'instance' } },
    spec: specOf('a.io/b', 'c.io/d'),
  };
  expect(policyOf().imagesToKeep(pod)).toEqual([]);
  expect(names(policyOf({ proxy: { mode: 'mirror', mirrorRegistries: ['a.io'] } }).imagesToKeep(pod))).toEqual([
    'a.io/b',
  ]);
});

test.each([
  ['nginx:1', 'nginx:1'],
  ['evil.io/nginx:1', 'docker.io/library/nginx:1'],
  ['nginx:2', 'docker.io/library/nginx:1'],
])('the annotation %s restores %s', (claim, expected) => {
  const annotations = { 'larder.dev/original-images': JSON.stringify({ c0: claim }) };
  const pod = { metadata: { annotations }, spec: specOf('localhost:7439/docker.io/library/nginx:1') };
  expect(upstreamImage(pod, podImages(pod)[0], ['localhost:7439'])).toBe(expected);
});

test.each([
  ['a', 'In', true],
  ['b', 'In', false],
  ['a', 'NotIn', false],
  ['b', 'NotIn', true],
  ['constructor', 'Exists', false],
  ['b', 'DoesNotExist', true],
  ['a', 'Near', false],
])('the selector %s %s gives %s', (key, operator, expected) => {
  expect(matchesSelector({ matchExpressions: [{ key, operator, values: ['1'] }] }, { a: '1' })).toBe(expected);
});

test.each([
  ['kube-system', { namespace: 'kube-system' }, {}, true],
  ['kube-system, with rescue off', { namespace: 'kube-system' }, { operator: { rescueFromCache: false } }, false],
  [
    'kube-system, if it is ignored',
    { namespace: 'kube-system' },
    { webhook: { ignoredNamespaces: ['kube-system'] } },
    false,
  ],
  ["Larder's namespace", { namespace: 'larder-system' }, {}, false],
  ['a system pod', {}, {}, true],
  ['a pod that opted out', { labels: { 'larder.dev/caching': 'ignore' } }, {}, false],
  ['a static pod', { annotations: { 'kubernetes.io/config.mirror': '' } }, {}, false],
  ['a pod whose owner would replace it', { labels: { application: 'spilo' } }, {}, false],
])('stores the images of %s exactly if it could be rescued', (_, metadata, settings, expected) => {
  const spec = { ...specOf('a.io/b:1'), priorityClassName: 'system-node-critical' };
  const pod = { metadata: { namespace: 'shop', ...metadata }, spec };
  const policy = policyOf(settings);
  expect('reference' in policy.judgeRescue(pod, podImages(pod)[0])).toBe(expected);
  expect(policy.imagesToKeep(pod).length > 0).toBe(expected);
});

test('applies no rule to a template in kube-system, as the webhook does not', () => {
  const pod = { metadata: { namespace: 'kube-system' }, spec: specOf('a.io/b:1') };
  expect(names(policyOf({ rewrite: { registry: 'mirror.test' } }).templateImagesToKeep(pod))).toEqual(['a.io/b:1']);
});

test.each([
  ['gke', ['europe-west1-docker.pkg.dev/shop/images/web:1', 'eu.gcr.io/shop/web:1', 'nginx:1']],
  ['aks', ['shop.azurecr.io/web:1']],
])("with %s's values, streamed images keep their names, and are stored and rescued", (platform, streamed) => {
  const file = new URL(`../../../charts/larder/platforms/${platform}.yaml`, import.meta.url);
  const policy = policyOf({ webhook: { streamedImages: parse(readFileSync(file, 'utf8')).streamedImages } });
  const pod = { metadata: { namespace: 'shop' }, spec: specOf(...streamed, 'quay.io/shop/web:1') };
  const reasons = podImages(pod).map((image) => policy.judge(pod, image).reason);
  expect(reasons).toEqual([...streamed.map(() => 'Streamed'), undefined]);
  expect(podImages(pod).every((image) => 'reference' in policy.judgeRescue(pod, image))).toBe(true);
  expect(policy.imagesToKeep(pod)).toHaveLength(streamed.length + 1);
});

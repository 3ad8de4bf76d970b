/** The controllers, against the real cache and a scripted upstream. Each test file has a scene of its own. */
import { afterAll, beforeAll, expect } from 'vitest';
import { CachedImages } from '../../../crds/cachedimage.ts';
import { Repositories } from '../../../crds/repository.ts';
import { ConfigMaps, CronJobs, Nodes } from '../../../lib/kube/resources.ts';
import { randomImage } from '../../../test/support/images.ts';
import { isAttachmentLookup, TestRegistry } from '../../../test/support/registry.ts';
import { waitFor } from '../../support/wait.ts';
import { InstalledCache } from './cache.ts';
import { Install, NAMESPACE, type Operator } from './install.ts';

export const upstream = new TestRegistry({ auth: 'bearer' });
export let install: Install;
export let operator: Operator;
export let cache: InstalledCache;

export const settings = (more = {}, schedule = '') => ({
  operator: { checkEvery: '2s', checksPerSecond: 50, expiryDelay: '1h', ...more },
  garbageCollection: { schedule },
});
export const addNode = (name: string, architecture: string) =>
  install.client.create(Nodes, {
    metadata: { name, labels: { 'kubernetes.io/os': 'linux', 'kubernetes.io/arch': architecture } },
  });

/** Call it once, at the top of a test file. */
export function setUpScene() {
  beforeAll(async () => {
    await upstream.start();
    install = await Install.start(settings());
    await addNode('first', 'amd64');
    operator = await install.startOperator();
    cache = await InstalledCache.start(install);
  });
  afterAll(async () => {
    await cache?.[Symbol.asyncDispose]();
    await install?.[Symbol.asyncDispose]();
    await upstream.stop();
  });
}

export const named = (name: string) => `up.test:${upstream.port}/${name}`;
export const proxied = (name: string) => `localhost:7439/up.test_${upstream.port}/${name}`;
export const statusOf = async (name: string) => (await install.cachedImage(named(name)))?.status;
export const conditions = (name: string) => () => install.conditions(named(name));
export const stored = async () => (await cache.calls.images({})).images.map(({ image }) => image);
export const repository = async (name: string) =>
  (await install.client.list(Repositories)).filter(({ spec }) => spec.name === named(name));
export const merge = (resource, { metadata }, body: object) =>
  install.client.patch(resource, metadata, { type: 'merge', body });
export const store = { metadata: { namespace: NAMESPACE, name: 'larder-store' } };
export const lastCollection = async () => (await install.client.get(ConfigMaps, store.metadata))!;

export function ready(name: string) {
  return waitFor(
    `${name} to be Ready`,
    async () => {
      const object = await install.cachedImage(named(name));
      return object?.status?.phase === 'Ready' ? object : undefined;
    },
    { timeout: 60_000 },
  );
}

/** Pushes an image, names it in a pod, and waits until it is stored. */
export async function use(name: string, content = randomImage({ platform: 'linux/amd64' })) {
  upstream.add(name, content);
  const pod = await install.pod('default', name.replace(':', '-'), proxied(name));
  return { content, pod, object: await ready(name) };
}

export function preheat(name: string, spec: object) {
  return install.client.create(CachedImages, { metadata: { name }, spec });
}

/** Returns after the operator has been round all its images a few times. */
export async function rounds(name: string, count: number) {
  const checks = () =>
    upstream.seen('HEAD', 'manifest').filter((seen) => seen.repository === name && !isAttachmentLookup(seen)).length;
  const before = checks();
  await expect.poll(checks).toBeGreaterThanOrEqual(before + count);
}

export function cronJob(namespace: string, image: string) {
  const template = { spec: { restartPolicy: 'Never', containers: [{ name: 'main', image }] } };
  return install.client.create(CronJobs, {
    metadata: { namespace, name: 'nightly' },
    spec: { schedule: '@daily', jobTemplate: { spec: { template } } },
  });
}

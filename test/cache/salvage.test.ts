/** The cache takes images from nodes. Each node is the real reader on a directory laid out as containerd's. */
import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { CACHE_SERVER_NAME } from '../../lib/control/replicas.ts';
import { issueScopedToken, SALVAGE_TOKEN } from '../../lib/control/scoped-token.ts';
import { blobPath } from '../../lib/oci/layout/reader.ts';
import { issueCa, issueServer } from '../../operator/certificates/x509.ts';
import { blobServer, tokenHash } from '../../operator/salvage/blob-server.ts';
import { explain } from '../../operator/salvage/report.ts';
import { startTestCache, TOKEN } from '../support/cache.ts';
import { scratchDirectory } from '../support/directory.ts';
import { serve } from '../support/http.ts';
import { flatten, HOST_PLATFORM, randomBlob, randomImage, randomIndex, type TestImage } from '../support/images.ts';
import { Puller, storedIn, untilStored } from '../support/puller.ts';
import { refuse, startRegistry } from '../support/registry.ts';
import { Fleet } from './fleet.ts';

const partsOf = (image: TestImage) => flatten(image).flatMap(({ manifest, blobs }) => [manifest, ...blobs]);
const without = (image: TestImage, ...gone) => partsOf(image).filter((part) => !gone.includes(part));
const tokenOf = (namespace: string, key = TOKEN) =>
  issueScopedToken(key, SALVAGE_TOKEN, namespace, Date.now() + 60_000);

async function node(name: string, parts) {
  const root = scratchDirectory();
  for (const { digest, bytes } of parts) {
    mkdirSync(dirname(join(root, blobPath(digest))), { recursive: true });
    writeFileSync(join(root, blobPath(digest)), bytes);
  }
  const ca = await issueCa(Date.now());
  const { certificate, key } = await issueServer(ca, [CACHE_SERVER_NAME], Date.now());
  const { host } = await serve(blobServer(root, tokenHash(name)), { tls: { cert: certificate.toString(), key } });
  return { node: name, address: host, ca: ca.certificate.toString(), token: name };
}

async function scene(upstreams = {}) {
  const upstream = await startRegistry({ auth: 'basic' });
  const cache = await startTestCache({ config: { cache: { freshFor: '0s' }, upstreams } });
  const salvage = (name: string, { digest }: TestImage, readers, more = {}) =>
    cache.control.call('salvage', {
      image: `${upstream.host}/${name}`,
      digest,
      namespaces: ['shop'],
      platforms: [HOST_PLATFORM],
      readers,
      ...more,
    });
  const client = (credential?, repository = 'app') => new Puller(cache, upstream, repository, credential);
  return { upstream, cache, salvage, client };
}

const pathsOf = (image: TestImage) => [
  'manifests/1',
  ...flatten(image).flatMap(({ digest, blobs }) => [`manifests/${digest}`, ...blobs.map((it) => `blobs/${it.digest}`)]),
];

test.for(['answers 404', 'answers 401', 'is down'])(
  'when upstream %s, the namespaces that ran an image get it byte for byte, and nobody else does',
  async (fault) => {
    const { upstream, cache, salvage } = await scene();
    if (fault === 'answers 401') upstream.protect('app', {});
    if (fault === 'is down') await upstream.stop();
    const image = randomIndex([HOST_PLATFORM, 'linux/s390x'], { layers: [1024, 300_000] });
    const reader = await node('a', [image.manifest, ...partsOf(image.children[0]!)]);
    expect(await salvage('app:1', image, [reader])).toMatchObject({
      state: 'stored',
      stored: { digest: image.digest, private: true, salvaged: { nodes: ['a'], namespaces: ['shop'] } },
    });

    const restarted = await cache.restart();
    const client = (credential?) => new Puller(restarted, upstream, 'app', credential);
    expect(await client(tokenOf('shop')).pull('1')).toBe(image.digest);
    const strangers = [undefined, tokenOf('other'), tokenOf('shop', 'forged'), { username: 'any', password: 'thing' }];
    for (const credential of strangers) {
      for (const path of pathsOf(image)) expect(await client(credential).status(path), path).toBeOneOf([401, 404]);
    }
    const logins = [tokenOf('shop'), tokenOf('other')];
    expect(await restarted.control.call('access', { image: `${upstream.host}/app:1`, logins })).toMatchObject({
      anonymous: false,
      logins: [true, false],
    });
    expect(
      upstream.requests.filter(({ headers }) => atob(headers.authorization?.slice(6) ?? '').includes('larder-')),
    ).toEqual([]);
  },
);

test("a namespace's token opens no other image of the repository, and no tag that has moved in private", async () => {
  const { upstream, cache, salvage, client } = await scene();
  const owner = { username: 'owner', password: 'secret' };
  upstream.protect('app', { owner: 'secret' });
  const [gone, secret] = [randomImage(), upstream.add('app:2', randomImage())];
  await client(owner).pull('2');
  await untilStored(cache, 'app:2', secret.digest);
  await salvage('app:1', gone, [await node('a', partsOf(gone))], { logins: [owner] });
  expect(await client(tokenOf('shop')).pull('1')).toBe(gone.digest);
  for (const path of ['manifests/2', 'tags/list', ...pathsOf(secret).slice(1)])
    expect(await client(tokenOf('shop')).status(path), path).toBe(401);

  // Naming the stored image's digest gains a namespace nothing.
  expect(await salvage('app:3', secret, [])).toMatchObject({ state: 'stored' });
  expect(await client(tokenOf('shop')).status('manifests/3')).toBe(401);

  upstream.add('app:1', secret);
  expect(await client(owner).pull('1')).toBe(secret.digest);
  await untilStored(cache, 'app:1', secret.digest);
  expect(await client(tokenOf('shop')).status('manifests/1')).toBe(401);
});

test('an image is open to all only while upstream serves its repository to all', async () => {
  const { upstream, cache, salvage, client } = await scene();
  const [first, second, other] = [randomImage(), randomImage(), upstream.add('app:2', randomImage())];
  const reader = await node('a', [first, second].flatMap(partsOf));
  expect(await salvage('app:1', first, [reader])).toMatchObject({ stored: { private: false } });
  expect(await client().pull('1')).toBe(first.digest);
  await client().pull('2');
  await untilStored(cache, 'app:2', other.digest);

  // Some registries hide a repository that has turned private behind a 404.
  upstream.repositories.delete('app');
  expect(await salvage('app:3', second, [reader])).toMatchObject({ stored: { private: true } });
  expect(await client().status('manifests/3')).toBe(401);
  expect(await client().pull('1')).toBe(first.digest);
});

test('a node overrules neither upstream nor the store', async () => {
  const { upstream, cache, salvage, client } = await scene();
  const [theirs, ours] = [upstream.add('app:1', randomImage()), randomImage()];
  const readers = [await node('a', partsOf(ours))];
  const refused = (text: string) => ({ state: 'failed', failure: { message: expect.stringContaining(text) } });
  expect(await salvage('app:1', ours, readers)).toMatchObject(refused(`upstream has ${theirs.digest}`));
  expect(await salvage(`app@${theirs.digest}`, ours, readers)).toMatchObject(refused('another digest'));
  upstream.inject(({ repository }, response) => repository === 'scanned' && refuse(response, 412, 'VULNERABLE'));
  expect(await salvage('scanned:1', ours, readers)).toMatchObject(refused('412'));

  await client().pull('1');
  await untilStored(cache, 'app:1', theirs.digest);
  upstream.repositories.delete('app');
  expect(await salvage('app:1', ours, readers)).toMatchObject(refused('another digest'));
  expect(await storedIn(cache)).toEqual({ 'app:1': theirs.digest });

  expect(await salvage('app:2', ours, readers)).toMatchObject({ state: 'stored' });
  const returned = upstream.add('app:2', randomImage());
  expect(await client(tokenOf('shop')).pull('2')).toBe(returned.digest);
});

test('a damaged file is never stored, and another node makes up for it', async () => {
  const { cache, salvage, client } = await scene();
  const image = randomImage();
  const damaged = (part) => [...without(image, part), { digest: part.digest, bytes: randomBlob(part.size).bytes }];
  const readers = [await node('a', damaged(image.manifest)), await node('b', damaged(image.layers[0]))];
  for (const reader of readers) {
    expect(await salvage('app:1', image, [reader])).toMatchObject({
      state: 'incomplete',
      survey: { errors: { [reader.node]: expect.any(String) } },
    });
  }
  expect(await storedIn(cache)).toEqual({});
  expect(await salvage('app:1', image, readers.toReversed())).toMatchObject({ state: 'stored' });
  expect(await client(tokenOf('shop')).pull('1')).toBe(image.digest);
});

test("discarded layers come from a node, a public image or a mirror, but not from another's private image", async () => {
  const { upstream, cache, salvage, client } = await scene();
  const mirror = await startRegistry();
  const [onNode, inPublic, onMirror, inPrivate] = [1, 2, 3, 4].map((n) => randomBlob(n * 1024));
  const image = randomIndex([randomImage({ layers: [onNode, inPublic, onMirror, inPrivate] })]);
  upstream.protect('app', {});
  upstream.protect('secret', { owner: 'secret' });
  for (const [repository, layer] of [
    ['base', inPublic],
    ['secret', inPrivate],
  ] as const) {
    const { digest } = upstream.add(`${repository}:1`, randomImage({ layers: [layer] }));
    await client({ username: 'owner', password: 'secret' }, repository).pull('1');
    await untilStored(cache, `${repository}:1`, digest);
  }
  const bare = without(image, onNode, inPublic, onMirror, inPrivate);
  const readers = [await node('a', bare), await node('b', [...bare, onNode])];

  const { survey } = await salvage('app:1', image, readers);
  expect(explain({ ...survey, read: ['a', 'b'], unread: 0 })).toEqual({
    reason: 'PartsMissing',
    message:
      'Node a has the index, the manifest, the config and 0 of 4 layers. ' +
      'Node b has the index, the manifest, the config and 1 of 4 layers. The store or a registry has 1 of 4 layers. ' +
      `Missing everywhere: layer ${onMirror.digest} (3.0 KiB) and layer ${inPrivate.digest} (4.0 KiB).`,
  });

  mirror.add('old/app:other', randomImage({ layers: [onMirror, inPrivate] }));
  const mirrors = [{ host: mirror.host, pathPrefix: 'old' }];
  cache.configure({ upstreams: { registries: [{ host: upstream.host, plainHttp: true, mirrors }] } });
  expect(await salvage('app:1', image, readers)).toMatchObject({ stored: { digest: image.digest, private: true } });
  expect(await client(tokenOf('shop')).pull('1')).toBe(image.digest);
});

test('a tag whose digest upstream still has needs no node', async () => {
  const { upstream, salvage, client } = await scene();
  const image = upstream.add('app', randomImage());
  const { stored } = await salvage('app:1', image, []);
  expect([stored.private, stored.salvaged]).toEqual([false, undefined]);
  expect(await client().pull('1')).toBe(image.digest);
});

test('each platform comes from the node that runs it', async () => {
  const { salvage, client } = await scene();
  const platforms = [HOST_PLATFORM, 'linux/s390x'];
  const image = randomIndex(platforms);
  const [a, b] = await Promise.all(image.children.map((it, n) => node('ab'[n], [image.manifest, ...partsOf(it)])));
  expect(await salvage('app:1', image, [a], { platforms })).toMatchObject({ stored: { platforms: [HOST_PLATFORM] } });
  expect(await salvage('app:1', image, [b], { platforms })).toMatchObject({ stored: { platforms } });
  for (const platform of platforms) expect(await client(tokenOf('shop')).pull('1', platform)).toBe(image.digest);
});

test('a reader gives nothing without its token', async () => {
  const { salvage } = await scene();
  const image = randomImage();
  const reader = await node('a', partsOf(image));
  expect(await salvage('app:1', image, [{ ...reader, token: 'wrong' }])).toMatchObject({
    survey: { parts: [{ nodes: [] }], errors: { a: expect.stringContaining('401') } },
  });
});

test("a replica's copy is open to the same namespaces, and to no other", async () => {
  const [fleet, upstream, image] = [new Fleet(), await startRegistry(), randomImage()];
  const first = await fleet.startReady();
  const details = {
    digest: image.digest,
    namespaces: ['shop'],
    platforms: [],
    readers: [await node('a', partsOf(image))],
  };
  await first.calls.salvage({ image: `${upstream.host}/app:1`, ...details });
  const second = await fleet.startReady();
  await fleet.kill(first);
  expect(await new Puller(second, upstream, 'app', tokenOf('shop')).pull('1')).toBe(image.digest);
  expect(await new Puller(second, upstream, 'app', tokenOf('other')).status('manifests/1')).toBe(401);
});

test.for(['answers 404', 'answers 401', 'is down'])(
  'when upstream %s, the credential of a pod that can get no token opens its image and nothing else',
  async (fault) => {
    const { upstream, cache, salvage } = await scene();
    const [own, other] = ['own', 'other'].map((username) => ({ username, password: 'secret' }));
    const stored = upstream.add('app:2', randomImage());
    upstream.protect('app', { other: 'secret' });
    await cache.calls.fill({ image: `${upstream.host}/app:2`, logins: [other] });
    if (fault === 'answers 404') upstream.inject((_, response) => refuse(response, 404));
    if (fault === 'is down') await upstream.stop();
    const image = randomImage();
    const owners = [{ namespace: 'shop', credentials: [own] }];
    const result = await salvage('app:1', image, [await node('a', partsOf(image))], { owners });
    expect(result.stored.salvaged).toEqual({ nodes: ['a'], namespaces: ['shop'] });

    const restarted = await cache.restart();
    const client = (credential?) => new Puller(restarted, upstream, 'app', credential);
    expect(await client(own).pull(image.digest)).toBe(image.digest);
    // A node's own credential may still get a newer image for a tag that upstream only refuses.
    expect(await client(own).status('manifests/1')).toBe(fault === 'answers 401' ? 401 : 200);
    for (const path of ['manifests/2', ...pathsOf(stored).slice(1)])
      expect(await client(own).status(path), path).toBeOneOf([401, 404]);
    const guess = { ...own, password: 'guess' };
    for (const credential of [undefined, guess])
      for (const path of pathsOf(image)) expect(await client(credential).status(path), path).toBeOneOf([401, 404]);
    const { logins } = await restarted.calls.access({ image: `${upstream.host}/app:1`, logins: [own, guess] });
    expect(logins).toEqual([true, false]);
  },
);

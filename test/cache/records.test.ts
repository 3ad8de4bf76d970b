/** Records in the embedded store: their journal, their costs, and what is left when they are lost. */
import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import * as fc from 'fast-check';
import { expect, onTestFinished, test, vi } from 'vitest';
import { setEntry, VISIBILITY } from '../../cache/records/cells.ts';
import { decodeEntry, decodeSnapshot } from '../../cache/records/format.ts';
import { setRoot } from '../../cache/records/images.ts';
import { MetadataIndex } from '../../cache/records/metadata-index.ts';
import { isPublicManifest, setVisibility } from '../../cache/records/visibility.ts';
import { EmbeddedStore } from '../../cache/store/embedded.ts';
import { StoreIdentity } from '../../cache/store/identity.ts';
import { SNAPSHOT } from '../../cache/store/store.ts';
import { WriteBarrier } from '../../cache/store/write-barrier.ts';
import { TOKEN_HEADER } from '../../lib/control/api.ts';
import { digestOf } from '../../lib/oci/digest.ts';
import { startTestCache, TOKEN } from '../support/cache.ts';
import { scratchDirectory } from '../support/directory.ts';
import { HOST_PLATFORM, randomImage, randomIndex } from '../support/images.ts';
import { Puller, storedIn } from '../support/puller.ts';
import { startRegistry } from '../support/registry.ts';
import { recovery } from './recovery.ts';
import released from './released-store.json' with { type: 'json' };
import { filesIn } from './store-files.ts';

recovery(async () => {
  const directory = scratchDirectory();
  return { directory, files: filesIn(directory) };
});

const APP = { registry: 'example.test', repository: 'app' };

async function openStore() {
  const store = await EmbeddedStore.open(scratchDirectory());
  onTestFinished(() => store.close());
  const open = async (shared: boolean) => {
    const identity = new StoreIdentity(store);
    const metadata = new MetadataIndex({ store, identity, barrier: new WriteBarrier(), saltSeed: () => '', shared });
    await metadata.sync();
    return metadata;
  };
  return { store, open };
}

function addImage(metadata: MetadataIndex, tag: string) {
  const digest = digestOf(tag);
  const entry = { mediaType: 'a/b', size: 1, blobs: [], children: [], optional: [], visibility: 'private' as const };
  metadata.change(APP, setEntry(metadata.of(APP), 'manifests', digest, entry));
  metadata.change(APP, setRoot(metadata.of(APP), tag, digest, 1));
}

test("a replica's write undoes no field that another has written at the same time", async () => {
  const { store, open } = await openStore();
  const [a, b] = [await open(true), await open(true)];
  const [digest, moved] = [digestOf('1'), digestOf('2')];
  addImage(a, '1');
  await a.saveNow(APP);
  await b.sync();

  const [manifest, root] = [a.of(APP).manifests.get(digest)!, a.of(APP).roots.get('1')!];
  a.change(APP, [
    ...setVisibility(a.of(APP), 'private'),
    ...setEntry(a.of(APP), 'grants', 'hash', 5),
    ...setEntry(a.of(APP), 'grantDetails', 'hash', { reused: true }),
    ...setEntry(a.of(APP), 'manifests', digest, { ...manifest, visibility: 'public' }),
    ...setEntry(a.of(APP), 'roots', '1', { ...root, publicDigest: digest }),
  ]);
  a.touch(APP, '1');
  b.change(APP, [
    ...setEntry(b.of(APP), 'manifests', digest, { ...manifest, blocked: 'no' }),
    ...setEntry(b.of(APP), 'roots', '1', { ...root, digest: moved }),
  ]);
  // Each has read the record before the other writes.
  const { promise: bothWrite, resolve } = Promise.withResolvers<void>();
  const write = store.writeRecord.bind(store);
  const writes = vi.spyOn(store, 'writeRecord').mockImplementation(async (...args) => {
    if (writes.mock.calls.length === 2) resolve();
    return bothWrite.then(() => write(...args));
  });
  await Promise.all([a.saveNow(APP), b.saveNow(APP)]);

  await a.sync();
  await a.saveNow(APP, { compact: true });
  for (const record of [a.of(APP), (await open(true)).of(APP)]) {
    expect(record).toMatchObject({ visibility: 'private' });
    expect([...record.grants, ...record.grantDetails]).toEqual([
      ['hash', 5],
      ['hash', { reused: true }],
    ]);
    expect(record.manifests.get(digest)).toMatchObject({ visibility: 'public', blocked: 'no' });
    expect(record.roots.get('1')).toMatchObject({ digest: moved, publicDigest: digest });
    expect(record.roots.get('1')?.pulledAt).toBeGreaterThan(1);
  }
});

/** A store whose record has these parts. Manifests are named by their tags, and have only the fields given. */
async function storeWith({ images, ...snapshot }, cells: object[] = []) {
  const { store, open } = await openStore();
  const [manifests, roots] = [{}, {}];
  for (const [tag, { storedAt = 1, ...fields }] of Object.entries<any>(images)) {
    manifests[digestOf(tag)] = { mediaType: 'a/b', size: 1, blobs: [], children: [], optional: [], ...fields };
    roots[tag] = { digest: digestOf(tag), storedAt, pulledAt: storedAt };
  }
  const write = (part: string, content: object) =>
    store.writeRecord(store.recordKey(APP), part, Buffer.from(JSON.stringify({ ...APP, salt: 's', ...content })));
  await write(SNAPSHOT, { version: 1, grants: {}, blobs: {}, manifests, roots, ...snapshot });
  if (cells.length > 0) await write('1-a', { version: 2, cells });
  const publicTags = async () => {
    const record = (await open(true)).of(APP);
    return Object.keys(images).filter((tag) => isPublicManifest(record, digestOf(tag)));
  };
  return { store, open, publicTags };
}

const granted = (key: string) => ({ grants: { [key]: 1 }, grantDetails: { [key]: { account: 'a' } } });

test('a journal that a mixed rollout left opens no private image, and brings back no grant', async () => {
  const { open, publicTags } = await storeWith(
    { visibility: 'private', images: { closed: {}, opened: {} }, ...granted('kept') },
    [
      { ...VISIBILITY, value: 'public', at: 5 },
      { table: 'manifests', key: digestOf('opened'), field: 'visibility', at: 6 },
      ...['kept', 'ended'].map((key) => ({ table: 'grants', key, value: 2, renews: true, at: 7 })),
    ],
  );
  expect(await publicTags()).toEqual(['opened']);
  expect(Object.fromEntries((await open(true)).of(APP).grants)).toEqual({ kept: 2 });
});

test.for([
  ['private', 'public', []],
  ['public', 'private', ['1']],
] as const)(
  'an image of a %s record stays so when the repository turns %s before the record is read',
  async ([before, after, expected]) => {
    const entry = { mediaType: 'a/b', size: 1, blobs: [], children: [], optional: [] };
    const cells = [
      { table: 'manifests', key: digestOf('1'), value: entry, at: 5 },
      { ...VISIBILITY, value: before, at: 4 },
    ];
    for (const { store, open } of [
      await storeWith({ visibility: before, images: { 1: {} } }),
      await storeWith({ images: {} }, cells),
    ]) {
      const identity = new StoreIdentity(store);
      const unread = new MetadataIndex({
        store,
        identity,
        barrier: new WriteBarrier(),
        saltSeed: () => '',
        shared: true,
      });
      unread.change(APP, setVisibility(unread.of(APP), after));
      await unread.saveNow(APP);
      for (const record of [unread.of(APP), (await open(true)).of(APP)])
        expect([record.visibility, ['1'].filter((tag) => isPublicManifest(record, digestOf(tag)))]).toEqual([
          after,
          expected,
        ]);
    }
  },
);

test.for([
  ['nothing shows it to be private', { images: { a: { storedAt: 5 }, b: { storedAt: 20 } } }, ['a', 'b']],
  [
    'it had turned private',
    { images: { a: { visibility: 'public' }, b: { storedAt: 5 }, c: { storedAt: 20 } } },
    ['a'],
  ],
  [
    'it has needed a credential',
    { images: { a: {}, b: { storedAt: 5 }, c: { storedAt: 20 } }, ...granted('key') },
    ['b'],
  ],
] as const)('a repository that an import opened as a whole is narrowed if %s', async ([, record, expected]) => {
  const { open, publicTags } = await storeWith({
    visibility: 'declared',
    stamps: { 'record visibility': 10 },
    ...record,
  });
  expect(await publicTags()).toEqual(expected);
  const metadata = await open(true);
  addImage(metadata, 'later');
  await metadata.saveNow(APP);
  expect(await publicTags()).toEqual(expected);
  expect(isPublicManifest((await open(true)).of(APP), digestOf('later'))).toBe(false);
});

test.for([false, true])('ten times the tags write about ten times the bytes (shared: %s)', async (shared) => {
  const { store, open } = await openStore();
  const metadata = await open(shared);
  const writes = vi.spyOn(store, 'writeRecord');
  for (let tag = 0; tag < 400; tag++) {
    addImage(metadata, String(tag));
    await metadata.saveNow(APP);
  }
  const bytes = (count: number) => writes.mock.calls.slice(0, count).reduce((sum, [, , { length }]) => sum + length, 0);
  expect(bytes(401) / bytes(41)).toBeLessThan(12);
  expect((await store.statRecord(store.recordKey(APP))).journal.length).toBeLessThan(64);
  expect((await open(shared)).of(APP).roots.size).toBe(400);

  expect(readdirSync(join(store.directory, 'larder/records'))).toContain('format.json');
});

test('index.json stays valid and right through any changes', async () => {
  const { store } = await openStore();
  const expected = new Map<string, string>();
  const changes = fc.array(fc.tuple(fc.constantFrom('a', 'b', 'c', 'd'), fc.option(fc.nat(3), { freq: 3 })), {
    maxLength: 4,
  });
  const apply = async (batch: [string, number | null][]) => {
    const tags = new Map(
      batch.map(([tag, n]) => [tag, n === null ? undefined : { mediaType: 'a/b', digest: digestOf(`${n}`), size: n }]),
    );
    await store.setTags(APP, tags);
    for (const [tag, target] of tags) {
      if (target) expected.set(`example.test/app:${tag}`, target.digest);
      else expected.delete(`example.test/app:${tag}`);
    }
    const { manifests } = JSON.parse(readFileSync(join(store.directory, 'index.json'), 'utf8'));
    const listed = manifests.map(({ annotations, digest }) => [
      annotations['org.opencontainers.image.ref.name'],
      digest,
    ]);
    expect(listed.sort()).toEqual([...expected].sort());
  };
  await fc.assert(fc.property(changes, apply), { numRuns: 150 });
});

test('no bytes make the readers of records throw', () => {
  const [, record] = Object.entries(released.files).find(([path]) => path.includes('records/'))!;
  const damaged = fc
    .tuple(fc.nat(record.length), fc.nat(3), fc.string({ maxLength: 3 }))
    .map(([at, cut, text]) => record.slice(0, at) + text + record.slice(at + cut));
  const reads = (text: string) => {
    // A higher version is the one thing that is refused.
    fc.pre(text.startsWith('{"version":1,') || !text.includes('"version"'));
    for (const decode of [decodeSnapshot, decodeEntry]) expect(() => decode(Buffer.from(text))).not.toThrow();
  };
  return fc.assert(fc.property(fc.oneof(damaged, fc.json()), reads));
});

test('images that nothing names any more are kept in lost and found, and unfinished uploads are freed', async () => {
  const upstream = await startRegistry();
  const cache = await startTestCache();
  const image = upstream.add('app:1', randomIndex([HOST_PLATFORM]));
  await cache.calls.fill({ image: `${upstream.host}/app:1` });
  await cache.stop();
  for (const path of ['index.json', 'larder/records']) rmSync(join(cache.directory, path), { recursive: true });
  writeFileSync(join(cache.directory, 'blobs', digestOf('unfinished').replace(':', '/')), 'unfinished');
  const next = await cache.restart();
  expect(await next.calls.collect({ trigger: 'demand' })).toMatchObject({ bytesFreed: 'unfinished'.length });
  expect((await next.calls.images({})).images).toMatchObject([
    { image: `lost-and-found.invalid/images@${image.digest}`, private: true },
  ]);
});

test("a rebuilt index does not gain a child that is another repository's", async () => {
  const upstream = await startRegistry();
  const cache = await startTestCache();
  const secret = upstream.add('private:1', randomImage({ platform: 'linux/s390x' }));
  upstream.protect('private', { owner: 'secret' });
  upstream.add('app:1', randomIndex([HOST_PLATFORM, secret]));
  upstream.repository('app').manifests.delete(secret.digest);
  for (const name of ['private:1', 'app:1'])
    await cache.calls.fill({ image: `${upstream.host}/${name}`, logins: [{ username: 'owner', password: 'secret' }] });
  await cache.stop();
  rmSync(join(cache.directory, 'larder/records'), { recursive: true });
  const next = await cache.restart();
  expect(Object.keys(await storedIn(next)).sort()).toEqual(['app:1', 'private:1']);
  const exported = await new Puller(next, upstream, 'app').fetch(`manifests/${secret.digest}`, {
    headers: { [TOKEN_HEADER]: TOKEN },
  });
  expect(exported.status).toBe(404);
});

test('a store that the first release wrote opens whole, with upstream gone', async () => {
  const directory = scratchDirectory();
  for (const [path, content] of Object.entries(released.files)) {
    mkdirSync(dirname(join(directory, path)), { recursive: true });
    writeFileSync(join(directory, path), content);
  }
  const forever = '876000h';
  const settings = { expireAfter: forever, supersededFor: forever, access: { grantFor: forever } };
  const first = await startTestCache({ directory, config: { cache: settings, upstreams: { allow: [released.host] } } });
  const listed = async ({ calls }) =>
    (await calls.images({})).images.toSorted((a, b) => a.image.localeCompare(b.image));
  const expected = released.images.toSorted((a, b) => a.image.localeCompare(b.image));
  expect(await listed(first)).toMatchObject(expected);
  expect(await first.calls.collect({ trigger: 'demand' })).toMatchObject({ bytesFreed: 0 });
  expect((await first.calls.status({})).store).toMatchObject({ rebuiltRecords: 0, createdAt: undefined });

  const cache = await first.restart();
  expect(await listed(cache)).toMatchObject(expected);
  for (const { image, digest } of expected) {
    const [, repository, tagOrDigest] = /\/(\w+).(.+)$/.exec(image)!;
    const credential = repository === 'private' ? { username: 'owner', password: 'secret' } : undefined;
    expect(await new Puller(cache, released, repository, credential).pull(tagOrDigest, 'linux/amd64')).toBe(digest);
  }
  expect(await new Puller(cache, released, 'private').status('manifests/1')).toBe(401);
});

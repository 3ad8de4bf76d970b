/** Replicas of the first release and of this commit on one store, as in a rollout and in a rollback. */
import { mkdtempDisposable } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import type { PasswordCredential } from '../../lib/oci/credential.ts';
import { randomImage, type TestImage } from '../../test/support/images.ts';
import { Puller } from '../../test/support/puller.ts';
import { startRegistry } from '../../test/support/registry.ts';
import { checkout } from '../support/program.ts';
import { unpackFirstRelease } from './first-release.ts';
import { type Replica, sharedStore } from './replicas.ts';

const ALICE = { username: 'alice', password: 'password-of-alice' };
const BOB = { username: 'bob', password: 'password-of-bob' };
const STRANGER = { username: 'alice', password: 'a-guess' };

const firstRelease = await mkdtempDisposable(join(tmpdir(), 'larder-first-release-'));
beforeAll(() => unpackFirstRelease(firstRelease.path));
afterAll(() => firstRelease.remove());

/** An image that must be kept, and the credential that stored it if it is private. */
interface Kept {
  readonly name: string;
  readonly image: TestImage;
  readonly owner: PasswordCredential | undefined;
}

async function setUp(storage: 'a volume' | 'S3') {
  const start = await sharedStore(storage);
  const upstream = await startRegistry();
  const kept: Kept[] = [];
  const protect = (repository: string, ...users: PasswordCredential[]) =>
    upstream.protect(repository, Object.fromEntries(users.map(({ username, password }) => [username, password])));
  protect('private', ALICE, BOB);

  async function fill(replica: Replica, name: string, owner?: PasswordCredential) {
    const request = { image: `${upstream.host}/${name}`, logins: owner && [owner], refresh: true };
    expect(await replica.control.call('fill', request), name).toMatchObject({ state: 'stored' });
  }

  async function store(replica: Replica, name: string, owner?: PasswordCredential) {
    const image = upstream.add(name, randomImage());
    await fill(replica, name, owner);
    kept.push({ name, image, owner });
    return image;
  }

  /** Stores a public and a private tag in repositories that all replicas write to, and a repository of its own. */
  async function storeEachKind(replica: Replica, tag: string, owner: PasswordCredential) {
    await store(replica, `public:${tag}`);
    await store(replica, `private:${tag}`, owner);
    await store(replica, `only-${tag}:1`);
  }

  /** Collects with everything expired that is not in `kept`, and gives the error if there is one. */
  async function collect(replica: Replica) {
    const keep = kept.map(({ name }) => `${upstream.host}/${name}`);
    await replica.control.call('needs', { keep, known: [], platforms: [] });
    return (await replica.control.call('collect', { trigger: 'demand' })).error;
  }

  async function status(replica: Replica, name: string, credential?: PasswordCredential) {
    const [repository, tag] = name.split(':');
    return new Puller(replica, upstream, repository, credential).status(`manifests/${tag}`);
  }

  /** Upstream must be gone, so that only the store can serve and only its records can let anyone in. */
  async function expectIntact(replica: Replica) {
    for (const { name, image, owner } of kept) {
      const [repository, tag] = name.split(':');
      await expect.poll(() => status(replica, name, owner), { message: name }).toBe(200);
      expect(await new Puller(replica, upstream, repository, owner).pull(tag)).toBe(image.digest);
      for (const credential of owner ? [undefined, STRANGER] : []) {
        const puller = new Puller(replica, upstream, repository, credential);
        for (const path of [`manifests/${tag}`, `manifests/${image.digest}`, `blobs/${image.layers[0].digest}`])
          expect(await puller.status(path), `${name}: ${path}`).toBeGreaterThanOrEqual(400);
      }
    }
  }

  const [startOld, startNew] = [() => start(firstRelease.path), () => start(checkout)];
  return { upstream, startOld, startNew, protect, fill, store, storeEachKind, collect, status, expectIntact };
}

describe.for(['a volume', 'S3'] as const)('on %s', (storage) => {
  test('both releases store and collect side by side, and nothing is lost or opened', async () => {
    const { upstream, startOld, startNew, fill, storeEachKind, collect, status, expectIntact } = await setUp(storage);
    const old = await startOld();
    await storeEachKind(old, 'before', ALICE);
    const current = await startNew();
    expect(await collect(old)).toBeUndefined();

    await Promise.all([storeEachKind(old, 'old', ALICE), storeEachKind(current, 'new', BOB)]);
    for (const [replica, name] of [
      [old, 'public:unused-old'],
      [current, 'public:unused-new'],
    ] as const) {
      upstream.add(name, randomImage());
      await fill(replica, name);
    }
    expect(await collect(old)).toContain('the store has format 2');
    expect(await collect(current)).toBeUndefined();
    await Promise.all([storeEachKind(old, 'old-later', ALICE), storeEachKind(current, 'new-later', BOB)]);
    await upstream.stop();
    await expectIntact(current);

    await old.stop();
    expect(await collect(current)).toBeUndefined();
    await current.kill();
    const restarted = await startNew();
    await expectIntact(restarted);
    for (const name of ['public:unused-old', 'public:unused-new']) expect(await status(restarted, name)).not.toBe(200);
    expect((await restarted.control.call('status', {})).store.rebuiltRecords).toBe(0);
  });

  test('a grant that the first release ends stays ended', async () => {
    const { upstream, startOld, startNew, protect, fill, store, collect, status } = await setUp(storage);
    const old = await startOld();
    await store(old, 'private:1', ALICE);
    await fill(old, 'private:1', BOB);
    const current = await startNew();
    await store(current, 'private:2', BOB);

    protect('private', ALICE);
    expect(await status(old, 'private:1', BOB)).toBe(401);
    await upstream.stop();
    expect(await collect(current)).toBeUndefined();
    expect(await status(current, 'private:1', ALICE)).toBe(200);
    expect(await status(current, 'private:1', BOB)).not.toBe(200);
  });

  test('what the first release stores as private stays closed, although the repository was public before', async () => {
    const { upstream, startOld, startNew, protect, store, collect, expectIntact } = await setUp(storage);
    const old = await startOld();
    await store(old, 'private:1', ALICE);
    const current = await startNew();
    upstream.protect('private', undefined);
    upstream.add('private:open', randomImage());
    await current.control.call('fill', { image: `${upstream.host}/private:open` });

    protect('private', ALICE);
    await store(old, 'private:2', ALICE);
    await upstream.stop();
    expect(await collect(current)).toBeUndefined();
    await expectIntact(current);
  });

  test('a rollout that is undone halfway leaves the first release with every image and grant', async () => {
    const { upstream, startOld, startNew, storeEachKind, collect, expectIntact } = await setUp(storage);
    const old = await startOld();
    await storeEachKind(old, 'old', ALICE);
    const current = await startNew();
    await storeEachKind(current, 'new', BOB);
    await upstream.stop();

    await current.stop();
    expect(await collect(old)).toBeUndefined();
    await expectIntact(old);
    await expectIntact(await startOld());
  });

  test.for(['one after the other', 'together'])(
    'a rollback and a second upgrade lose nothing when the replicas stop %s',
    async (order) => {
      const { upstream, startOld, startNew, storeEachKind, collect, expectIntact } = await setUp(storage);
      const [a, b] = [await startNew(), await startNew()];
      await storeEachKind(a, 'a', ALICE);
      await expect(startOld()).rejects.toThrow('the store has format 2');
      await storeEachKind(b, 'b', BOB);
      const stopped = b.stop();
      if (order !== 'together') await stopped;
      await Promise.all([a.stop(), stopped]);

      const old = await startOld();
      expect(await collect(old)).toBeUndefined();
      await storeEachKind(old, 'old', ALICE);
      await upstream.stop();
      await expectIntact(old);

      await old.stop();
      const again = await startNew();
      expect(await collect(again)).toBeUndefined();
      await expectIntact(again);
    },
  );
});

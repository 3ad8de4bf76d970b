/** Who gets a private image as imports, owners, members and months come and go. The settings are the defaults. */
import { describe, expect, test } from 'vitest';
import { RepositoryMigration } from '../../cli/migrate/repository.ts';
import { changeFor } from '../../cli/migrate/steps.ts';
import { CopyState } from '../../lib/oci/copy/state.ts';
import { digestTag } from '../../lib/oci/digest.ts';
import { startTestCache, startTestProxy } from '../support/cache.ts';
import { DAY_MS, movableClock } from '../support/clock.ts';
import { HOST_PLATFORM, randomBlob, randomImage, randomIndex } from '../support/images.ts';
import { asClusterCache, importInto, sourceOf } from '../support/import.ts';
import { Puller, untilStored } from '../support/puller.ts';
import { refuse, startRegistry } from '../support/registry.ts';

const ALICE = { username: 'alice', password: 'first' };
const ROTATED = { username: 'alice', password: 'second' };
const BOB = { username: 'bob', password: 'only' };
const NEWCOMER = { username: 'newcomer', password: 'own' };

async function setUp(config = {}) {
  const upstream = await startRegistry();
  const cache = await startTestCache({ config });
  const as = (credential?) => new Puller(cache, upstream, 'app', credential);
  const admit = (...credentials) =>
    upstream.protect('app', Object.fromEntries(credentials.map(({ username, password }) => [username, password])));
  async function store(tag: string, credential?, image = randomImage()) {
    upstream.add(`app:${tag}`, image);
    await as(credential).pull(tag);
    await untilStored(cache, `app:${tag}`, image.digest);
    return image;
  }
  /** The parts of an image that a client gets. */
  async function served(credential, tag: string, image) {
    const paths = [`manifests/${tag}`, `manifests/${image.digest}`, `blobs/${image.layers.at(-1).digest}`];
    const statuses = await Promise.all(paths.map((path) => as(credential).status(path)));
    return paths.filter((_, index) => statuses[index] === 200);
  }
  return { upstream, cache, as, admit, store, served, name: `${upstream.host}/app` };
}

describe('an import', () => {
  test.for([{ access: 'public' }, { public: true }])('with %o opens its image, and no other', async (options) => {
    const { upstream, cache, as, admit, store, served, name } = await setUp({
      cache: { access: { keepPublic: false } },
    });
    admit(ALICE);
    const before = await store('before', ALICE);
    const [open, signature, closed] = [randomImage(), randomImage(), randomImage()];
    await importInto(cache, `${name}:open`, open, {
      ...options,
      attached: { [digestTag(open.digest, '.sig')]: signature },
    });
    await importInto(cache, `${name}:closed`, closed, { access: 'private' });
    const after = await store('after', ALICE);
    for (const state of ['up', 'down']) {
      if (state === 'down') await upstream.stop().then(() => cache.restart());
      for (const [tag, image] of Object.entries({ before, closed, after })) {
        expect(await served(undefined, tag, image), `${tag} ${state}`).toEqual([]);
        expect(await as(ALICE).pull(tag)).toBe(image.digest);
      }
      expect(await as().pull('open')).toBe(open.digest);
      expect(await as().pull(digestTag(open.digest, '.sig'))).toBe(signature.digest);
    }
  });

  test('keeps an image closed in a public repository, until upstream gives that image to anyone', async () => {
    const { upstream, cache, as, store, served, name } = await setUp();
    const [early, late] = [randomImage(), randomImage()];
    await importInto(cache, `${name}:early`, early);
    await store('1');
    await importInto(cache, `${name}:late`, late);
    expect([await served(undefined, 'early', early), await served(undefined, 'late', late)]).toEqual([[], []]);
    upstream.add('app:late', late);
    await as().resolve('late');
    await upstream.stop();
    expect(await as().pull('late')).toBe(late.digest);
  });
});

describe('a migration', () => {
  async function migrate(cache, upstream, images, publicPatterns: string[]) {
    const source = await sourceOf(images);
    const name = { registry: upstream.host, repository: 'app' };
    const credentialsFor = async () => ({ credentials: [], anonymous: true });
    const run: any = {
      cache: asClusterCache(cache),
      registry: { repository: () => source },
      kuik: { images: new Map(), repositories: new Map(), credentialsFor },
      stored: new Map([[`${upstream.host}/app`, (await cache.calls.images({})).images]]),
      publicPatterns,
      copyState: new CopyState(),
      change: changeFor(false),
      signal: new AbortController().signal,
      report: ({ outcome, message }) => expect(outcome, message).not.toBe('failed'),
    };
    await new RepositoryMigration(run, name).run();
  }

  test("opens kuik's images, also in a second run, and no private one under the same tag", async () => {
    const { upstream, cache, as, admit, store, served, name } = await setUp();
    admit(ALICE);
    const own = await store('both', ALICE);
    const images = { both: randomImage(), old: randomImage() };
    await migrate(cache, upstream, images, []);
    expect(await served(undefined, 'old', images.old)).toEqual([]);
    await migrate(cache, upstream, images, [name]);
    expect(await as().pull('old')).toBe(images.old.digest);
    expect(await served(undefined, 'both', own)).toEqual([]);
  });

  test('leaves open the tags that a public repository has lost', async () => {
    const { upstream, cache, as } = await setUp();
    const images = { kept: upstream.add('app:kept', randomImage()), lost: randomImage() };
    await migrate(cache, upstream, images, []);
    expect(await as().pull('lost')).toBe(images.lost.digest);
  });
});

describe('on a registry that refuses with 404', () => {
  async function withMembers(config = {}) {
    const setting = await setUp(config);
    const { upstream, admit, store, as } = setting;
    upstream.inject((seen, response) => upstream.turnsAway(seen) && refuse(response, 404));
    admit(ALICE, BOB);
    const image = await store('1', ALICE);
    await as(BOB).pull('1');
    return { ...setting, image };
  }

  test.for(['no mirror', 'a mirror'])(
    'a removed member is revoked while another gets the image, with %s',
    async (kind) => {
      const { upstream, cache, as, admit, served, image } = await withMembers();
      const mirror = await startRegistry();
      mirror.add('app:1', image);
      const mirrors = kind === 'a mirror' ? [{ host: mirror.host }] : [];
      cache.configure({ upstreams: { registries: [{ host: upstream.host, plainHttp: true, mirrors }] } });
      admit(BOB);
      expect(await as(ALICE).status('manifests/1')).toBe(404);
      await upstream.stop().then(() => cache.restart());
      expect(await served(ALICE, '1', image)).toEqual([]);
      expect(await as(BOB).pull('1')).toBe(image.digest);
    },
  );

  test.for(['a tag', 'a digest', 'a layer'])(
    'after a restart, it is revoked at its next request for %s',
    async (kind) => {
      const { upstream, cache, as, admit, served, image } = await withMembers({
        cache: { access: { recheckAfter: '0s' } },
      });
      admit(BOB);
      await cache.restart();
      await as(ALICE).status('manifests/1');
      await as(BOB).resolve('1');
      const paths = {
        'a tag': 'manifests/1',
        'a digest': `manifests/${image.digest}`,
        'a layer': `blobs/${image.layers[0].digest}`,
      };
      expect(await as(ALICE).status(paths[kind])).not.toBe(200);
      await upstream.stop();
      expect([await served(ALICE, '1', image), await as(BOB).pull('1')]).toEqual([[], image.digest]);
    },
  );

  test.for(['tag', 'image', 'repository'])('all members keep an image when its %s is deleted', async (deleted) => {
    const { upstream, as, admit, image } = await withMembers();
    upstream.repository('app').tags.clear();
    if (deleted !== 'tag') upstream.repository('app').manifests.clear();
    if (deleted === 'repository') admit();
    for (const member of [ALICE, BOB, ALICE]) expect(await as(member).pull('1')).toBe(image.digest);
  });
});

describe('a new credential', () => {
  async function withOldImage() {
    const setting = await setUp();
    const base = randomBlob();
    const wasPublic = await setting.store('public');
    setting.admit(ALICE);
    const old = await setting.store('old', ALICE, randomImage({ layers: [base, 100] }));
    return { ...setting, base, wasPublic, old };
  }

  test("of whoever takes the name over gets its own images, and none of the last owner's", async () => {
    const { upstream, cache, as, admit, store, served, base, wasPublic, old } = await withOldImage();
    upstream.repositories.delete('app');
    const colleague = { username: 'colleague', password: 'too' };
    admit(NEWCOMER, colleague);
    // Anyone can push an image that was public.
    await store('public', NEWCOMER, wasPublic);
    const own = await store('new', NEWCOMER, randomImage({ layers: [base, 100] }));
    for (const state of ['up', 'down']) {
      if (state === 'down') await upstream.stop().then(() => cache.restart());
      for (const credential of [NEWCOMER, colleague]) {
        expect(await as(credential).pull('new')).toBe(own.digest);
        expect(await served(credential, 'old', old), state).toEqual([]);
        expect(await (await as(credential).fetch('tags/list')).text()).not.toContain('old');
      }
    }
  });

  test("gets no image of the last owner's by pushing an index that lists it, or a tag of the same name", async () => {
    const { upstream, cache, as, admit, served, old, name } = await withOldImage();
    upstream.repositories.delete('app');
    admit(NEWCOMER);
    // The index dangles, since its author has only the digest.
    const index = upstream.add('app:old', { ...randomIndex([{ ...old, platform: HOST_PLATFORM }]), children: [] });
    expect(await as(NEWCOMER).resolve('old')).toBe(index.digest);
    await cache.calls.fill({ image: `${name}:old`, logins: [NEWCOMER] });
    expect(await served(NEWCOMER, 'none', old)).toEqual([]);
    await upstream.stop();
    expect(await served(NEWCOMER, 'none', old)).toEqual([]);
  });

  test("gains nothing if the last owner's credential has fetched its image while that was public", async () => {
    const { upstream, admit, store, served, old } = await withOldImage();
    upstream.repositories.delete('app');
    const own = await store('new', ALICE);
    admit(NEWCOMER);
    await store('new', NEWCOMER, own);
    expect(await served(NEWCOMER, 'old', old)).toEqual([]);
  });

  test.for([
    ['upstream gives it a stored image', BOB, [BOB], false],
    ['it has the account of a credential that has been revoked', ROTATED, [ROTATED], true],
    ['an earlier credential is still approved', BOB, [ALICE, BOB], true],
  ] as const)('gets the older images, in an outage too, if %s', async ([, credential, members, isDeleted]) => {
    const { upstream, as, admit, store, old } = await withOldImage();
    if (isDeleted) upstream.repositories.delete('app');
    admit(...members);
    if (credential === ROTATED) expect(await as(ALICE).status('manifests/old')).toBe(401);
    await store('new', credential);
    await upstream.stop();
    expect(await as(credential).pull('old')).toBe(old.digest);
  });
});

describe('while a registry is gone for months', () => {
  test.for([
    ['pulls', 'down'],
    ["the operator's checks", 'down'],
    ["the operator's checks", 'answers 404'],
  ])('%s keep a grant if it is %s, and one that is not used runs out', async ([use, fault]) => {
    const advance = movableClock();
    const { upstream, cache, as, admit, store, name } = await setUp();
    const idle = { username: 'idle', password: 'unused' };
    admit(ALICE, BOB, idle);
    const image = await store('1', ALICE);
    for (const credential of [BOB, idle]) await as(credential).resolve('1');
    if (fault === 'down') await upstream.stop();
    else upstream.inject((_, response) => refuse(response, 404));
    for (let days = 0; days < 100; days += 20) {
      advance(20 * DAY_MS);
      if (use === 'pulls') for (const credential of [ALICE, BOB]) await as(credential).resolve('1');
      else await cache.calls.check({ image: `${name}:1`, logins: [ALICE, BOB] });
    }
    await cache.restart();
    for (const credential of [ALICE, BOB]) expect(await as(credential).pull('1')).toBe(image.digest);
    expect(await as(idle).status('manifests/1')).not.toBe(200);
  });

  test('for one credential alone, its grant runs out', async () => {
    const advance = movableClock();
    const { upstream, as, admit, store } = await setUp();
    admit(ALICE, BOB);
    await store('1', ALICE);
    admit(BOB);
    upstream.inject((seen, response) => upstream.turnsAway(seen) && refuse(response, 502));
    const statuses: number[] = [];
    for (let round = 0; round < 2; round++) {
      advance(20 * DAY_MS);
      await as(BOB).resolve('1');
      statuses.push(await as(ALICE).status('manifests/1'));
    }
    expect(statuses).toEqual([200, 401]);
  });
});

test('right credentials are never refused as guesses, however many come at once', async () => {
  // Three wrong credentials may come at once.
  const { upstream, cache, admit, as } = await setUp({ cache: { access: { maxRefusalsPerSecond: 1 } } });
  const robots = Array.from({ length: 12 }, (_, n) => ({ username: `robot-${n}`, password: `${n}` }));
  const image = upstream.add('app:1', randomImage());
  admit(...robots);
  const resolveAll = (server) => Promise.all(robots.map((it) => new Puller(server, upstream, 'app', it).resolve('1')));
  expect(new Set(await resolveAll(cache))).toEqual(new Set([image.digest]));
  await untilStored(cache, 'app:1', image.digest);

  await upstream.stop().then(() => cache.restart());
  const guesses = Array.from({ length: 8 }, (_, n) =>
    as({ username: 'guess', password: `${n}` }).status('manifests/1'),
  );
  expect(await Promise.all(guesses)).toContain(429);
  expect(new Set(await resolveAll(await startTestProxy(cache.host)))).toEqual(new Set([image.digest]));
});

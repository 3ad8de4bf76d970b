/** What a pull or a fill must not have to wait for. */
import { expect, test } from 'vitest';
import { startTestCache } from '../support/cache.ts';
import { HOST_PLATFORM, randomImage, randomIndex } from '../support/images.ts';
import { Puller, storedIn, untilStored } from '../support/puller.ts';
import { refuse, startRegistry } from '../support/registry.ts';

async function setUp() {
  const upstream = await startRegistry({ auth: 'bearer' });
  const cache = await startTestCache();
  return { upstream, cache, client: new Puller(cache, upstream, 'app') };
}

test('a large index is given before any of its children, and only the needed one follows', async () => {
  const { upstream, cache, client } = await setUp();
  const others = Array.from({ length: 30 }, (_, number) => `windows/arch${number}`);
  const index = upstream.add('app:1', randomIndex([...others, HOST_PLATFORM]));
  const gate = Promise.withResolvers<void>();
  upstream.inject(({ kind, tagOrDigest }) =>
    kind === 'token' || ['1', index.digest].includes(tagOrDigest) ? undefined : gate.promise,
  );
  expect(await client.get('manifests', await client.resolve('1'))).toEqual(index.manifest.bytes);

  gate.resolve();
  await untilStored(cache, 'app:1', index.digest);
  const needed = index.children.at(-1);
  const asked = upstream.requests
    .map(({ tagOrDigest }) => tagOrDigest)
    .filter((tagOrDigest) => tagOrDigest.startsWith('sha256:'));
  expect(new Set(asked.filter((digest) => digest !== index.digest))).toEqual(
    new Set([needed, ...needed.blobs].map(({ digest }) => digest)),
  );
});

test('an image is stored with the right to pull alone', async () => {
  const { upstream, cache, client } = await setUp();
  const image = upstream.add('app:1', randomImage());
  upstream.inject(({ kind }, response) =>
    ['token', 'manifest', 'blob'].includes(kind) ? false : refuse(response, 403),
  );
  await client.pull('1');
  await untilStored(cache, 'app:1', image.digest);
  expect(upstream.requests.filter(({ kind }) => kind === 'tags' || kind === 'upload')).toEqual([]);
});

test('images are stored while one hangs and another keeps failing', async () => {
  const { upstream, cache } = await setUp();
  const [, , good] = ['hangs', 'fails', 'good'].map((name) => upstream.add(`${name}:1`, randomImage()));
  upstream.inject(
    ({ kind, repository }, response) =>
      kind === 'blob' && (repository === 'hangs' || (repository === 'fails' && refuse(response, 500))),
  );
  const fill = (name: string) => cache.calls.fill({ image: `${upstream.host}/${name}:1` });
  await new Puller(cache, upstream, 'hangs').resolve('1');
  expect(await fill('fails')).toMatchObject({ state: 'failed' });
  expect(await fill('good')).toMatchObject({ state: 'stored' });
  expect(await storedIn(cache)).toEqual({ 'good:1': good.digest });
});

/** The limits of docs/security.md that a registry or a client can press against, on the built `larder serve` with a small heap. */
import { once } from 'node:events';
import { connect } from 'node:net';
import pLimit from 'p-limit';
import { expect, onTestFinished, test } from 'vitest';
import { TOKEN_HEADER } from '../../lib/control/api.ts';
import { ControlClient } from '../../lib/control/client.ts';
import { MediaType } from '../../lib/oci/manifest.ts';
import { scratchDirectory } from '../../test/support/directory.ts';
import { HOST_PLATFORM, randomImage, randomIndex } from '../../test/support/images.ts';
import { Puller } from '../../test/support/puller.ts';
import { type Fault, startRegistry } from '../../test/support/registry.ts';
import { startServe } from '../support/serve.ts';

const KiB = 1024;
const MiB = 1024 * KiB;
const env = { LARDER_TOKEN: 'for-the-test', NODE_OPTIONS: '--max-old-space-size=512' };

const answering =
  (asked: string, body: string | Buffer, headers = {}, status = 200): Fault =>
  ({ kind }, response) =>
    kind === asked && !!response.writeHead(status, headers).end(body);

/** Every page of the list has the same body, and a link to another. */
const endlessPages =
  (asked: string, body: string): Fault =>
  ({ kind, url }, response) => {
    const link = `<${url.pathname}?page=${Number(url.searchParams.get('page')) + 1}>; rel="next"`;
    return kind === asked && !!response.writeHead(200, { link }).end(body);
  };

test('each excess gets a refusal that names its limit, and the process lives on', async () => {
  const upstream = await startRegistry({ auth: 'bearer' });
  await using larder = await startServe(scratchDirectory(), [`--plain-http=${upstream.host}`], { env });
  const control = new ControlClient({ address: larder.host, token: env.LARDER_TOKEN });
  onTestFinished(() => control.close());

  const { digest } = randomImage();
  const child = { mediaType: MediaType.ociManifest, digest, size: 1 };
  const index = (entries: object[]) =>
    JSON.stringify({ schemaVersion: 2, mediaType: MediaType.ociIndex, manifests: entries });
  const bulky = index(Array(1000).fill({ ...child, annotations: { padding: 'x'.repeat(3500) } }));
  const manyTags = JSON.stringify({ tags: Array.from({ length: 100_000 }, (_, n) => `tag-${n}-${'x'.repeat(24)}`) });
  const cases: [path: string, Fault, string][] = [
    ['manifests/1', answering('manifest', Buffer.alloc(4 * MiB + 1, ' ')), `limit of ${4 * MiB}`],
    ['manifests/1', answering('manifest', index(Array(1001).fill(child))), 'limit of 1000'],
    ['manifests/1', answering('manifest', '', { padding: 'x'.repeat(65 * KiB) }), `limit of ${64 * KiB}`],
    ['manifests/1', answering('token', JSON.stringify({ token: 'x'.repeat(256 * KiB) })), `limit of ${256 * KiB}`],
    ['manifests/1', answering('manifest', '', { location: '1' }, 307), 'more than 10 redirects'],
    ['manifests/1', answering('token', '', { location: '/token' }, 307), 'more than 3 redirects'],
    ['tags/list', answering('tags', Buffer.alloc(16 * MiB + 1, ' ')), `limit of ${16 * MiB}`],
    ['tags/list', endlessPages('tags', manyTags), `limit of ${16 * MiB} bytes`],
    ['tags/list', endlessPages('tags', '{"tags":["1"]}'), 'limit of 1000 pages'],
    [`referrers/${digest}`, endlessPages('referrers', bulky), `limit of ${16 * MiB} bytes`],
  ];
  for (const [number, [path, fault, limit]] of cases.entries()) {
    const heal = upstream.inject(fault);
    const response = await new Puller(larder, upstream, `app-${number}`).fetch(path);
    expect([response.status, await response.text()], path).toEqual([502, expect.stringContaining(limit)]);
    heal();
  }

  const nested = (depth: number) => (depth === 0 ? randomImage() : randomIndex([nested(depth - 1)]));
  const half = () => randomIndex(Array(500).fill(HOST_PLATFORM), { layers: [] });
  for (const [image, limit] of [
    [nested(9), 'limit of 8'],
    [randomIndex([half(), half()]), 'limit of 1000'],
  ] as const) {
    upstream.add('index:1', image);
    const result = await control.call('fill', { image: `${upstream.host}/index:1`, refresh: true });
    expect(result).toMatchObject({ failure: { message: expect.stringContaining(limit) } });
  }

  upstream.add('private:1', randomImage());
  upstream.protect('private', {});
  const guess = (n: number) =>
    new Puller(larder, upstream, 'private', { username: 'guess', password: `${n}` }).fetch('manifests/1');
  const guesses = await Promise.all(Array.from({ length: 200 }, async (_, n) => (await guess(n)).text()));
  expect(guesses).toContainEqual(expect.stringContaining('cache.access.maxRefusalsPerSecond'));

  // The referrers of a pulled image are listed in the background.
  const image = upstream.add('app:1', randomImage());
  upstream.inject(endlessPages('referrers', bulky));
  expect(await new Puller(larder, upstream, 'app').pull('1')).toBe(image.digest);
  await expect.poll(() => upstream.seen('GET', 'referrers', image.digest).length).toBe(5);
  expect(await new Puller(larder, upstream, 'app').pull('1')).toBe(image.digest);
});

test("a client's excess gets a refusal that names its limit, and a TLS hello gets a 400", async () => {
  const upstream = await startRegistry();
  await using larder = await startServe(scratchDirectory(), [`--plain-http=${upstream.host}`], { env });
  const refusal = async (path: string, init: RequestInit) => {
    const response = await fetch(larder.url + path, init);
    return `${response.status} ${await response.text()}`;
  };
  const call = (body: string | Buffer) => ({ method: 'POST', headers: { [TOKEN_HEADER]: env.LARDER_TOKEN }, body });
  expect(await refusal('/v2/', { headers: { authorization: 'x'.repeat(32 * KiB) } })).toMatch(
    `431 the headers are larger than the limit of ${32 * KiB}`,
  );
  expect(await refusal('/control/needs', call(Buffer.alloc(32 * MiB + 1, ' ')))).toMatch(
    new RegExp(`^413 .*limit of ${32 * MiB}`),
  );
  const socket = connect(larder.port, '127.0.0.1').on('error', () => {});
  socket.write(Buffer.from([0x16, 3, 1, 0, 5, 1, 0, 0, 1, 0]));
  expect(String((await once(socket, 'data'))[0])).toMatch(/^HTTP\/1.1 400 /);

  // No blob ever arrives, so each manifest leaves a fill under way.
  upstream.inject(({ kind }) => kind === 'blob');
  const client = new Puller(larder, upstream, 'app');
  for (let tag = 0; tag <= 1000; tag++) upstream.add(`app:${tag}`, randomImage({ layers: [] }));
  await pLimit(8).map(Array(1000).keys(), (tag) => client.resolve(`${tag}`));
  const oneMore = call(JSON.stringify({ image: `${upstream.host}/app:1000` }));
  expect(await refusal('/control/fill', oneMore)).toContain('1000 images are being stored, the limit');
});

/** Registries and networks that differ from the specification in ways that a runtime copes with. */
import { writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, onTestFinished, test } from 'vitest';
import { sendChunks } from '../../lib/oci/server/send-blob.ts';
import { startTestCache } from '../support/cache.ts';
import { scratchDirectory } from '../support/directory.ts';
import { serve } from '../support/http.ts';
import { randomImage } from '../support/images.ts';
import { Puller, storedIn, untilStored } from '../support/puller.ts';
import { refuse, startRegistry } from '../support/registry.ts';

const PAID = { username: 'paid', password: 'account' };

describe('when anonymous clients have no quota, even for HEAD', () => {
  async function setUp() {
    const upstream = await startRegistry({ auth: 'bearer' });
    const file = join(scratchDirectory(), 'config.json');
    writeFileSync(file, JSON.stringify({ auths: { [upstream.host]: PAID } }));
    const cache = await startTestCache({
      config: { upstreams: { logins: [{ name: 'paid', match: upstream.host, file }] } },
    });
    const limit = { 'retry-after': '600' };
    upstream.inject(
      (seen, response) =>
        seen.kind === 'manifest' && upstream.hasAnonymousToken(seen) && refuse(response, 429, 'LIMIT', limit),
    );
    return { upstream, cache, image: upstream.add('app:1', randomImage()), client: new Puller(cache, upstream, 'app') };
  }

  test('a cluster-wide credential fetches a new public image for anyone', async () => {
    const { client, image } = await setUp();
    expect(await client.pull('1')).toBe(image.digest);
  });

  test("the operator's fill records it as public", async () => {
    const { upstream, cache } = await setUp();
    expect(await cache.calls.fill({ image: `${upstream.host}/app:1` })).toMatchObject({ stored: { private: false } });
  });

  test('a private image stays private', async () => {
    const { upstream, cache, client, image } = await setUp();
    upstream.protect('app', { [PAID.username]: PAID.password });
    expect(await cache.calls.fill({ image: `${upstream.host}/app:1` })).toMatchObject({ stored: { private: true } });
    for (const path of ['manifests/1', `manifests/${image.digest}`, `blobs/${image.layers[0].digest}`])
      expect(await client.status(path), path).toBe(401);
  });
});

test('a cluster-wide credential fetches nothing for anyone from a repository that has just turned private', async () => {
  const upstream = await startRegistry({ auth: 'bearer' });
  const file = join(scratchDirectory(), 'config.json');
  writeFileSync(file, JSON.stringify({ auths: { [upstream.host]: PAID } }));
  const cache = await startTestCache({
    config: { upstreams: { logins: [{ name: 'paid', match: upstream.host, file }] } },
  });
  const client = new Puller(cache, upstream, 'app');
  upstream.add('app:1', randomImage());
  await client.pull('1');
  upstream.protect('app', { [PAID.username]: PAID.password });
  const secret = upstream.add('app:2', randomImage());
  for (const path of [`blobs/${secret.layers[0].digest}`, `manifests/${secret.digest}`])
    expect(await client.status(path), path).toBe(401);
});

test("the wait for a response's headers is upstreams.responseTimeout", async () => {
  const upstream = await startRegistry();
  const cache = await startTestCache({ config: { upstreams: { responseTimeout: '100ms', stallTimeout: '5m' } } });
  const [layer] = upstream.add('app:1', randomImage()).layers;
  const client = new Puller(cache, upstream, 'app');
  upstream.inject(({ kind }) => kind === 'blob' && sleep(1500));
  expect(await client.status(`blobs/${layer.digest}`)).toBe(502);
  cache.configure({ upstreams: { responseTimeout: '1m' } });
  await client.get('blobs', layer.digest);
});

test("a Docker Hub name that looks like a host and port is Docker Hub's, unless there is such a host", async () => {
  const hub = await startRegistry();
  const resolver = async (host: string) => {
    if (host === 'intranet') return [{ address: '127.0.0.1', family: 4 }];
    throw new Error(`${host} does not resolve in tests`);
  };
  const registries = [{ host: 'docker.io', mirrors: [{ host: hub.host }] }];
  const cache = await startTestCache({ config: { upstreams: { allow: [], registries } }, overrides: { resolver } });
  const { digest } = hub.add('team_2/app:1', randomImage());
  hub.add('intranet_2/app:1', randomImage());
  const head = (path: string) => fetch(`${cache.url}/v2/${path}/manifests/1`, { method: 'HEAD' });
  expect((await head('team_2/app')).headers.get('docker-content-digest')).toBe(digest);
  await untilStored(cache, 'team_2/app:1', digest);
  expect((await head('intranet_2/app')).status).toBe(403);
  expect(Object.keys(await storedIn(cache))).toEqual(['team_2/app:1']);
});

test('a client that reads nothing is dropped after the idle time', async () => {
  async function* endless() {
    for (;;) yield Buffer.alloc(1024 * 1024);
  }
  const ended = Promise.withResolvers<unknown>();
  const server = await serve((_, response) => {
    const left = new AbortController();
    response.once('close', () => left.abort(new Error('dropped')));
    void sendChunks(endless(), response, left.signal, () => {}, 50).catch(ended.resolve);
  });
  const socket = connect(server.port, '127.0.0.1').pause();
  onTestFinished(() => void socket.destroy());
  socket.on('error', () => {}).write('GET / HTTP/1.1\r\nhost: larder\r\n\r\n');
  expect(String(await ended.promise)).toContain('dropped');
});

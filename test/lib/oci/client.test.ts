/** The ways in which real registries differ, each played by a scripted one. */
import { chmodSync, writeFileSync } from 'node:fs';
import { request as forward } from 'node:http';
import { join } from 'node:path';
import { Readable } from 'node:stream';
import { buffer, text } from 'node:stream/consumers';
import { gzipSync } from 'node:zlib';
import { expect, onTestFinished, test } from 'vitest';
import { DockerConfig } from '../../../lib/credentials/docker-config.ts';
import { type HostSettings, RegistryClient } from '../../../lib/oci/client.ts';
import type { Credential } from '../../../lib/oci/credential.ts';
import { digestTag } from '../../../lib/oci/digest.ts';
import { describe, MediaType } from '../../../lib/oci/manifest.ts';
import { issueCa, issueServer } from '../../../operator/certificates/x509.ts';
import { scratchDirectory } from '../../support/directory.ts';
import { serve } from '../../support/http.ts';
import { blobOf, randomBlob, randomImage, randomIndex } from '../../support/images.ts';
import { type RegistryOptions, refuse, startRegistry } from '../../support/registry.ts';

const CREDENTIAL = { username: 'robot$ci', password: 'pass:word' };

async function setUp(options: RegistryOptions = {}, settings: HostSettings = {}) {
  const registry = await startRegistry(options);
  const client = new RegistryClient(() => ({ plainHttp: true, ...settings }));
  onTestFinished(() => client.close());
  const image = registry.add('app:1', randomImage({ layers: [300_000] }));
  const open = (credential?: Credential, repository = 'app') =>
    client.repository({ registry: registry.host, repository }, credential);
  const read = async (credential?: Credential) => buffer((await open(credential).blob(image.layers[0]!.digest)).chunks);
  return { registry, client, image, layer: image.layers[0]!, open, read };
}

test.for(['basic', 'bearer'] as const)('logs in with %s, and reuses its token and connections', async (auth) => {
  const { registry, image, open } = await setUp({ auth });
  registry.protect('app', { [CREDENTIAL.username]: CREDENTIAL.password });
  for (let n = 0; n < 20; n++) expect((await open(CREDENTIAL).resolve('1')).digest).toBe(image.digest);
  expect(registry.seen('HEAD')).toHaveLength(21);
  expect(registry.seen('GET', 'token')).toHaveLength(auth === 'bearer' ? 1 : 0);
  expect(registry.connections).toBeLessThan(4);
  await expect(open().resolve('1')).rejects.toMatchObject({ reason: 'LoginRefused' });
  await expect(open({ ...CREDENTIAL, password: 'wrong' }).resolve('1')).rejects.toMatchObject({
    reason: 'LoginRefused',
  });
});

test('gets a new token when one has expired early', async () => {
  const { registry, open, read, layer } = await setUp({ auth: 'bearer' });
  await open().resolve('1');
  const old = registry.requests.at(-1)!.headers.authorization;
  const challenge = { 'www-authenticate': `Bearer realm="${registry.url}/token",service="test"` };
  registry.inject(
    ({ headers }, response) => headers.authorization === old && refuse(response, 401, 'UNAUTHORIZED', challenge),
  );
  expect(await read()).toEqual(layer.bytes);
});

test('asks for a token by GET, keeps one that states no lifetime, and renews one that has run out', async () => {
  const { registry, open } = await setUp();
  const challenge = { 'www-authenticate': `Bearer realm="${registry.url}/token",service="test"` };
  let answer: object = { token: 'granted' };
  registry.inject(({ kind, method, headers }, response) => {
    if (kind === 'token') return method === 'GET' ? !!response.end(JSON.stringify(answer)) : refuse(response, 404);
    return headers.authorization !== 'Bearer granted' && refuse(response, 401, 'UNAUTHORIZED', challenge);
  });
  const tokensAfterUseBy = async (credential: Credential) => {
    await open(credential).resolve('1');
    return registry.seen('GET', 'token').length;
  };
  expect([await tokensAfterUseBy(CREDENTIAL), await tokensAfterUseBy(CREDENTIAL)]).toEqual([1, 1]);
  answer = { token: 'granted', expires_in: 0.05 };
  await expect.poll(() => tokensAfterUseBy({ ...CREDENTIAL, username: 'brief' })).toBeGreaterThan(2);
});

test('swaps an identity token at a service on another host, and takes access_token', async () => {
  const { registry, image, open } = await setUp();
  let form = new URLSearchParams();
  const service = await serve(async (request, response) => {
    form = new URLSearchParams(await text(request));
    response.end('{"access_token":"granted"}');
  });
  const challenge = { 'www-authenticate': `Bearer realm="${service.url}/oauth2/token",service="acr"` };
  registry.inject(
    ({ headers }, response) =>
      headers.authorization !== 'Bearer granted' && refuse(response, 401, 'UNAUTHORIZED', challenge),
  );
  expect((await open({ identityToken: 'refresh' }).resolve('1')).digest).toBe(image.digest);
  expect(Object.fromEntries(form)).toMatchObject({
    refresh_token: 'refresh',
    service: 'acr',
    scope: 'repository:app:pull',
  });
});

test('never sends a credential to the host that a redirect names, even when that asks for one', async () => {
  const { registry, layer, read } = await setUp({ auth: 'basic' });
  const storage = await startRegistry({ auth: 'bearer' });
  storage.repository('app').blobs.set(layer.digest, layer.bytes);
  registry.protect('app', { [CREDENTIAL.username]: CREDENTIAL.password });
  registry.inject(
    ({ headers, url }, response) =>
      !!headers.authorization && !!response.writeHead(307, { location: storage.url + url.pathname }).end(),
  );
  expect(await read(CREDENTIAL)).toEqual(layer.bytes);
  expect(storage.requests.filter(({ headers }) => headers.authorization?.startsWith('Basic'))).toEqual([]);
});

test.for(["name=it's", 'name=it%27s', "a='&b=%27"])('sends the signed query %s as it was written', async (query) => {
  const { registry, layer, read } = await setUp();
  registry.inject(({ kind }, response) => {
    if (kind === 'blob') return !!response.writeHead(307, { location: `/signed?${query}` }).end();
    return !!response.writeHead(response.req.url === `/signed?${query}` ? 200 : 403).end(layer.bytes);
  });
  expect(await read()).toEqual(layer.bytes);
});

test('follows a redirect of a manifest to another host', async () => {
  const { registry, image, open } = await setUp();
  const backend = await startRegistry({ auth: 'bearer' });
  backend.add('region/app:1', image);
  registry.inject(
    ({ tagOrDigest }, response) =>
      !!response.writeHead(307, { location: `${backend.url}/v2/region/app/manifests/${tagOrDigest}` }).end(),
  );
  expect(await open().resolve('1')).toEqual(describe(image.manifest));
  expect((await open().manifest(image.digest)).bytes).toEqual(image.manifest.bytes);
});

test('leaves a layer packed that is labelled with its own compression', async () => {
  const { registry, open } = await setUp();
  const layer = blobOf(gzipSync('content'));
  registry.inject((_, response) => !!response.writeHead(200, { 'content-encoding': 'gzip' }).end(layer.bytes));
  expect(await buffer((await open().blob(layer.digest)).chunks)).toEqual(layer.bytes);
});

test('follows a relative redirect out of /v2/, and stops a loop without showing its query', async () => {
  const { registry, layer, read } = await setUp();
  let looping = false;
  registry.inject(({ kind }, response) => {
    if (kind === 'blob' || looping)
      return !!response.writeHead(302, { location: '/artifacts/x?signature=secret' }).end();
    return !!response.end(layer.bytes);
  });
  expect(await read()).toEqual(layer.bytes);
  looping = true;
  await expect(read()).rejects.toThrow(/^GET http:[^?]+: more than 10 redirects$/);
});

test.for([
  ['no digest', { 'content-type': MediaType.ociManifest }, 200],
  ['the type text/plain', { 'content-type': 'text/plain', 'docker-content-digest': randomImage().digest }, 200],
  ['a 405', {}, 405],
] as const)('resolves by GET when HEAD gives %s', async ([, headers, status]) => {
  const { registry, image, open } = await setUp();
  registry.inject(({ method }, response) =>
    method === 'HEAD'
      ? !!response.writeHead(status, { ...headers, 'content-length': 5 }).end()
      : !!response
          .writeHead(200, {
            'content-type': 'text/plain; charset=utf-8',
            'docker-content-digest': randomImage().digest,
          })
          .end(image.manifest.bytes),
  );
  expect(await open().resolve('1')).toEqual(describe(image.manifest));
});

test('names every manifest type that it takes, and asks for no encoding', async () => {
  const { registry, open } = await setUp();
  await open().manifest('1');
  const { headers } = registry.requests[0]!;
  for (const type of Object.values(MediaType)) expect(headers.accept).toContain(type);
  expect(headers['accept-encoding']).toBe('identity');
});

test('refuses a manifest that is not the digest asked for, or is too large', async () => {
  const { registry, image, open } = await setUp();
  registry.inject(
    ({ tagOrDigest }, response) =>
      !!response.end(tagOrDigest === '1' ? Buffer.alloc(5 << 20) : randomImage().manifest.bytes),
  );
  await expect(open().manifest(image.digest)).rejects.toThrow('has the content of');
  await expect(open().manifest('1')).rejects.toThrow('larger than the limit');
});

test('follows pages of tags, and drops nulls and digests', async () => {
  const { registry, image, open, client } = await setUp({ pageSize: 1 });
  registry.add('other:1', image);
  expect(await client.catalog(registry.host)).toEqual(['app', 'other']);
  registry.inject(({ url }, response) => {
    const page = url.searchParams.get('next_page');
    if (page !== 'c')
      response.setHeader(
        'link',
        page ? '<?next_page=c>; rel="next"' : `<${registry.url}${url.pathname}?next_page=b>; rel="next"`,
      );
    return !!response.end(JSON.stringify({ tags: page === 'b' ? null : [page ?? 'a', null, image.digest] }));
  });
  expect(await open().tags()).toEqual(['a', 'c']);
});

test('finds referrers under their tag when there is no API for them', async () => {
  const { registry, image, open } = await setUp();
  expect(await open().referrers(image.digest)).toEqual([]);
  const list = registry.add(`app:${digestTag(image.digest)}`, randomIndex([randomImage({ subject: image })]));
  expect(await open().referrers(image.digest)).toMatchObject([{ digest: list.children[0]!.digest }]);
});

test.for([
  [404, {}, { reason: 'NotFound', code: 'NOT_THERE' }],
  [401, {}, { reason: 'LoginRefused' }],
  [403, { 'content-type': 'text/html' }, { reason: 'Unreachable' }],
  [429, { 'retry-after': '7' }, { reason: 'RateLimited', retryAfterMs: 7000 }],
  [503, {}, { reason: 'Unreachable', transient: true }],
  [400, {}, { reason: 'Rejected', transient: false }],
] as const)('tells a %s with %j apart', async ([status, headers, failure]) => {
  const { registry, open } = await setUp();
  registry.inject((_, response) => refuse(response, status, 'NOT_THERE', headers));
  await expect(open().manifest('1')).rejects.toMatchObject(failure);
});

test('gives up on a registry that is silent', async () => {
  const { registry, open } = await setUp({}, { timeoutMs: 100 });
  registry.inject(() => true);
  await expect(open().resolve('1')).rejects.toMatchObject({ reason: 'Unreachable' });
});

test('keeps the quota that a registry states', async () => {
  const { registry, client, open } = await setUp();
  registry.inject((_, response) => void response.setHeader('ratelimit-remaining', '3;w=60'));
  await open().resolve('1');
  expect(client.quota(registry.host)).toEqual({ remaining: 3 });
});

test.for([true, false])('resumes a cut download (the registry honours ranges: %s)', async (honours) => {
  const { registry, layer, read } = await setUp();
  registry.inject(({ headers }, response) => {
    if (headers.range) return !honours && !!response.end(layer.bytes);
    response
      .writeHead(200, { 'content-length': layer.size })
      .write(layer.bytes.subarray(0, 100_000), () => response.socket!.end());
    return true;
  });
  expect(await read()).toEqual(layer.bytes);
  expect(registry.requests.at(-1)!.headers.range).toMatch(/^bytes=[1-9]\d*-$/);
});

test.for([true, false])('never gives all of a wrong blob (its length is announced: %s)', async (announced) => {
  const { registry, layer, open } = await setUp();
  const wrong = randomBlob(layer.size).bytes;
  registry.inject(
    (_, response) => !!response.writeHead(200, announced ? { 'content-length': layer.size } : {}).end(wrong),
  );
  let given = 0;
  const consume = async () => {
    for await (const chunk of (await open().blob(layer.digest)).chunks) given += chunk.length;
  };
  await expect(consume()).rejects.toThrow('has the content of');
  expect(given).toBeLessThan(layer.size);
});

test('mounts a blob, uploads one that cannot be mounted, and turns to chunks on a 413', async () => {
  const { registry, layer, open } = await setUp({ auth: 'bearer' }, { chunkSize: 100_000 });
  const put = (repository: string, mountFrom?: string) =>
    open(undefined, repository).putBlob(layer, () => Readable.from([layer.bytes]), { mountFrom });
  expect(await put('mounted', 'app')).toBe('mounted');
  expect(await put('sent', 'absent')).toBe('uploaded');
  registry.inject(({ headers }, response) => Number(headers['content-length']) > 100_000 && refuse(response, 413));
  expect(await put('chunked')).toBe('uploaded');
  expect(registry.seen('PATCH')).toHaveLength(3);
  expect(registry.repository('chunked').blobs.get(layer.digest)).toEqual(layer.bytes);
});

test('takes a 201 for a chunk, and resolves each location against its request', async () => {
  const { registry, layer, open } = await setUp({}, { chunkSize: 100_000 });
  registry.inject(({ method, headers, tagOrDigest }, response) => {
    if (Number(headers['content-length']) > 100_000) return refuse(response, 413);
    const writeHead = response.writeHead.bind(response);
    if (method === 'PATCH') response.writeHead = () => writeHead(201, { location: `${tagOrDigest}?state=1` });
    return false;
  });
  await open(undefined, 'chunked').putBlob(layer, () => Readable.from([layer.bytes]));
  expect(registry.repository('chunked').blobs.get(layer.digest)).toEqual(layer.bytes);
});

test('speaks HTTP to an insecure registry that has no TLS, and to no other', async () => {
  const { image, open } = await setUp({}, { plainHttp: 'fallback' });
  expect((await open().resolve('1')).digest).toBe(image.digest);
  await expect((await setUp({}, { plainHttp: false })).open().resolve('1')).rejects.toMatchObject({
    reason: 'TLSFailure',
  });
});

test('goes through HTTP_PROXY, but not for what NO_PROXY names', async () => {
  const { registry, image } = await setUp();
  const asked: string[] = [];
  const proxy = await serve((request, response) => {
    asked.push(request.url!);
    const { method, headers } = request;
    forward(registry.url + new URL(request.url!).pathname, { method, headers }, (answer) =>
      answer.pipe(response.writeHead(answer.statusCode!, answer.headers)),
    ).end();
  });
  const env = { HTTP_PROXY: proxy.url, NO_PROXY: '.inside.test' };
  const client = new RegistryClient(() => ({
    plainHttp: true,
    env,
    resolver: async () => [{ address: '127.0.0.1', family: 4 }],
  }));
  for (const host of ['outside.test', `a.inside.test:${registry.port}`]) {
    expect((await client.repository({ registry: host, repository: 'app' }).manifest('1')).digest).toBe(image.digest);
  }
  expect(asked).toEqual(['http://outside.test/v2/app/manifests/1']);
});

test('trusts the given CA for an HTTPS proxy too', async () => {
  const { image } = await setUp();
  const ca = await issueCa(Date.now());
  const { certificate, key } = await issueServer(ca, ['localhost'], Date.now());
  const proxy = await serve((_, response) => response.end(image.manifest.bytes), {
    tls: { cert: certificate.toString(), key },
  });
  const read = (settings: object) =>
    new RegistryClient(() => ({ plainHttp: true, env: { HTTP_PROXY: `https://localhost:${proxy.port}` }, ...settings }))
      .repository({ registry: 'outside.test', repository: 'app' })
      .manifest('1');
  await expect(read({})).rejects.toMatchObject({ reason: 'TLSFailure' });
  expect((await read({ ca: [ca.certificate.toString()] })).digest).toBe(image.digest);
});

test("reads Docker's credentials, and asks its helpers", async () => {
  const directory = scratchDirectory();
  const helper = join(directory, 'docker-credential-test');
  writeFileSync(
    helper,
    `#!/bin/sh\nread server\necho "{\\"Username\\":\\"<token>\\",\\"Secret\\":\\"for $server\\"}"\n`,
  );
  chmodSync(helper, 0o755);
  const auths = { 'https://index.docker.io/v1/': { auth: btoa('me:a:b') } };
  const config = new DockerConfig(
    { auths, credHelpers: { 'a.test': 'test', 'b.test': 'absent' } },
    { PATH: directory },
  );
  expect(await config.credential('docker.io')).toEqual({ username: 'me', password: 'a:b' });
  expect(await config.credential('a.test')).toEqual({ identityToken: 'for a.test' });
  expect(await config.credential('c.test')).toBeUndefined();
  await expect(config.credential('b.test')).rejects.toThrow(
    'docker-credential-absent failed for b.test: it is not installed',
  );
});

test('a manifest holds no more memory than its own bytes', async () => {
  const { open, image } = await setUp();
  const { bytes } = await open().manifest('1');
  expect([bytes.equals(image.manifest.bytes), bytes.buffer.byteLength]).toEqual([true, image.manifest.size]);
});

/** What `/v2/` says to Docker, which takes a challenge from nowhere else. e2e/interop has the real client. */
import { get } from 'node:http';
import { expect, test } from 'vitest';
import { startTestCache, startTestProxy } from '../support/cache.ts';
import { randomImage } from '../support/images.ts';
import { refuse, startRegistry } from '../support/registry.ts';

const DOCKER = { 'user-agent': 'docker/20.10.24 go/go1.19.8' };

function ping(url: string, headers: Record<string, string>) {
  return new Promise<[number?, string?]>((resolve, reject) => {
    get(`${url}/v2/`, { headers }, (response) =>
      resolve([response.resume().statusCode, response.headers['www-authenticate']]),
    ).on('error', reject);
  });
}

test.for(['cache', 'proxy'])('the %s asks Docker for a token, and nobody else', async (which) => {
  const upstream = await startRegistry({ auth: 'bearer' });
  for (const name of ['public', 'private']) upstream.add(`${name}:1`, randomImage());
  upstream.protect('private', { me: 'pass' });
  const cache = await startTestCache();
  const { url } = which === 'cache' ? cache : await startTestProxy(cache.host);
  expect(await ping(url, DOCKER)).toEqual([401, `Bearer realm="${url}/v2/token",service="larder"`]);
  for (const agent of ['kube-probe/1.34', 'containerd/2.0', 'containers/5.30', 'larder'])
    expect(await ping(url, { 'user-agent': agent })).toEqual([200, 'Basic realm="larder"']);

  async function statuses(login?: string) {
    const { token } = await (
      await fetch(`${url}/v2/token`, { headers: login ? { authorization: `Basic ${btoa(login)}` } : {} })
    ).json();
    const headers = { ...DOCKER, authorization: `Bearer ${token}` };
    const paths = ['public', 'private'].map((name) => `${upstream.host.replace(':', '_')}/${name}/manifests/1`);
    return Promise.all(
      ['', ...paths].map(async (path) => (await fetch(`${url}/v2/${path}`, { method: 'HEAD', headers })).status),
    );
  }
  expect([await statuses(), await statuses('me:pass'), await statuses('me:wrong')]).toEqual([
    [200, 200, 401],
    [200, 200, 200],
    [200, 200, 401],
  ]);
});

test.for([
  [{ host: 'cache.test', 'x-forwarded-proto': 'https' }, 'https://cache.test'],
  [{ 'x-forwarded-host': 'cache.test:8443', 'x-forwarded-proto': 'https' }, 'https://cache.test:8443'],
  [{ host: 'cache.test' }, undefined],
  [{ 'x-forwarded-proto': 'https' }, undefined],
  [{ 'x-forwarded-for': '10.0.0.1' }, undefined],
  [{ 'x-forwarded-host': 'a",b="c', 'x-forwarded-proto': 'https' }, undefined],
] as const)('behind a proxy that sends %j, the realm is at %s', async ([headers, origin]) => {
  const { url } = await startTestCache();
  const expected = origin ? [401, `Bearer realm="${origin}/v2/token",service="larder"`] : [200, 'Basic realm="larder"'];
  expect(await ping(url, { ...DOCKER, ...headers })).toEqual(expected);
});

test('a login is checked only where one registry is allowed, and passes in an outage', async () => {
  const upstream = await startRegistry({ auth: 'bearer' });
  const wrong = { authorization: `Basic ${btoa('me:wrong')}` };
  upstream.inject(({ headers }, response) => headers.authorization === wrong.authorization && refuse(response, 401));
  const cache = await startTestCache({ config: { upstreams: { allow: [upstream.host, '127.0.0.1:1'] } } });
  const login = async (headers: Record<string, string>) => (await ping(cache.url, headers))[0];
  expect([await login(wrong), upstream.requests]).toEqual([200, []]);
  cache.configure({ upstreams: { allow: [`${upstream.host}/team`] } });
  expect([await login(wrong), await login({ authorization: `Basic ${btoa('me:right')}` })]).toEqual([401, 200]);
  cache.configure({ upstreams: { allow: [upstream.host], offline: ['*'] } });
  expect(await login(wrong)).toBe(200);
  cache.configure({ upstreams: { allow: [upstream.host], offline: [] } });
  await upstream.stop();
  expect(await login(wrong)).toBe(200);
});

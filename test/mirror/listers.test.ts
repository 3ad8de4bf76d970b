import { json } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { Connection } from '../../lib/oci/http/connection.ts';
import { searchRepositories } from '../../mirror/listers.ts';
import { serve } from '../support/http.ts';

/** Docker Hub's account and search APIs, with three pages each. Every host is dialled here. */
async function startHub() {
  const hosts = new Set<string>();
  const { host } = await serve((request, response) => {
    const { pathname, searchParams } = new URL(request.url!, 'http://hub');
    const page = Number(searchParams.get('page'));
    const answer = (body, status = 200) => response.writeHead(status).end(JSON.stringify(body));
    if (pathname === '/v1/search')
      return answer({ num_pages: 3, results: [{ name: `${searchParams.get('q')}/${page}` }] });
    if (pathname === '/v2/namespaces/team/repositories' && request.headers.authorization === 'Bearer session') {
      return answer({ next: page < 3 ? 'more' : null, results: [{ name: `app${page}` }] });
    }
    return void json(request).then(({ password }: any) =>
      password === 'right' ? answer({ token: 'session' }) : answer({}, 401),
    );
  });
  const connection = (name) => {
    hosts.add(name);
    return new Connection(name, { endpoint: host, plainHttp: true });
  };
  return { hosts, connection };
}

test("the dockerhub lister pages through the credential's own repositories", async () => {
  const { hosts, connection } = await startHub();
  const list = (credential?) =>
    searchRepositories({ type: 'dockerhub' }, 'registry.hub.docker.com', { connection, credential });
  expect(await list({ username: 'team', password: 'right' })).toEqual(['team/app1', 'team/app2', 'team/app3']);
  expect([...hosts]).toEqual(['hub.docker.com']);
  await expect(list({ username: 'team', password: 'wrong' })).rejects.toMatchObject({ reason: 'LoginRefused' });
  await expect(list()).rejects.toThrow('needs a user and password');
});

test('the index lister searches, and stops once it is past the limit', async () => {
  const { hosts, connection } = await startHub();
  const lister = { type: 'index', search: 'a&b' } as const;
  expect(await searchRepositories(lister, 'registry.hub.docker.com', { connection })).toEqual([
    'a&b/1',
    'a&b/2',
    'a&b/3',
  ]);
  expect(await searchRepositories({ ...lister, maxItems: 1 }, 'a.example', { connection })).toHaveLength(2);
  expect([...hosts]).toEqual(['index.docker.io', 'a.example']);
});

import { expect, test } from 'vitest';
import { Engine } from '../../../mirror/engine.ts';
import { serve } from '../../support/http.ts';
import { randomImage } from '../../support/images.ts';
import { startRegistry } from '../../support/registry.ts';
import { read } from './reading.ts';

test("a task with auth-refresh creates its ECR repository, once, and pushes with the identity's credential", async () => {
  const registry = await startRegistry();
  for (const tag of ['1', '2']) registry.add(`app:${tag}`, randomImage());
  registry.protect('copy', { AWS: 'token' });
  const actions: string[] = [];
  const api = await serve(({ headers }, response) => {
    actions.push(String(headers['x-amz-target']).split('.')[1]);
    if (actions.at(-1) === 'DescribeRepositories')
      response.writeHead(400).end('{"__type":"RepositoryNotFoundException"}');
    else response.end(JSON.stringify({ authorizationData: [{ authorizationToken: btoa('AWS:token') }] }));
  });
  const file = read(`
tasks:
- name: ecr
  source: {registry: a.example}
  target: {registry: 123456789012.dkr.ecr.eu-west-1.amazonaws.com, auth-refresh: 10h}
  mappings: [{from: app, to: copy}]
`);
  // Both registries are dialled on the loopback, and the SDK is given its endpoint and identity.
  const engineOptions = {
    settingsFor: () => ({ endpoint: registry.host, plainHttp: true }),
    credential: async () => undefined,
    env: {},
    cloud: { endpoint: api.url, awsCredentials: { accessKeyId: 'TESTKEY', secretAccessKey: 'test-secret' } },
  };
  using engine = new Engine(file, engineOptions, () => {});
  expect(await engine.run({ signal: new AbortController().signal })).toMatchObject({ ok: true, counts: { copied: 2 } });
  expect(actions).toEqual(['GetAuthorizationToken', 'DescribeRepositories', 'CreateRepository']);
  expect(registry.repository('copy').tags).toEqual(registry.repository('app').tags);
});

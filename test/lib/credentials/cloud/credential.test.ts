import { generateKeyPairSync, verify } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { text } from 'node:stream/consumers';
import { inspect } from 'node:util';
import { UserRefreshClient } from 'google-auth-library';
import { describe, expect, onTestFinished, test } from 'vitest';
import { cloudCredential, cloudOf } from '../../../../lib/credentials/cloud/credential.ts';
import { ecrApiOf, ensureEcrRepository } from '../../../../lib/credentials/cloud/ecr.ts';

// Every test gives both an identity and an endpoint, so no SDK looks for either.

/** A token endpoint on loopback. `answer` gives a status and a JSON body. */
async function standIn(answer) {
  const requests: any[] = [];
  const server = createServer((request, response) => {
    void text(request).then((body) => {
      const seen = {
        url: request.url,
        headers: request.headers,
        body,
        form: Object.fromEntries(new URLSearchParams(body)),
      };
      requests.push(seen);
      const [status, json] = answer(seen);
      response.writeHead(status, { 'content-type': 'application/json' }).end(JSON.stringify(json));
    });
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => server.close().closeAllConnections());
  return { endpoint: `http://127.0.0.1:${(server.address() as any).port}`, requests };
}

const encode = (value) => Buffer.from(JSON.stringify(value)).toString('base64url');

test.each([
  ['123456789012.dkr.ecr.eu-west-1.amazonaws.com', 'aws'],
  ['123456789012.dkr.ecr.cn-north-1.amazonaws.com.cn', 'aws'],
  ['123456789012.dkr-ecr-fips.us-east-1.on.aws', 'aws'],
  ['123456789012.dkr.ecr.us-iso-east-1.c2s.ic.gov', 'aws'],
  ['123456789012.dkr.ecr.us-isob-east-1.sc2s.sgov.gov', 'aws'],
  ['gcr.io', 'google'],
  ['eu.gcr.io', 'google'],
  ['europe-west3-docker.pkg.dev', 'google'],
  ['team.azurecr.io', 'azure'],
  ['public.ecr.aws', undefined],
  ['123456789012.dkr.ecr.eu-west-1.amazonaws.com.example', undefined],
  ['notgcr.io', undefined],
  ['team.azurecr.io.example', undefined],
])('%s is run by %s', (registry, provider) => {
  expect(cloudOf(registry)).toBe(provider);
});

describe('ECR', () => {
  const registry = '123456789012.dkr.ecr.eu-west-1.amazonaws.com';
  const awsCredentials = { accessKeyId: 'TESTKEY', secretAccessKey: 'test-secret' };
  const actionOf = ({ headers }) => headers['x-amz-target'].split('.')[1];

  test("a credential comes from a request signed for the registry's region, and is renewed before it expires", async () => {
    let now = Date.now();
    let issued = 0;
    const { endpoint, requests } = await standIn(() => [
      200,
      { authorizationData: [{ authorizationToken: btoa(`AWS:token-${++issued}`), expiresAt: now / 1000 + 12 * 3600 }] },
    ]);
    const credential = cloudCredential('aws', registry, { endpoint, awsCredentials, now: () => now });
    expect(await credential()).toEqual({ username: 'AWS', password: 'token-1' });
    expect(actionOf(requests[0])).toBe('GetAuthorizationToken');
    expect(requests[0].headers.authorization).toMatch(/Credential=TESTKEY\/\d+\/eu-west-1\/ecr\/aws4_request/);
    now += 7 * 3600_000;
    await expect.poll(credential).toEqual({ username: 'AWS', password: 'token-2' });
  });

  test("a refusal gives the provider's reason", async () => {
    const { endpoint } = await standIn(() => [400, { __type: 'AccessDeniedException', message: 'not authorized' }]);
    await expect(cloudCredential('aws', registry, { endpoint, awsCredentials })()).rejects.toMatchObject({
      reason: 'LoginRefused',
      message: `no aws credential for ${registry}: not authorized`,
    });
    await expect(ensureEcrRepository({ registry, repository: 'a' }, { endpoint, awsCredentials })).rejects.toThrow(
      `cannot create ${registry}/a: not authorized`,
    );
  });

  test('a repository is created when absent, and losing a race to create it is no failure', async () => {
    const { endpoint, requests } = await standIn((request) => {
      if (actionOf(request) === 'DescribeRepositories') {
        return request.body.includes('old') ? [200, {}] : [400, { __type: 'RepositoryNotFoundException' }];
      }
      return request.body.includes('raced') ? [400, { __type: 'RepositoryAlreadyExistsException' }] : [200, {}];
    });
    const ensure = (repository) => ensureEcrRepository({ registry, repository }, { endpoint, awsCredentials });
    expect([await ensure('old'), await ensure('team/new'), await ensure('raced')]).toEqual([
      'present',
      'created',
      'present',
    ]);
    expect(
      requests.filter((each) => actionOf(each) === 'CreateRepository').map(({ body }) => JSON.parse(body)),
    ).toEqual([
      { registryId: '123456789012', repositoryName: 'team/new' },
      { registryId: '123456789012', repositoryName: 'raced' },
    ]);
  });
});

describe('Google', () => {
  const { privateKey, publicKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
  const googleKey = JSON.stringify({
    type: 'service_account',
    client_email: 'mirror@project.example',
    private_key: privateKey.export({ type: 'pkcs8', format: 'pem' }),
  });
  const granted = () => [200, { access_token: 'access', expires_in: 3600, token_type: 'Bearer' }];

  test("a service account's key signs an assertion, which is swapped for a token", async () => {
    const { endpoint, requests } = await standIn(granted);
    const credential = await cloudCredential('google', 'eu.gcr.io', { endpoint, googleKey })();
    expect(credential).toEqual({ username: 'oauth2accesstoken', password: 'access' });
    expect(requests[0].form.grant_type).toBe('urn:ietf:params:oauth:grant-type:jwt-bearer');
    const [header, claims, signature] = requests[0].form.assertion.split('.');
    expect(verify('sha256', Buffer.from(`${header}.${claims}`), publicKey, Buffer.from(signature, 'base64url'))).toBe(
      true,
    );
    expect(JSON.parse(Buffer.from(claims, 'base64url').toString())).toMatchObject({ iss: 'mirror@project.example' });
  });

  test("any of the SDK's identities gives the credential", async () => {
    const { endpoint } = await standIn(granted);
    const googleClient = new UserRefreshClient({ refreshToken: 'refresh', endpoints: { oauth2TokenUrl: endpoint } });
    expect(await cloudCredential('google', 'us-docker.pkg.dev', { googleClient })()).toMatchObject({
      password: 'access',
    });
  });

  test('a failure names its cause, and holds neither key nor assertion', async () => {
    const { endpoint, requests } = await standIn(() => [
      400,
      { error: 'invalid_grant', error_description: 'Key revoked' },
    ]);
    const failure = (key) =>
      cloudCredential('google', 'gcr.io', { endpoint, googleKey: key })().catch((error) => error);
    const refused = await failure(googleKey);
    expect(refused).toMatchObject({ reason: 'LoginRefused', message: expect.stringContaining('Key revoked') });
    expect(inspect(refused, { depth: 20 })).not.toContain(requests[0].form.assertion);
    expect((await failure('secret text')).message).toBe(
      "no google credential for gcr.io: the service account's key is not JSON",
    );
    expect((await failure('{"type":"external_account"}')).message).toContain('lacks client_email or private_key');
  });
});

describe('Azure', () => {
  const azureCredential = { getToken: async (scope) => ({ token: `entra for ${scope}`, expiresOnTimestamp: 0 }) };

  test('an Entra token is swapped for a refresh token, which is kept as long as it says', async () => {
    let now = 0;
    const token = `${encode({})}.${encode({ exp: 3 * 3600 })}.signature`;
    const { endpoint, requests } = await standIn(() => [200, { refresh_token: token }]);
    const credential = cloudCredential('azure', 'team.azurecr.io', { endpoint, azureCredential, now: () => now });
    expect(await credential()).toEqual({ username: '00000000-0000-0000-0000-000000000000', password: token });
    now = 3600_000;
    await credential();
    expect(requests).toMatchObject([
      {
        url: '/oauth2/exchange',
        form: {
          grant_type: 'access_token',
          service: 'team.azurecr.io',
          access_token: 'entra for https://containerregistry.azure.net/.default',
        },
      },
    ]);
  });

  test.each([
    [401, 'LoginRefused'],
    [429, 'RateLimited'],
    [503, 'Unreachable'],
    [200, 'Unreachable'],
  ])('an empty %d is %s', async (status, reason) => {
    const { endpoint } = await standIn(() => [status, null]);
    await expect(cloudCredential('azure', 'team.azurecr.io', { endpoint, azureCredential })()).rejects.toMatchObject({
      reason,
    });
  });

  test("a host that is not the provider's gets no token", async () => {
    const { endpoint, requests } = await standIn(() => [200, { refresh_token: 'token' }]);
    const credential = cloudCredential('azure', 'team.azurecr.io.example', { endpoint, azureCredential });
    await expect(credential()).rejects.toMatchObject({ reason: 'Forbidden' });
    expect(requests).toEqual([]);
  });
});

test("an ECR host's token comes from the API of its own kind", () => {
  expect(ecrApiOf('123456789012.dkr.ecr.eu-west-1.amazonaws.com')).toEqual({ region: 'eu-west-1' });
  expect(ecrApiOf('123456789012.dkr-ecr-fips.us-east-1.on.aws')).toEqual({
    region: 'us-east-1',
    useFipsEndpoint: true,
    useDualstackEndpoint: true,
  });
});

/** Ways of Distribution that have stopped other caches. */
import { mkdir, writeFile } from 'node:fs/promises';
import { request as forward } from 'node:http';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { expect, onTestFinished, test, vi } from 'vitest';
import { startTestCache } from '../../test/support/cache.ts';
import { scratchDirectory } from '../../test/support/directory.ts';
import { serve } from '../../test/support/http.ts';
import { randomImage } from '../../test/support/images.ts';
import { Puller } from '../../test/support/puller.ts';
import { isAttachmentLookup, startRegistry } from '../../test/support/registry.ts';
import { Distribution } from '../support/distribution.ts';
import { S3Server } from '../support/s3.ts';

async function setUp(distribution: Distribution) {
  onTestFinished(() => distribution.close());
  const upstream = await startRegistry();
  const cache = await startTestCache({
    config: { cache: { freshFor: '1h' } },
    openStore: () => distribution.openStore(),
  });
  const fill = async (name: string) => {
    const image = upstream.add(name, randomImage());
    expect(await cache.calls.fill({ image: `${upstream.host}/${name}` })).toMatchObject({ state: 'stored' });
    return image;
  };
  return { upstream, cache, fill, client: new Puller(cache, upstream, 'app') };
}

test('a redirect to object storage is a hit', async () => {
  const s3 = await S3Server.start();
  onTestFinished(() => s3.close());
  const distribution = await Distribution.start({
    config: { storage: { s3: s3.parameters, delete: { enabled: true } } },
  });
  const { upstream, fill, client } = await setUp(distribution);
  const image = await fill('app:1');
  const inStore = new Puller(distribution, upstream, 'app');
  expect((await inStore.fetch(`blobs/${image.layers[0].digest}`, { redirect: 'manual' })).status).toBe(307);

  // The fill ends with six lookups: the referrers API, its fallback tag, and four tags of attachments.
  await expect.poll(() => upstream.requests.filter(isAttachmentLookup)).toHaveLength(6);
  await client.resolve('1');
  const before = upstream.requests.length;
  expect(await client.pull('1')).toBe(image.digest);
  expect(upstream.requests.slice(before)).toEqual([]);
});

test('S3 is reached with a web identity and no keys, by the cache too', async () => {
  const s3 = await S3Server.start();
  onTestFinished(() => s3.close());
  const { accesskey, secretkey, ...keyless } = s3.parameters;
  const granted = `<AssumeRoleWithWebIdentityResponse><AssumeRoleWithWebIdentityResult><Credentials>
    <AccessKeyId>${accesskey}</AccessKeyId><SecretAccessKey>${secretkey}</SecretAccessKey>
    <Expiration>2099-01-01T00:00:00Z</Expiration>
  </Credentials></AssumeRoleWithWebIdentityResult></AssumeRoleWithWebIdentityResponse>`;
  const shown: (string | null)[] = [];
  // Distribution's SDK sends its calls for STS to the endpoint of the storage too.
  const endpoint = await serve(async (request, response) => {
    const { method, url, headers } = request;
    if (url === '/') {
      shown.push(new URLSearchParams(await text(request)).get('WebIdentityToken'));
      return response.end(granted);
    }
    const inner = forward(s3.url + url, { method, headers }, (answer) =>
      answer.pipe(response.writeHead(answer.statusCode!, answer.headers)),
    );
    return request.pipe(inner.on('error', () => response.destroy()));
  });

  const env = {
    AWS_ROLE_ARN: 'arn:aws:iam::111122223333:role/larder',
    AWS_WEB_IDENTITY_TOKEN_FILE: join(scratchDirectory(), 'token'),
    AWS_EC2_METADATA_DISABLED: 'true',
    AWS_ACCESS_KEY_ID: '',
    AWS_PROFILE: '',
  };
  await writeFile(env.AWS_WEB_IDENTITY_TOKEN_FILE, 'projected');
  for (const [name, value] of Object.entries(env)) vi.stubEnv(name, value);
  onTestFinished(() => void vi.unstubAllEnvs());
  const storage = { s3: { ...keyless, regionendpoint: endpoint.url }, delete: { enabled: true } };
  const { upstream, cache, fill, client } = await setUp(await Distribution.start({ config: { storage } }));

  const image = await fill('app:1');
  expect((await cache.calls.collect({ trigger: 'demand' })).error).toBeUndefined();
  await upstream.stop();
  expect(await client.pull('1')).toBe(image.digest);
  expect(shown).toEqual(['projected', 'projected']);
});

test.for(['_layers/sha256', '_manifests', '_manifests/revisions/sha256', '_manifests/tags/half/index'])(
  'a repository with only %s stops no collection',
  async (leftover) => {
    const distribution = await Distribution.start();
    const { upstream, cache, fill, client } = await setUp(distribution);
    const [kept] = [await fill('app:1'), await fill('old:1')];
    await mkdir(join(distribution.storage, 'docker/registry/v2/repositories/a.test/half', leftover), {
      recursive: true,
    });
    await cache.calls.remove({ image: `${upstream.host}/old:1` });
    const { error, bytesFreed } = await cache.calls.collect({ trigger: 'demand' });
    expect(error).toBeUndefined();
    expect(bytesFreed).toBeGreaterThan(1024);
    await upstream.stop();
    expect(await client.pull('1')).toBe(kept.digest);
  },
);

/** How the cache finds its way to Distribution's bucket, as it is bundled. The buckets here only answer one listing. */
import { execFile } from 'node:child_process';
import { generateKeyPairSync } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { createServer, type RequestListener } from 'node:http';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { build } from 'esbuild';
import { expect, test } from 'vitest';
import { Bucket } from '../../cache/store/storage/bucket.ts';
import { BUNDLING } from '../../scripts/build.ts';
import { scratchDirectory } from '../support/directory.ts';
import { serve } from '../support/http.ts';

/** The first page is empty, and the second has one object. */
const answer: RequestListener = ({ url = '' }, response) => {
  const name = url.includes('=second') && 'root/docker/registry/v2/a';
  const page = name ? { items: [{ name, size: '1', updated: '2020-01-01' }] } : { nextPageToken: 'second' };
  const json = { access_token: 't', expires_in: 3600, ...page };
  const ofAzure = name
    ? `<EnumerationResults><Blobs><Blob><Name>${name}</Name><Properties/></Blob></Blobs></EnumerationResults>`
    : '<EnumerationResults><Blobs/><NextMarker>second</NextMarker></EnumerationResults>';
  const ofS3 = name
    ? `<ListBucketResult><Contents><Key>${name}</Key></Contents></ListBucketResult>`
    : '<ListBucketResult><IsTruncated>true</IsTruncated><NextContinuationToken>second</NextContinuationToken></ListBucketResult>';
  if (/storage\/v1|\/token/.test(url)) response.setHeader('content-type', 'application/json').end(JSON.stringify(json));
  else response.setHeader('content-type', 'application/xml').end(url.includes('restype=') ? ofAzure : ofS3);
};

function configFile(storage: object) {
  const file = join(scratchDirectory(), 'config.yml');
  writeFileSync(file, JSON.stringify({ storage: { delete: { enabled: true }, ...storage } }));
  return file;
}

const s3At = (regionendpoint: string) => ({
  s3: { bucket: 'b', region: 'r', regionendpoint, forcepathstyle: true, accesskey: 'a', secretkey: 's' },
});

test("each kind of bucket is listed from the bundle, through Distribution's proxy and not the cache's own", async () => {
  // The proxy answers in place of its targets, whose names exist nowhere.
  const asked = new Set<string>();
  const record: RequestListener = (request, response) => answer(request, (asked.add(request.headers.host!), response));
  const proxy = await serve(record);
  proxy.server.on('connect', (_, socket) => {
    socket.write('HTTP/1.1 200 OK\r\n\r\n');
    createServer(record).emit('connection', socket);
  });
  const key = generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey.export({ type: 'pkcs8', format: 'pem' });
  const login = { accountname: 'a', accountkey: 'a2V5', credentials: { type: 'shared_key' } };
  const credentials = { client_email: 'a@b.test', private_key: key, token_uri: 'http://tokens.test/token' };
  const files = [
    { s3: { ...s3At('s3.test').s3, secure: false, rootdirectory: '/root/' } },
    { azure: { container: 'c', serviceurl: 'http://azure.test', rootdirectory: 'root', ...login } },
    { gcs: { bucket: 'b', rootdirectory: '/root', credentials } },
  ].map(configFile);
  const contents = `
    import { Bucket } from './bucket.ts';
    for (const file of ${JSON.stringify(files)}) {
      const bucket = await Bucket.of(file, process.env);
      for await (const page of bucket.list('')) for (const { key } of page) console.log(key);
      bucket.close();
    }`;
  const outdir = scratchDirectory();
  const resolveDir = join(import.meta.dirname, '../../cache/store/storage');
  await build({ ...BUNDLING, stdin: { contents, resolveDir }, outdir, outExtension: { '.js': '.mjs' } });
  const ofCache = await serve((_, response) => response.writeHead(403).end());
  const { stdout } = await promisify(execFile)(process.execPath, [join(outdir, 'stdin.mjs')], {
    env: {
      HOME: outdir,
      HTTP_PROXY: ofCache.url,
      LARDER_BUCKET_HTTP_PROXY: proxy.url,
      STORAGE_EMULATOR_HOST: 'gcs.test',
    },
  });
  expect([stdout, [...asked]]).toEqual(['a\na\na\n', ['s3.test', 'azure.test', 'tokens.test', 'gcs.test']]);
});

test.for(['key', 'key\n', '0123', '//a+b/c=='])(
  'the variable %j overrides the file as in Distribution, and a bucket that Go would reach directly gets no proxy',
  async (key) => {
    const shown: string[] = [];
    const direct = await serve((request, response) =>
      answer(request, (shown.push(request.headers.authorization!), response)),
    );
    const proxy = await serve((_, response) => response.writeHead(403).end());
    const env = {
      HTTP_PROXY: proxy.url,
      REGISTRY_STORAGE_S3_ACCESSKEY: key,
      REGISTRY_STORAGE_S3_ROOTDIRECTORY: 'root',
    };
    const bucket = await Bucket.of(configFile(s3At(direct.url)), env);
    expect(await Array.fromAsync(bucket.list(''))).toMatchObject([[], [{ key: 'a' }]]);
    expect(shown[0]).toContain(`Credential=${key.trim()}/`);
    bucket.close();
  },
);

test("an object that S3 refuses to delete fails the call, in the bucket's words", async () => {
  const refusal = '<Error><Key>k</Key><Code>AccessDenied</Code><Message>Access Denied</Message></Error>';
  const headers: string[] = [];
  const { url } = await serve((request, response) => {
    headers.push(...Object.keys(request.headers).filter((name) => /md5|checksum/.test(name)));
    response.end(`<DeleteResult>${refusal}</DeleteResult>`);
  });
  const bucket = await Bucket.of(configFile(s3At(url)), {});
  await expect(bucket.remove(['k'])).rejects.toThrow('s3: AccessDenied: Access Denied (k)');
  expect(headers).toEqual(['content-md5']);
  bucket.close();
});

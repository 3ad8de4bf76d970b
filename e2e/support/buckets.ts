/** Empty buckets of each kind, on servers on the loopback, that end with the test. */
import { generateKeyPairSync, randomUUID } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { BlobServiceClient, StorageSharedKeyCredential } from '@azure/storage-blob';
import { afterAll, beforeAll, onTestFinished } from 'vitest';
import { filesIn, type StoreFiles } from '../../test/cache/store-files.ts';
import { scratchDirectory } from '../../test/support/directory.ts';
import { serve } from '../../test/support/http.ts';
import { makeCertificates } from './certificates.ts';
import { relay } from './cluster/server.ts';
import { freePort, isListening } from './ports.ts';
import { Daemon } from './program.ts';
import { S3Server } from './s3.ts';

export interface TestBucket {
  /** For `storage` in Distribution's configuration. */
  readonly driver: Record<string, Record<string, unknown>>;
  readonly env?: Record<string, string>;
  readonly files: StoreFiles;
}

export async function s3Bucket(parameters = {}): Promise<TestBucket> {
  const s3 = await S3Server.start();
  onTestFinished(() => s3.close());
  return { driver: { s3: { ...s3.parameters, ...parameters } }, files: filesIn(s3.objects) };
}

/**
 * Runs two emulators for a file's tests. Neither keeps objects as plain files, so a store is emptied at one moment by
 * sending its requests to the other.
 */
function emulators(start: (port: number) => Daemon) {
  const running: { daemon: Daemon; url: string }[] = [];
  beforeAll(async () => {
    for (const port of [await freePort(), await freePort()]) {
      const daemon = start(port);
      running.push({ daemon, url: `http://127.0.0.1:${port}` });
      await daemon.until(() => isListening(port));
    }
  });
  afterAll(() => Promise.all(running.map(({ daemon }) => daemon.stop())));

  return async (create: (url: string) => Promise<unknown>, empty: (url: string) => Promise<unknown>) => {
    const [own, other] = running.map(({ url }) => url);
    await Promise.all([create(own), create(other)]);
    let target = own;
    const { url } = await serve((request, response) => relay(request, response, target));
    const unmount = async () => {
      await empty(other);
      target = other;
      return () => void (target = own);
    };
    return { url, unmount, wipe: unmount };
  };
}

export function azureBuckets(): (parameters?: object) => Promise<TestBucket> {
  const [accountname, accountkey] = ['larder', Buffer.from('a key for tests').toString('base64')];
  const flags = ['--blobHost=127.0.0.1', '--silent', '--inMemoryPersistence', '--disableTelemetry'];
  const front = emulators(
    (port) =>
      new Daemon('azurite', [...flags, '--skipApiVersionCheck', `--blobPort=${port}`], {
        env: { AZURITE_ACCOUNTS: `${accountname}:${accountkey}` },
      }),
  );
  return async (parameters = {}) => {
    const container = randomUUID();
    const key = new StorageSharedKeyCredential(accountname, accountkey);
    const at = (url: string) => new BlobServiceClient(`${url}/${accountname}`, key).getContainerClient(container);
    const create = (url: string) => at(url).create();
    const { url, ...switches } = await front(create, (other) =>
      at(other)
        .delete()
        .then(() => create(other)),
    );
    const blobs = at(url);
    // Each of Azurite's listings goes through the blobs of all containers.
    onTestFinished(() => blobs.delete().then(() => undefined));
    const [serviceurl, credentials] = [`${url}/${accountname}`, { type: 'shared_key' }];
    return {
      driver: { azure: { container, accountname, accountkey, serviceurl, credentials, ...parameters } },
      files: {
        ...switches,
        list: async () =>
          new Map(await Array.fromAsync(blobs.listBlobsFlat(), (blob) => [blob.name, blob.properties.contentLength!])),
        read: (file) => blobs.getBlobClient(file).downloadToBuffer(),
        async write(file, bytes) {
          // Distribution's blobs are of another type, which an upload may not change.
          await blobs.getBlobClient(file).deleteIfExists();
          await blobs.getBlockBlobClient(file).upload(bytes, bytes.length);
        },
        remove: (file) => blobs.deleteBlob(file),
      },
    };
  };
}

/** An HTTP proxy on the loopback that answers for `host` itself, from `origin`, and passes nothing on. It gives its variables. */
export async function proxyTo(host: string, origin: string) {
  const { caFile, certFile, keyFile } = await makeCertificates(scratchDirectory(), [host]);
  const tls = { cert: readFileSync(certFile, 'utf8'), key: readFileSync(keyFile, 'utf8') };
  const target = await serve((request, response) => relay(request, response, origin), { tls });
  const proxy = await serve((_, response) => response.writeHead(403).end());
  proxy.server.on('connect', (_, socket) => {
    socket.write('HTTP/1.1 200 OK\r\n\r\n');
    target.server.emit('connection', socket);
  });
  return { HTTPS_PROXY: proxy.url, NO_PROXY: '', no_proxy: '', SSL_CERT_FILE: caFile, AWS_CA_BUNDLE: caFile };
}

export function gcsBuckets(): (parameters?: object) => Promise<TestBucket> {
  const flags = ['-host=127.0.0.1', '-scheme=http', '-backend=memory', '-log-level=error', '-public-host=127.0.0.1'];
  const front = emulators((port) => new Daemon('fake-gcs-server', [...flags, `-port=${port}`]));
  const { privateKey } = generateKeyPairSync('rsa', { modulusLength: 2048 });
  const call = async (url: string, method = 'GET', body?: string | Uint8Array) => {
    const response = await fetch(url, { method, body });
    if (!response.ok) throw new Error(`${method} ${url}: ${response.status} ${await response.text()}`);
    return response;
  };
  return async (parameters = {}) => {
    const bucket = randomUUID();
    const objects = (url: string) => `${url}/storage/v1/b/${bucket}/o`;
    const object = (url: string, file: string) => `${objects(url)}/${encodeURIComponent(file)}`;
    const list = async (url: string) => {
      const { items = [] } = await (await call(`${objects(url)}?maxResults=100000`)).json();
      return new Map<string, number>(items.map(({ name, size }) => [name, Number(size ?? 0)]));
    };
    const { url, ...switches } = await front(
      (at) => call(`${at}/storage/v1/b`, 'POST', JSON.stringify({ name: bucket })),
      async (at) => Promise.all([...(await list(at)).keys()].map((file) => call(object(at, file), 'DELETE'))),
    );
    const tokens = await serve((_, response) =>
      response
        .setHeader('content-type', 'application/json')
        .end(JSON.stringify({ access_token: 'for-tests', token_type: 'Bearer', expires_in: 3600 })),
    );
    const keyfile = join(scratchDirectory(), 'credentials.json');
    const key = {
      type: 'service_account',
      client_email: 'larder@project.test',
      private_key: privateKey.export({ type: 'pkcs8', format: 'pem' }),
      token_uri: `${tokens.url}/token`,
    };
    writeFileSync(keyfile, JSON.stringify(key));
    return {
      driver: { gcs: { bucket, keyfile, ...parameters } },
      // Distribution's uploads name Google's host whatever its settings are.
      env: { STORAGE_EMULATOR_HOST: url, ...(await proxyTo('www.googleapis.com', url)) },
      files: {
        ...switches,
        list: () => list(url),
        read: async (file) => Buffer.from(await (await call(`${object(url, file)}?alt=media`)).arrayBuffer()),
        write: (file, bytes) =>
          call(
            `${url}/upload/storage/v1/b/${bucket}/o?uploadType=media&name=${encodeURIComponent(file)}`,
            'POST',
            bytes,
          ),
        remove: (file) => call(object(url, file), 'DELETE'),
      },
    };
  };
}

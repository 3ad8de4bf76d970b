/** How the calls to a bucket grow with what it holds. The bucket is the S3 server, behind a relay that counts and delays. */
import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { mkdtempDisposable } from 'node:fs/promises';
import { createServer } from 'node:http';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { emptyRecord } from '../cache/record.ts';
import { encodeSnapshot } from '../cache/records/format.ts';
import { contentKey } from '../cache/store/distribution-layout.ts';
import { manifestHolding, STATE_PREFIX } from '../cache/store/distribution-state.ts';
import { LAYOUT_ROOT } from '../cache/store/storage/storage.ts';
import { relay } from '../e2e/support/cluster/server.ts';
import { Distribution } from '../e2e/support/distribution.ts';
import { freePort, isListening } from '../e2e/support/ports.ts';
import { Daemon } from '../e2e/support/program.ts';
import { S3Server } from '../e2e/support/s3.ts';
import { ControlClient } from '../lib/control/client.ts';
import { cachePath } from '../lib/oci/cache-name.ts';
import { type Digest, digestOf } from '../lib/oci/digest.ts';
import { listen } from '../lib/process/listen.ts';

import { blobOf, randomImage, type TestBlob, type TestImage } from '../test/support/images.ts';
import { type Row, ratio, seconds } from './measure.ts';

const TOKEN = 'bench';
const [SMALL, LARGE, DROPPED] = [200, 2000, 10];
const CALL_MS = 25;
const SHAPES = {
  repositories: (n: number) => ({ repository: `app-${n}`, tag: '1' }),
  'tags of one repository': (n: number) => ({ repository: 'app', tag: `${n}` }),
};
type Shape = keyof typeof SHAPES;
type Seeded = { repository: string; tag: string; image: TestImage };

/** Writes what the cache would have left after storing these public images and collecting, which takes far longer. */
function seed(objects: string, registry: string, images: readonly Seeded[]): void {
  const write = (key: string, bytes: string | Uint8Array) => {
    mkdirSync(dirname(join(objects, LAYOUT_ROOT, key)), { recursive: true });
    writeFileSync(join(objects, LAYOUT_ROOT, key), bytes);
  };
  const push = (path: string, manifest: TestBlob, blobs: readonly TestBlob[], tags: string[]) => {
    const link = (directory: string, digest: Digest) =>
      write(`repositories/${path}/${directory}/${digest.replace(':', '/')}/link`, digest);
    for (const { digest, bytes } of [manifest, ...blobs]) write(contentKey(digest), bytes);
    for (const { digest } of blobs) link('_layers', digest);
    link('_manifests/revisions', manifest.digest);
    for (const tag of tags) {
      link(`_manifests/tags/${tag}/index`, manifest.digest);
      write(`repositories/${path}/_manifests/tags/${tag}/current/link`, manifest.digest);
    }
  };
  for (const [repository, own] of Map.groupBy(images, (image) => image.repository)) {
    const record: any = { ...emptyRecord({ registry, repository }, 'salt'), visibility: 'public' };
    for (const { tag, image } of own) {
      const { digest, mediaType, size } = image.manifest;
      push(cachePath(record), image.manifest, image.blobs, [tag, `larder-${digest.replace(':', '-')}`]);
      const blobs = image.blobs.map((blob) => blob.digest);
      for (const blob of image.blobs) record.blobs.set(blob.digest, blob.bytes.length);
      record.manifests.set(digest, { mediaType, size, blobs, children: [], optional: [], visibility: 'public' });
      record.roots.set(tag, { digest, storedAt: Date.now(), pulledAt: Date.now() });
    }
    const snapshot = blobOf(encodeSnapshot({ record, stamps: new Map() }));
    const holder = manifestHolding({ digest: snapshot.digest, size: snapshot.bytes.length });
    push(STATE_PREFIX + digestOf(cachePath(record)).slice(7), holder, [snapshot], ['current']);
  }
}

/** Starts a cache on a full bucket with upstream gone, pulls an image, and then collects a few. */
async function startAndCollect(shape: Shape, count: number, callMs: number) {
  await using stack = new AsyncDisposableStack();
  const s3 = stack.use(await S3Server.start());
  const registry = `up.test:${await freePort()}`;
  const images = Array.from({ length: count }, (_, n) => ({ ...SHAPES[shape](n), image: randomImage() }));
  seed(s3.objects, registry, images);

  const bucket = { calls: 0, callMs, probesInARow: 0 };
  const server = createServer((request, response) => {
    bucket.calls++;
    const path = decodeURIComponent(request.url!);
    if (path.includes('/repositories/')) bucket.probesInARow = path.includes('/mark/') ? bucket.probesInARow + 1 : 0;
    setTimeout(() => relay(request, response, s3.url), bucket.callMs);
  });
  const front = stack.adopt(await listen(server, { host: '127.0.0.1', port: 0 }), (own) => own.close(0));
  const driver = { ...s3.parameters, regionendpoint: `http://127.0.0.1:${front.port}` };
  const storage = { s3: driver, redirect: { disable: true }, delete: { enabled: true } };
  const { url, configFile } = stack.use(await Distribution.start({ config: { storage } }));
  const directory = stack.use(await mkdtempDisposable(join(tmpdir(), 'larder-bench-'))).path;
  const port = await freePort();
  const control = stack.adopt(new ControlClient({ address: `127.0.0.1:${port}`, token: TOKEN }), (own) => own.close());

  const pull = async ({ repository, tag, image }: Seeded) => {
    const blobs = image.blobs.map(({ digest }) => [`blobs/${digest}`, digest]);
    for (const [path, digest] of [[`manifests/${tag}`, image.digest], ...blobs]) {
      const response = await fetch(`http://127.0.0.1:${port}/v2/${cachePath({ registry, repository })}/${path}`);
      if (digestOf(Buffer.from(await response.arrayBuffer())) !== digest)
        throw new Error(`${path}: ${response.status}`);
    }
  };
  const firstPull = await seconds(async () => {
    const options = JSON.stringify({ port, token: TOKEN, directory, distribution: { url, configFile } });
    const cache = stack.use(new Daemon(process.execPath, [join(import.meta.dirname, 'store-cache.ts'), options]));
    await cache.until(() => isListening(port));
    await pull(images.at(-1)!);
  });

  // The checks that follow a start are no part of a collection. Once they end, only the marker is still read.
  bucket.callMs = 0;
  while (bucket.probesInARow < 20) await sleep(200);
  const nameOf = ({ repository, tag }: Seeded) => `${registry}/${repository}:${tag}`;
  await control.call('needs', { keep: images.slice(DROPPED).map(nameOf), known: [], platforms: [] });
  bucket.calls = 0;
  for (const image of images.slice(0, DROPPED)) await control.call('remove', { image: nameOf(image) });
  const { error } = await control.call('collect', { trigger: 'demand' });
  const { calls } = bucket;
  if (error) throw new Error(error);

  const whole = images.filter(({ image }) =>
    image.blobs.some(({ digest }) => existsSync(join(s3.objects, LAYOUT_ROOT, contentKey(digest)))),
  );
  if (whole.length !== count - DROPPED) throw new Error(`${whole.length} of ${count} images are left`);
  await pull(images[DROPPED]!);
  return { firstPull, calls };
}

export async function measureBuckets(): Promise<Row[]> {
  const rows: Row[] = [];
  for (const shape of Object.keys(SHAPES) as Shape[]) {
    const [small, large] = [await startAndCollect(shape, SMALL, 0), await startAndCollect(shape, LARGE, CALL_MS)];
    const work = `Collecting ${DROPPED} images among ${LARGE} ${shape} on a bucket, against ${SMALL}: storage calls`;
    rows.push(ratio(work, [large.calls, small.calls], '', { atMost: 1.5 }), {
      work: `… the first stored pull after a start, at ${CALL_MS} ms a storage call`,
      figure: large.firstPull,
      unit: ' s',
      atMost: 10,
    });
  }
  return rows;
}

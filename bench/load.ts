/** The cache and the proxy under the chart's memory limits, with many clients and on bad links. LOAD_ONLY picks one part. */
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempDisposable, readFile, writeFile } from 'node:fs/promises';
import { get as getPlain, type IncomingMessage, type ServerResponse } from 'node:http';
import { Agent, get } from 'node:https';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { createSecureContext } from 'node:tls';
import { build } from 'esbuild';
import pLimit from 'p-limit';
import { SNAPSHOT } from '../cache/store/store.ts';
import { makeCertificates } from '../e2e/support/certificates.ts';
import type { Fault } from '../e2e/support/cluster/upstream.ts';
import { Distribution } from '../e2e/support/distribution.ts';
import { freePort } from '../e2e/support/ports.ts';
import { checkout, run } from '../e2e/support/program.ts';
import { waitFor } from '../e2e/support/wait.ts';
import { ControlClient } from '../lib/control/client.ts';
import { CACHE_SERVER_NAME } from '../lib/control/replicas.ts';
import { buildIndex, describe, MediaType } from '../lib/oci/manifest.ts';
import { BUNDLING } from '../scripts/build.ts';
import { randomBlob, randomImage, randomIndex, type TestBlob } from '../test/support/images.ts';
import { TestRegistry } from '../test/support/registry.ts';
import { distant, sharedLink } from './links.ts';
import type { Row } from './measure.ts';
import { startLimited } from './memory-limit.ts';

const LIMIT_MIB = { cache: 1024, proxy: 512 };
const TOKEN = 'bench';
/** On the loopback, the kernel would otherwise take megabytes for each slow reader off the sender's hands. */
const SOCKET_BUFFERS = '4096 65536 131072';

/** A cache with TLS beside Distribution on a volume, and an upstream at the far end of a link. */
async function startSite(link: Fault, upstreams = {}) {
  await using stack = new AsyncDisposableStack();
  const directory = stack.use(await mkdtempDisposable(join(tmpdir(), 'larder-bench-'))).path;
  const origin = stack.adopt(await new TestRegistry().start(), (registry) => registry.stop());
  const far = stack.use(await distant(origin, link));
  const store = stack.use(await Distribution.start());
  const [tls, port] = [await makeCertificates(directory, [CACHE_SERVER_NAME]), await freePort()];
  const options = {
    port,
    token: TOKEN,
    directory,
    tls,
    upstreams,
    distribution: { url: store.url, volume: store.storage },
  };
  // It is bundled as the product is, because loading TypeScript takes memory of its own.
  const entryPoints = [join(import.meta.dirname, 'store-cache.ts')];
  await build({ ...BUNDLING, entryPoints, outdir: directory, outExtension: { '.js': '.mjs' } });
  const start = () =>
    startLimited(LIMIT_MIB.cache, port, [join(directory, 'store-cache.mjs'), JSON.stringify(options)]);
  let cache = await start();
  stack.defer(() => cache[Symbol.asyncDispose]());
  const ca = await readFile(tls.caFile, 'utf8');
  const address = `127.0.0.1:${port}`;
  const control = stack.adopt(new ControlClient({ address, ca: () => ca, token: TOKEN }), (own) => own.close());
  const secureContext = createSecureContext({ ca });
  const agent = new Agent({ secureContext, servername: CACHE_SERVER_NAME, keepAlive: true, maxFreeSockets: 10_000 });
  stack.defer(() => agent.destroy());
  const registry = far.host.replace('127.0.0.1', 'up.test');
  const owned = stack.move();
  return {
    origin,
    directory,
    address,
    counted: far.counted,
    peakMiB: () => cache.peakMiB(),
    registry,
    openStore: () => store.openStore(),
    collect: () => control.call('collect', { trigger: 'demand' }),
    async kill(meanwhile?: () => Promise<unknown>) {
      await cache[Symbol.asyncDispose]();
      await meanwhile?.();
      cache = await start();
    },
    fill: (image: string) => control.call('fill', { image: `${registry}/${image}` }),
    stored(image: string) {
      return waitFor(`${image} to be stored`, async () => (await this.fill(image)).state === 'stored');
    },
    /** Asks the cache, or the proxy on that port. */
    async open(path: string, proxyPort?: number): Promise<IncomingMessage> {
      const target = `/v2/${registry.replace(':', '_')}/${path}`;
      const request = proxyPort
        ? getPlain(`http://127.0.0.1:${proxyPort}${target}`)
        : get(`https://${address}${target}`, { agent });
      const [response] = await once(request, 'response');
      request.on('error', () => undefined);
      return response;
    },
    [Symbol.asyncDispose]: () => owned.disposeAsync(),
  };
}

/** Whether a response has exactly this content. Until `hurry` aborts, it is read at 4 kB a second. */
async function delivers(response: IncomingMessage, { digest }: Pick<TestBlob, 'digest'>, hurry?: AbortSignal) {
  const hash = createHash('sha256');
  try {
    for await (const chunk of response) {
      hash.update(chunk);
      for (let left = chunk.length; left > 0 && hurry?.aborted === false; left -= 4000) await sleep(1000);
    }
  } catch {
    return false;
  }
  return `sha256:${hash.digest('hex')}` === digest;
}

/** Opens the streams 50 at a time, reads slowly until 10 s after the last has begun, and counts those that fail. */
async function slowReaders(
  count: number,
  layer: TestBlob,
  open: () => Promise<IncomingMessage>,
  onAllOpen?: () => void,
) {
  const hurry = new AbortController();
  const readers = await pLimit(50).map(Array(count).keys(), async () => {
    const response = await open().catch(() => undefined);
    return { done: response ? delivers(response, layer, hurry.signal) : Promise.resolve(false) };
  });
  onAllOpen?.();
  await sleep(10_000);
  hurry.abort();
  return (await Promise.all(readers.map(({ done }) => done))).filter((whole) => !whole).length;
}

async function crowd(cold: boolean, readers = 3000): Promise<Row[]> {
  const allOpen = Promise.withResolvers<void>();
  // The last third of a cold layer waits for the last reader, so that all of them read the download.
  const holdEnd = async function* (body: AsyncIterable<Buffer>) {
    let sent = 0;
    for await (const chunk of body) {
      if (cold && (sent += chunk.length) > 1e6) await allOpen.promise;
      yield chunk;
    }
  };
  await using site = await startSite((_request, _response, pass) => pass(holdEnd), { stallTimeout: '10m' });
  const layer = site.origin.add('app:1', randomImage({ layers: [1.5e6] })).layers[0]!;
  if (!cold) await site.stored('app:1');
  const failed = await slowReaders(readers, layer, () => site.open(`app/blobs/${layer.digest}`), allOpen.resolve);
  const work = `${readers.toLocaleString('en')} slow readers of one ${cold ? 'cold' : 'stored'} layer: the cache's peak memory`;
  return [
    { work, figure: await site.peakMiB(), unit: ' MiB', atMost: 512 },
    { work: '… failed pulls', figure: failed, unit: '', atMost: 0 },
  ];
}

async function fullNode(): Promise<Row[]> {
  await using site = await startSite(sharedLink());
  const layer = site.origin.add('app:1', randomImage({ layers: [8e6] })).layers[0]!;
  await site.stored('app:1');
  const [port, config] = [await freePort(), join(site.directory, 'proxy.yaml')];
  await writeFile(config, `proxy: {port: ${port}}`);
  await writeFile(join(site.directory, 'cache-address'), site.address);
  const flags = [`--config=${config}`, `--trust=${site.directory}`, '--admin-listen=127.0.0.1', '--admin-port=0'];
  await using proxy = await startLimited(LIMIT_MIB.proxy, port, [join(checkout, 'dist/proxy.js'), ...flags]);
  const failed = await slowReaders(330, layer, () => site.open(`app/blobs/${layer.digest}`, port));
  return [
    {
      work: '330 slow streams through one proxy: its peak memory',
      figure: await proxy.peakMiB(),
      unit: ' MiB',
      atMost: 256,
    },
    { work: '… failed pulls', figure: failed, unit: '', atMost: 0 },
  ];
}

async function newPool(): Promise<Row[]> {
  await using site = await startSite(sharedLink());
  const images = Array.from({ length: 100 }, (_, n) =>
    site.origin.add(`app-${n}:1`, randomImage({ layers: [1e6, 1e6, 1e6] })),
  );
  const node = () =>
    images.map(async (image, n) => {
      const fetch = async (path: string, content: Pick<TestBlob, 'digest'>) =>
        delivers(await site.open(`app-${n}/${path}`), content);
      const manifest = await fetch('manifests/1', image);
      return (
        manifest && (await pLimit(3).map(image.blobs, (blob) => fetch(`blobs/${blob.digest}`, blob))).every(Boolean)
      );
    });
  const pulls = await Promise.all([node(), node(), node(), node()].flat());
  for (const n of images.keys()) await site.stored(`app-${n}:1`);
  return [
    {
      work: 'Four nodes pull 100 cold images at once: upstream bytes',
      figure: site.counted.bytes / 300e6,
      unit: '×',
      atMost: 1.05,
    },
    { work: '… failed pulls', figure: pulls.filter((whole) => !whole).length, unit: '', atMost: 0 },
    { work: "… the cache's peak memory", figure: await site.peakMiB(), unit: ' MiB', atMost: 512 },
  ];
}

async function outages(): Promise<Row[]> {
  const [link, responses] = [sharedLink(), new Set<ServerResponse>()];
  let isDown = false;
  await using site = await startSite((request, response, pass) => {
    if (isDown) return void response.destroy();
    responses.add(response);
    link(request, response, pass);
  });
  const layer = site.origin.add('app:1', randomImage({ layers: [1e9] })).layers[0]!;
  const pull = async () => delivers(await site.open(`app/blobs/${layer.digest}`), layer);
  let pulled = pull();
  let failed = 0;
  for (let step = 1; step <= 11; step++) {
    await waitFor('the download to go on', () => site.counted.bytes > (layer.size * step) / 12, { interval: 10 });
    if (step === 6) {
      // The client of a killed cache must ask again. One that had failed before is counted.
      if ((await Promise.race([pulled, sleep(0)])) === false) failed++;
      await site.kill();
      pulled = pull();
      continue;
    }
    isDown = true;
    for (const response of responses) response.destroy();
    await sleep(2000);
    isDown = false;
  }
  if (!(await pulled)) failed++;
  await site.stored('app:1');
  const work = '1 GB through ten outages of 2 s and a kill of the cache: upstream bytes';
  return [
    { work, figure: site.counted.bytes / layer.size, unit: '×', atMost: 1.05 },
    { work: '… pulls that an outage failed', figure: failed, unit: '', atMost: 0 },
  ];
}

async function capped(): Promise<Row[]> {
  await using site = await startSite(sharedLink(), { maxBytesPerSecond: '5M' });
  const layer = site.origin.add('pulled:1', randomImage({ layers: [75e6] })).layers[0]!;
  site.origin.add('filled:1', randomImage({ layers: [25e6, 25e6, 25e6] }));
  const filled = site.stored('filled:1');
  await waitFor('the fill to begin', () => site.counted.bytes > 10e6, { interval: 10 });
  const [began, before] = [performance.now(), site.counted.bytes];
  if (!(await delivers(await site.open(`pulled/blobs/${layer.digest}`), layer))) throw new Error('the pull failed');
  const share = layer.size / (site.counted.bytes - before);
  await waitFor('the fill to near its end', () => site.counted.bytes > 140e6, { interval: 10 });
  const rate = (site.counted.bytes - before) / ((performance.now() - began) / 1000);
  await filled;
  return [
    {
      work: 'A cap of 5 MB/s, with a pull and a fill: off by',
      figure: Math.abs(rate / 5e6 - 1) * 100,
      detail: `${(rate / 1e6).toFixed(2)} MB/s`,
      unit: '%',
      atMost: 5,
    },
    { work: "… the pull's share while it lasts", figure: share * 100, unit: '%', atLeast: 90 },
  ];
}

const PADDING = { padding: 'x'.repeat(3.9e6) };

async function outsize(): Promise<Row[]> {
  await using site = await startSite(sharedLink(1e9));
  const children = Array.from({ length: 200 }, () => ({
    ...randomImage({ annotations: PADDING }),
    platform: undefined,
  }));
  const index = site.origin.add('wide:1', randomIndex(children));
  const image = site.origin.add('app:1', randomImage());
  const referrers = Array.from({ length: 100 }, () =>
    site.origin.add('app', randomImage({ subject: image, annotations: PADDING })),
  );
  const list = buildIndex(referrers.map(({ manifest }) => describe(manifest)));
  site.origin.inject(
    ({ kind, tagOrDigest }, response) =>
      kind === 'referrers' && tagOrDigest === image.digest && !!response.end(list.bytes),
  );
  if (!(await delivers(await site.open('wide/manifests/1'), index))) throw new Error('the index was not served');
  await site.stored('app:1');
  // A refusal is as good as an answer here.
  await Promise.all(children.map(async (child) => delivers(await site.open(`wide/manifests/${child.digest}`), child)));
  await site.collect();
  const work =
    "An index of 200 manifests of 3.9 MB, asked for at once, and 100 such referrers: the cache's peak memory";
  return [{ work, figure: await site.peakMiB(), unit: ' MiB', atMost: 512 }];
}

async function outsizeRecord(): Promise<Row[]> {
  await using site = await startSite(sharedLink());
  const name = { registry: site.registry, repository: 'app' };
  const entry = {
    mediaType: MediaType.ociManifest,
    size: 3.9e6,
    blobs: [],
    children: [],
    optional: [],
    annotations: PADDING,
  };
  const subject = randomBlob().digest;
  const manifests = Object.fromEntries(Array.from({ length: 100 }, () => [randomBlob().digest, { ...entry, subject }]));
  const record = { version: 1, ...name, salt: '', grants: {}, roots: {}, blobs: {}, manifests };
  const store = await site.openStore();
  const key = store.recordKey(name);
  await site.kill(() => store.writeRecord(key, SNAPSHOT, Buffer.from(JSON.stringify(record))));
  await waitFor('a collection to shrink the record', async () => {
    await site.collect();
    return ((await store.readRecord(key, SNAPSHOT))?.length ?? 0) < 1e6;
  });
  await store.close();
  const work = "Opening and collecting a store with a record of 390 MB: the cache's peak memory";
  return [{ work, figure: await site.peakMiB(), unit: ' MiB', atMost: LIMIT_MIB.cache }];
}

const PARTS = {
  stored: () => crowd(false),
  cold: () => crowd(true),
  few: () => crowd(true, 300),
  proxy: fullNode,
  pool: newPool,
  outages,
  outsize,
  record: outsizeRecord,
  cap: capped,
};

/** Each part runs in a network namespace of its own. */
export async function measureLoad(): Promise<Row[]> {
  const prepare = `ip link set lo up mtu 1500 && sysctl -qw net.ipv4.tcp_wmem="$0" net.ipv4.tcp_rmem="$0" && exec "$@"`;
  const rows: Row[] = [];
  for (const part of process.env.LOAD_ONLY?.split(',') ?? Object.keys(PARTS)) {
    const command = ['--net', 'sh', '-c', prepare, SOCKET_BUFFERS, process.execPath, import.meta.filename, part];
    rows.push(...JSON.parse(await run('unshare', command)));
  }
  return rows;
}

if (import.meta.main) console.log(JSON.stringify(await PARTS[process.argv[2]!]()));

/** `larder serve` against Distribution, on the loopback. */
import { mkdtemp, mkdtempDisposable, rm, writeFile } from 'node:fs/promises';
import { createServer, get } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pipeline } from 'node:stream/promises';
import { Distribution } from '../e2e/support/distribution.ts';
import { freePort } from '../e2e/support/ports.ts';
import { run } from '../e2e/support/program.ts';
import { footprint, startBuilt, startServe } from '../e2e/support/serve.ts';
import { waitFor } from '../e2e/support/wait.ts';
import { listen } from '../lib/service/listen.ts';
import { randomImage, type TestImage } from '../test/support/images.ts';
import {
  download,
  interleaved,
  manifestRate,
  median,
  push,
  type Row,
  type Run,
  ratio,
  SHORT_RUNS,
  seconds,
  slowLink,
} from './measure.ts';

const CLIENTS = 16;
const here: Run = ([command, ...args]) => run(command!, args);

async function serveFrom(host: string) {
  const directory = await mkdtemp(join(tmpdir(), 'larder-bench-'));
  const larder = await startServe(directory, [`--plain-http=${host}`]);
  return {
    larder,
    base: `${larder.url}/v2/${host.replace(':', '_')}/app`,
    [Symbol.asyncDispose]: () => larder.stop().then(() => rm(directory, { recursive: true })),
  };
}

/** The registry at the far end of the slow link. */
async function distant(origin: Distribution) {
  const link = slowLink();
  const counted = { bytes: 0 };
  const server = createServer((request, response) =>
    link(request, response, (shape) => {
      get(origin.url + request.url, { method: request.method, headers: request.headers }, (answer) => {
        response.writeHead(answer.statusCode!, answer.headers).on('close', () => answer.destroy());
        const count = async function* (body: AsyncIterable<Buffer>) {
          for await (const chunk of body) yield ((counted.bytes += chunk.length), chunk);
        };
        pipeline(shape!(answer), count, response).catch(() => undefined);
      });
    }),
  );
  const listener = await listen(server, { host: '127.0.0.1', port: 0 });
  return { host: `127.0.0.1:${listener.port}`, counted, [Symbol.asyncDispose]: () => listener.close() };
}

function pull(base: string, { blobs, layers }: TestImage): Promise<number> {
  return download(
    here,
    [`${base}/manifests/1`, ...blobs.map(({ digest }) => `${base}/blobs/${digest}`)],
    layers[0]!.size,
  );
}

async function coldPulls(): Promise<Row[]> {
  await using origin = await Distribution.start();
  const image = randomImage({ layers: [120e6] });
  await push(origin, 'app', { 1: image });
  await using far = await distant(origin);
  const crowd = async (base: string) => {
    far.counted.bytes = 0;
    const time = await seconds(() => Promise.all(Array.from({ length: CLIENTS }, () => pull(base, image))));
    return { time, bytes: far.counted.bytes / image.layers[0]!.size };
  };

  const [bytes, peaks]: number[][] = [[], []];
  const throughLarder = async () => {
    await using served = await serveFrom(far.host);
    const result = await crowd(served.base);
    bytes!.push(result.bytes);
    peaks!.push((await footprint(served.larder.pid)).peakMB);
    return result.time;
  };
  const times = await interleaved([throughLarder, () => seconds(() => pull(`http://${far.host}/v2/app`, image))]);
  // It takes most of a minute, and the link alone decides how long, so it runs once.
  await using peer = await Distribution.start({ config: { proxy: { remoteurl: `http://${far.host}` } } });
  const theirs = await crowd(`${peer.url}/v2/app`);
  return [
    ratio('16 cold pulls of 120 MB through `larder serve`, against one direct pull', times, ' s', { atMost: 1.25 }),
    { work: '… upstream bytes', figure: median(bytes!), unit: '×', atMost: 1.02 },
    { work: '… peak memory', figure: Math.max(...peaks!), unit: ' MB', atMost: 200 },
    ratio("… the same through Distribution's pull-through mode", [theirs.time, times[1]!], ' s'),
    { work: '… and its upstream bytes', figure: theirs.bytes, unit: '×' },
  ];
}

async function warmPulls(): Promise<Row[]> {
  await using direct = await Distribution.start();
  await using old = await Distribution.start({ program: 'docker-registry' });
  const image = randomImage({ layers: [500e6] });
  await push(direct, 'app', { 1: image });
  await push(old, 'app', { 1: randomImage() });
  await using served = await serveFrom(direct.host);
  await pull(served.base, image);
  await waitFor('the image to be stored', () => served.larder.log.includes('"stored"'));

  const { digest, size } = image.layers[0]!;
  const blob = (base: string) => () => download(here, [`${base}/blobs/${digest}`], size);
  const times = await interleaved([blob(served.base), blob(`${direct.url}/v2/app`)], SHORT_RUNS);
  const rates = await interleaved(
    [served.base, `${old.url}/v2/app`].map((base) => () => manifestRate(here, `${base}/manifests/1`)),
  );
  return [
    ratio('A warm 500 MB blob from `larder serve`, against Distribution 3', times, ' s', { atMost: 1.25 }),
    ratio('Warm manifests by tag from `larder serve`, against Distribution 2.8', rates, '/s', { atLeast: 8 }),
    {
      work: '… peak memory, with the download of that blob',
      figure: (await footprint(served.larder.pid)).peakMB,
      unit: ' MB',
      atMost: 200,
    },
  ];
}

async function proxyStart(): Promise<Row> {
  await using directory = await mkdtempDisposable(join(tmpdir(), 'larder-bench-'));
  const port = await freePort();
  const files = { 'config.yaml': `proxy: {port: ${port}}`, 'cache-address': '', 'ca.crt': '' };
  for (const [name, text] of Object.entries(files)) await writeFile(join(directory.path, name), text);
  const flags = [`--config=${directory.path}/config.yaml`, `--trust=${directory.path}`, '--admin-listen=127.0.0.1'];
  const start = async () => {
    const began = performance.now();
    await using _ = await startBuilt('proxy', port, [...flags, '--admin-port=0']);
    return (performance.now() - began) / 1000;
  };
  return { work: "From the proxy's start until it listens", figure: (await interleaved([start]))[0]!, unit: ' s' };
}

export async function measureServe(): Promise<Row[]> {
  return [...(await warmPulls()), ...(await coldPulls()), await proxyStart()];
}

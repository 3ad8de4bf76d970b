/** Fuzzes the HTTP client for blobs against Node's own, with a server on the loopback that sends the input as its response. */
import { deepStrictEqual, strictEqual } from 'node:assert';
import { once } from 'node:events';
import { get } from 'node:http';
import { type AddressInfo, createServer } from 'node:net';
import { buffer } from 'node:stream/consumers';
import { BulkClient } from '../lib/oci/http/bulk.ts';
import { parseCount } from '../lib/oci/http/headers.ts';
import { mutated, rethrowBug, type Target } from './target.ts';

type Received = readonly [status: number | undefined, body: Buffer];

const client = new BulkClient({ tls: {}, connectMs: 60_000, timeoutMs: 60_000, stallMs: 60_000 });
let response = Buffer.alloc(0);
let url: Promise<URL> | undefined;

async function listen(): Promise<URL> {
  const server = createServer((socket) => {
    const cut = response.length % 40;
    socket.on('error', () => socket.destroy());
    socket.once('data', () => socket.write(response.subarray(0, cut), () => socket.end(response.subarray(cut))));
  });
  await once(server.listen(0, '127.0.0.1').unref(), 'listening');
  return new URL(`http://127.0.0.1:${(server.address() as AddressInfo).port}/blob`);
}

/** Gives undefined for a response that Larder refuses. Any other must have the length that it announces. */
async function readWithLarder(from: URL): Promise<Received | undefined> {
  const received = await client.get(from, {}).catch(rethrowBug);
  const body = received && (await buffer(received.body).catch(rethrowBug));
  if (!received || !body) return undefined;
  const { statusCode, headers } = received;
  const length = [204, 304].includes(statusCode) ? 0 : parseCount(headers['content-length']?.toString());
  strictEqual(body.length, length ?? body.length);
  return [statusCode, body];
}

/** Gives undefined for a response that Node refuses. */
function readWithNode(from: URL): Promise<Received | undefined> {
  return new Promise((resolve) => {
    const refused = (): void => resolve(undefined);
    get(from, { agent: false }, (message) => {
      buffer(message).then((body) => resolve([message.statusCode, body]), refused);
    }).on('error', refused);
  });
}

export const httpClient: Target = {
  input: mutated(
    [
      'HTTP/1.1 200 OK\r\nContent-Length: 4\r\nA: b\r\n\r\nbody',
      'HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 1\r\n\r\na',
      'HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2;a=b\r\nbo\r\nA\r\n0123456789\r\n0\r\nA: b\r\n\r\n',
      'HTTP/1.0 404\r\n\r\n',
      'HTTP/1.1 206 a\r\nA:\r\n\r\n\r\n\r\n',
    ],
    ['\r\n', '\r\n\r\n', '\n', ':', ' ', '\0', '__proto__: a\r\n', 'HTTP/1.1 100 Continue\r\n\r\n', 'a', '0', '1'],
  ),
  async run(text) {
    response = Buffer.from(text, 'latin1');
    url ??= listen();
    const ours = await readWithLarder(await url);
    const nodes = ours && (await readWithNode(await url));
    if (nodes) deepStrictEqual(ours, nodes);
  },
};

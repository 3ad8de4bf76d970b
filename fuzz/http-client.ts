/** Fuzzes the proxy's HTTP/1.0 client, with a server on the loopback that sends the input as its response. */
import { strictEqual } from 'node:assert';
import { once } from 'node:events';
import { type AddressInfo, createServer } from 'node:net';
import { buffer } from 'node:stream/consumers';
import { BulkClient } from '../lib/oci/http/bulk.ts';
import { parseCount } from '../lib/oci/http/headers.ts';
import { mutated, rethrowBug, type Target } from './target.ts';

const client = new BulkClient({ tls: {}, timeoutMs: 60_000, stallMs: 60_000 });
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

export const httpClient: Target = {
  input: mutated(
    [
      'HTTP/1.1 200 OK\r\nContent-Length: 4\r\nA: b\r\n\r\nbody',
      'HTTP/1.1 200 OK\r\nConnection: keep-alive\r\nContent-Length: 1\r\n\r\na',
      'HTTP/1.0 404\r\n\r\n',
      'HTTP/1.1 206 a\r\nA:\r\n\r\n\r\n\r\n',
    ],
    ['\r\n', '\r\n\r\n', '\n', ':', ' ', '\0', '__proto__: a\r\n', 'HTTP/1.1 100 Continue\r\n\r\n', 'a'],
  ),
  async run(text) {
    response = Buffer.from(text, 'latin1');
    url ??= listen();
    const received = await client.get(await url, {}).catch(rethrowBug);
    const body = received && (await buffer(received.body).catch(rethrowBug));
    const length = parseCount(received?.headers['content-length']?.toString());
    if (body) strictEqual(body.compare(response.subarray(response.indexOf('\r\n\r\n') + 4).subarray(0, length)), 0);
    if (body) strictEqual(body.length, length ?? body.length);
  },
};

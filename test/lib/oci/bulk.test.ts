/** The HTTP client for blobs, against servers that write their responses byte by byte. */
import { once } from 'node:events';
import { type AddressInfo, createServer, type Socket } from 'node:net';
import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import * as fc from 'fast-check';
import { expect, onTestFinished, test } from 'vitest';
import { BUFFER_BYTES } from '../../../lib/oci/buffers.ts';
import { type HostSettings, RegistryClient } from '../../../lib/oci/client.ts';
import { ResponseParser } from '../../../lib/oci/http/response-parser.ts';
import { WHOLE } from '../../../lib/oci/resume.ts';
import { blobOf, randomBlob, randomImage } from '../../support/images.ts';
import { startRegistry } from '../../support/registry.ts';

const blob = blobOf(Buffer.from('layer'));
const OK = 'HTTP/1.1 200 OK\r\n';
const PLAIN = `${OK}Content-Length: 5\r\n\r\nlayer`;
const CHUNKED = `${OK}Transfer-Encoding: chunked\r\n\r\n`;

/** `respond` gets each request's socket and text, and the number of requests before it. */
async function setUp(respond: (socket: Socket, request: string, index: number) => unknown, settings?: HostSettings) {
  const [requests, sockets]: [string[], Socket[]] = [[], []];
  const server = createServer((socket) => {
    sockets.push(socket.on('error', () => undefined));
    socket.on('data', (text) => respond(socket, String(text), requests.push(String(text)) - 1));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  const client = new RegistryClient(() => ({ plainHttp: true, ...settings }));
  const registry = `127.0.0.1:${(server.address() as AddressInfo).port}`;
  const repository = client.repository({ registry, repository: 'app' }, { username: 'user', password: 'secret' });
  const open = async (resume = false) => (await repository.blob(blob.digest, { range: WHOLE, resume })).chunks;
  return { requests, sockets, open, read: async (resume?: boolean) => String(await buffer(await open(resume))) };
}

test('a response is parsed alike however it is framed and split', async () => {
  const pieces = fc.array(fc.string({ minLength: 1, unit: fc.constantFrom('a', '0', '\r', '\n', '\0', '\xff') }));
  const form = fc.record({
    framing: fc.constantFrom('length', 'chunked', 'close'),
    eol: fc.constantFrom('\r\n', '\n'),
    interim: fc.boolean(),
    extension: fc.constantFrom('', ';a="b"', ' ; a'),
    trailer: fc.boolean(),
  });
  const property = fc.property(pieces, form, fc.array(fc.nat(30)), (parts, { framing, eol, ...more }, steps) => {
    const content = parts.join('');
    const chunks = parts.flatMap((part) => [`0${part.length.toString(16)}${more.extension}`, part]);
    const lines = [
      ...(more.interim ? ['HTTP/1.1 103 Early Hints', 'Link: </a>', ''] : []),
      'HTTP/1.1 200',
      'A: 1',
      'B:x',
      '\ty',
      'a: 2',
      ...{
        length: [`Content-Length: ${content.length}`, '', content],
        chunked: ['Transfer-Encoding: Chunked', '', ...chunks, '0', ...(more.trailer ? ['C: 1'] : []), '', ''],
        close: ['', content],
      }[framing],
    ];
    const [heads, body]: [object[], string[]] = [[], []];
    const parser = new ResponseParser({
      onHead: ({ statusCode, headers: { a, b, link } }) => heads.push({ statusCode, a, b, link }),
      onBody: (bytes) => body.push(bytes.toString('latin1')),
    });
    let rest = Buffer.from(lines.join(eol), 'latin1');
    for (const step of [...steps, rest.length]) {
      parser.parse(rest.subarray(0, step));
      rest = rest.subarray(step);
    }
    expect(heads).toEqual([{ statusCode: 200, a: '1, 2', b: 'x y', link: undefined }]);
    expect(body.join('')).toBe(content);
    expect([parser.reusable, parser.endsWithConnection]).toEqual([framing !== 'close', framing === 'close']);
  });
  await fc.assert(property, { numRuns: 500 });
});

test.for([
  ['has a length', PLAIN, 1],
  ['is chunked', `${CHUNKED}2\r\nla\r\n3\r\nyer\r\n0\r\n\r\n`, 1],
  ['asks to close', PLAIN.replace(OK, `${OK}Connection: close\r\n`), 2],
  ['is HTTP/1.0', PLAIN.replace('1.1', '1.0'), 2],
  ['is followed by stray bytes', `${PLAIN}${OK}`, 2],
] as const)('a connection is reused only if that is safe: a response that %s', async ([, response, connections]) => {
  const { read, sockets, requests } = await setUp((socket) => socket.write(response));
  expect([await read(), await read()]).toEqual(['layer', 'layer']);
  expect(sockets).toHaveLength(connections);
  expect(requests[0]).toMatch(/^GET \S+ HTTP\/1\.1\r\nhost: 127\.0\.0\.1:\d+\r\n/);
});

test('a body without a length ends with its connection', async () => {
  const { read } = await setUp((socket) => socket.end(`${OK}\r\nlayer`));
  expect(await read()).toBe('layer');
});

test.for([
  ['new', 0],
  ['reused', 1],
])('a request is sent again when the server closes a %s connection', async ([, closed]) => {
  const { read } = await setUp((socket, _, index) => (index === closed ? socket.destroy() : socket.write(PLAIN)));
  expect([await read(), await read()]).toEqual(['layer', 'layer']);
});

test('each of several challenges is seen', async () => {
  const challenges = ['Basic realm="a"', 'Negotiate'].map((each) => `WWW-Authenticate: ${each}\r\n`).join('');
  const { read } = await setUp((socket, request) =>
    socket.write(request.includes(': Basic ') ? PLAIN : `HTTP/1.1 401\r\n${challenges}Content-Length: 0\r\n\r\n`),
  );
  expect(await read()).toBe('layer');
});

test.for([
  ['not HTTP', 'SSH-2.0\r\n'],
  ['malformed header', `${OK}Content-Length : 5\r\n\r\nlayer`],
  ['invalid Content-Length', `${OK}Content-Length: 5\r\nContent-Length: 6\r\n\r\nlayer`],
  ['invalid Content-Length', `${OK}Content-Length: -5\r\n\r\nlayer`],
  ['Transfer-Encoding', `${OK}Transfer-Encoding: gzip, chunked\r\n\r\n`],
  ['Transfer-Encoding', `${OK}Transfer-Encoding: chunked\r\nContent-Length: 5\r\n\r\n`],
  ['limit of 65536 bytes', `${OK}A: ${'a'.repeat(70_000)}`],
  ['limit of 65536 bytes', 'HTTP/1.1 100 Continue\r\n\r\n'.repeat(3000)],
])('a broken head is refused with its cause: %s', async ([cause, response]) => {
  const { open } = await setUp((socket) => socket.write(response!));
  await expect(open()).rejects.toMatchObject({ reason: 'BrokenReply', message: expect.stringContaining(cause!) });
});

test.for([
  ['invalid size', `${CHUNKED}-5\r\n`],
  ['longer than its size', `${CHUNKED}2\r\nlayer\r\n0\r\n\r\n`],
  ['limit of 65536 bytes', `${CHUNKED}5\r\nlayer\r\n0\r\n${'A: b\r\n'.repeat(12_000)}`],
  ['closed the connection', `${CHUNKED}5\r\nlayer\r\n`],
  ['closed the connection', PLAIN.slice(0, -1)],
])('a broken body fails with its cause: %s', async ([cause, response]) => {
  const { read } = await setUp((socket) => socket.end(response!));
  await expect(read()).rejects.toThrow(cause);
});

test('a download resumes after the last byte that arrived, however soon the cut follows it', async () => {
  const { read, requests } = await setUp((socket, _, at) =>
    socket.end(`HTTP/1.1 206\r\nContent-Range: bytes ${at}-4/5\r\nContent-Length: ${5 - at}\r\n\r\n${'layer'[at]}`),
  );
  expect(await read(true)).toBe('layer');
  expect(requests.map((request) => /bytes=(\d)/.exec(request)?.[1])).toEqual([undefined, '1', '2', '3', '4']);
});

test('headers that drip do not extend the timeout', async () => {
  const drip = async (socket: Socket) => {
    for (socket.write(OK); socket.writable; await sleep(10)) socket.write('a');
  };
  const { open } = await setUp(drip, { timeoutMs: 300 });
  await expect(open()).rejects.toMatchObject({
    reason: 'Unreachable',
    message: expect.stringMatching(/within 300 ms/),
  });
});

test('a slow reader is no stall, and a stall after it is still noticed', async () => {
  const [stallMs, sent] = [500, 3 * BUFFER_BYTES];
  const respond = (socket: Socket) => socket.write(`${OK}Content-Length: ${sent + 1}\r\n\r\n${'a'.repeat(sent)}`);
  const { open } = await setUp(respond, { stallMs });
  const chunks = await open();
  await sleep(2 * stallMs);
  let received = 0;
  const readAll = async () => {
    for await (const chunk of chunks) received += chunk.length;
  };
  await expect(readAll()).rejects.toThrow('silence for 500 ms');
  expect(received).toBe(sent);
});

test('blobs that are copied at once through reused buffers arrive intact', async () => {
  const registry = await startRegistry();
  const layers = Array.from({ length: 4 }, (_, index) => randomBlob(12 * BUFFER_BYTES + index));
  registry.add('from:1', randomImage({ layers }));
  const client = new RegistryClient(() => ({ plainHttp: true }));
  onTestFinished(() => client.close());
  const [from, to] = ['from', 'to'].map((repository) => client.repository({ registry: registry.host, repository }));
  await Promise.all(layers.map((layer) => to!.putBlob(layer, async () => (await from!.blob(layer.digest)).chunks)));
  for (const { digest, bytes } of layers)
    expect((await buffer((await to!.blob(digest)).chunks)).equals(bytes)).toBe(true);
});

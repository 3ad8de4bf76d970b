/** How the servers that take pulls treat their connections. */
import type { ServerOptions } from 'node:http';
import type { Duplex } from 'node:stream';

/** A cloud's credential takes several kilobytes. */
const MAX_HEADER_BYTES = 32 * 1024;

export const SERVER_OPTIONS: ServerOptions = {
  maxHeaderSize: MAX_HEADER_BYTES,
  // This is longer than clients keep an idle connection, so the client is the one to close it.
  keepAliveTimeout: 65_000,
  // An import may take hours.
  requestTimeout: 0,
};

/**
 * Handles a server's `clientError` event. A request that cannot be parsed must get a 400, because containerd sends a
 * TLS hello first, and turns to plain HTTP only on that response.
 */
export function refuseMalformed({ code = '' }: NodeJS.ErrnoException, socket: Duplex): void {
  if (socket.writable && code.startsWith('HPE_')) {
    const [status, body] =
      code === 'HPE_HEADER_OVERFLOW'
        ? [
            '431 Request Header Fields Too Large',
            `the headers are larger than the limit of ${MAX_HEADER_BYTES} bytes\n`,
          ]
        : ['400 Bad Request', ''];
    socket.write(`HTTP/1.1 ${status}\r\nConnection: close\r\nContent-Length: ${body.length}\r\n\r\n${body}`);
  }
  socket.destroy();
}

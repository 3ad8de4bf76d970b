/** Runs in the hub's network namespace and passes a listening socket to its parent. The socket keeps that namespace. */
import { createServer } from 'node:net';

const server = createServer().listen(443, process.argv[2], () => {
  process.send?.('listening', server, () => {
    server.close();
    process.disconnect?.();
  });
});

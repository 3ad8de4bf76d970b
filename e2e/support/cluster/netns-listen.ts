/** Runs in the hub's namespace and hands a listening socket to its parent. A socket stays where it was made. */
import { createServer } from 'node:net';

const server = createServer().listen(443, process.argv[2], () => {
  process.send?.('listening', server, () => {
    server.close();
    process.disconnect?.();
  });
});

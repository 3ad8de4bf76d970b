import { hash } from 'node:crypto';
import { once } from 'node:events';
import { realpath } from 'node:fs/promises';
import { createServer } from 'node:net';

/**
 * Keeps a second process on this machine away from a directory, and returns what releases it. The lock is an abstract
 * socket, which cannot outlive its holder as a lock file would. Only Linux has those.
 */
export async function lockDirectory(directory: string): Promise<() => Promise<void>> {
  if (process.platform !== 'linux') return () => Promise.resolve();
  const server = createServer((socket) => socket.destroy()).unref();
  try {
    await once(server.listen(`\0larder-${hash('sha256', await realpath(directory))}`), 'listening');
  } catch (cause) {
    throw new Error(`the store ${directory} is in use by another Larder`, { cause });
  }
  return () => new Promise((resolve) => server.close(() => resolve()));
}

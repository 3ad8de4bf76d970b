import { rename, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { ControlClient } from '../../lib/control/client.ts';
import { scratchDirectory } from '../../test/support/directory.ts';
import { Distribution } from '../support/distribution.ts';
import { freePort, isListening } from '../support/ports.ts';
import { Daemon } from '../support/program.ts';
import { S3Server } from '../support/s3.ts';

const TOKEN = 'control-token-for-tests';

export type Replica = Awaited<ReturnType<Awaited<ReturnType<typeof sharedStore>>>>;

/** Starts a Distribution. The result starts a replica on it from the sources in a directory. All end with the test. */
export async function sharedStore(storage: 'a volume' | 'S3') {
  const s3 = storage === 'S3' ? await S3Server.start() : undefined;
  onTestFinished(() => s3?.close());
  const registry = await Distribution.start(
    s3 && { config: { storage: { s3: s3.parameters, delete: { enabled: true } } } },
  );
  onTestFinished(() => registry.close());
  const distribution = {
    url: registry.url,
    volume: s3 ? undefined : registry.storage,
    configFile: registry.configFile,
  };
  const peers: string[] = [];
  const peersFile = join(scratchDirectory(), 'peers.json');

  return async (sources: string) => {
    const port = await freePort();
    const address = `127.0.0.1:${port}`;
    peers.push(address);
    // The rename keeps a replica from reading half a list.
    await writeFile(`${peersFile}.new`, JSON.stringify(peers));
    await rename(`${peersFile}.new`, peersFile);
    const options = { sources, port, token: TOKEN, spool: scratchDirectory(), peersFile, distribution };
    const daemon = new Daemon(process.execPath, [
      join(import.meta.dirname, 'replica-main.ts'),
      JSON.stringify(options),
    ]);
    onTestFinished(() => daemon[Symbol.asyncDispose]());
    await daemon.until(() => isListening(port));
    const control = new ControlClient({ address, replicas: [address], token: TOKEN });
    onTestFinished(() => control.close());
    return { url: `http://${address}`, control, stop: () => daemon.stop('SIGTERM'), kill: () => daemon.stop() };
  };
}

import { writeFile } from 'node:fs/promises';
import { networkInterfaces } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { scratchDirectory } from '../../test/support/directory.ts';
import { freePort } from '../support/ports.ts';
import { checkout, Daemon } from '../support/program.ts';

test('the proxy answers on every loopback, before there is a cache and with no API server', async () => {
  const directory = scratchDirectory();
  const [port, adminPort] = [await freePort(), await freePort()];
  const files = { 'config.yaml': `proxy: {port: ${port}}`, 'cache-address': '', 'ca.crt': '' };
  for (const [name, text] of Object.entries(files)) await writeFile(join(directory, name), text);
  const flags = [`--config=${directory}/config.yaml`, `--trust=${directory}`, `--admin-port=${adminPort}`];
  const proxy = new Daemon(process.execPath, [join(checkout, 'proxy/main.ts'), '--admin-listen=127.0.0.1', ...flags]);
  onTestFinished(() => proxy.stop());
  await proxy.until(async () => (await fetch(`http://127.0.0.1:${adminPort}/readyz`)).ok);

  const hasIPv6 = Object.values(networkInterfaces())
    .flat()
    .some(({ address }) => address === '::1');
  for (const host of hasIPv6 ? ['127.0.0.1', '[::1]'] : ['127.0.0.1']) {
    expect((await fetch(`http://${host}:${port}/v2/`)).status).toBe(200);
  }
});

/**
 * Cache replicas and proxies without a cluster. Each replica has a network namespace and a Distribution of its own, as
 * its pod would. The caller must be alone in a network namespace and a mount namespace, which take all this with them.
 */
import { mkdir, mkdtempDisposable, readFile, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { makeCertificates } from '../e2e/support/certificates.ts';
import { freePort } from '../e2e/support/ports.ts';
import { checkout, Daemon, run } from '../e2e/support/program.ts';
import { startBuilt } from '../e2e/support/serve.ts';
import { waitFor } from '../e2e/support/wait.ts';
import { CACHE_SERVER_NAME } from '../lib/control/replicas.ts';

/** The bridge's address, where the proxies, upstream and the bucket are. */
export const HUB = '10.77.0.1';
export const PROXIES = 16;
const LINK_BYTES_PER_SECOND = 12.5e6;

const ip = (args: string) => run('ip', args.split(' '));

export async function createBridge(): Promise<void> {
  await mkdir('/run/netns', { recursive: true });
  await run('mount', ['-t', 'tmpfs', 'tmpfs', '/run/netns']);
  for (const args of ['link set lo up', 'link add hub type bridge', `addr add ${HUB}/24 dev hub`, 'link set hub up'])
    await ip(args);
}

/** Makes a namespace whose outgoing traffic is shaped by `tbf`. */
async function createLink(name: string, address: string): Promise<void> {
  await ip(`netns add ${name}`);
  await ip(`link add ${name} type veth peer name eth0 netns ${name}`);
  await ip(`link set ${name} master hub up`);
  for (const args of ['link set lo up', `addr add ${address}/24 dev eth0`, 'link set eth0 up'])
    await ip(`-n ${name} ${args}`);
  const rate = `${LINK_BYTES_PER_SECOND}bps`;
  await run('tc', `-n ${name} qdisc add dev eth0 root tbf rate ${rate} burst 256kb latency 50ms`.split(' '));
}

/** The replicas share a directory, or the bucket that `s3` describes. */
export async function startFleet(count: number, upstream: string, s3?: object) {
  await using stack = new AsyncDisposableStack();
  const { path } = stack.use(await mkdtempDisposable(join(tmpdir(), 'larder-bench-')));
  const addresses = Array.from({ length: count }, (_, index) => `10.77.0.${10 + index}`);
  const volume = join(path, 'volume');
  const upstreams = { allow: [upstream], registries: [{ host: upstream, plainHttp: true }] };
  const storage = { ...(s3 ? { s3 } : { filesystem: { rootdirectory: volume } }), delete: { enabled: true } };
  const distribution = (port: number, disable: boolean) =>
    JSON.stringify({
      version: '0.1',
      storage: { ...storage, redirect: { disable } },
      http: { addr: `127.0.0.1:${port}` },
    });
  const files = {
    token: 'control-token-for-benchmarks',
    'scoped-token-key': 'scoped-token-key-for-benchmarks',
    'salt-seed': 'salt-seed-for-benchmarks',
    hosts: addresses.map((address) => `${address} peers\n`).join(''),
    'cache-address': `${addresses[0]}:7443`,
    'cache.yaml': JSON.stringify({ upstreams }),
    'distribution.yaml': distribution(5000, true),
    'signer.yaml': distribution(5002, false),
  };
  await mkdir(volume);
  await makeCertificates(path, [CACHE_SERVER_NAME]);
  for (const [name, text] of Object.entries(files)) await writeFile(join(path, name), text);
  await run('mount', ['--bind', join(path, 'hosts'), '/etc/hosts']);
  stack.defer(async () => {
    await run('umount', ['/etc/hosts']);
  });

  const replicas: { cache: Daemon; sentBytes: () => Promise<number> }[] = [];
  for (const [index, address] of addresses.entries()) {
    const name = `replica${index}`;
    await createLink(name, address);
    stack.defer(async () => {
      await ip(`link del ${name}`);
      await ip(`netns del ${name}`);
    });
    const inside = async (ready: string, ...command: string[]) => {
      const daemon = stack.use(new Daemon('ip', ['netns', 'exec', name, ...command]));
      await daemon.until(() => daemon.log.includes(ready));
      return daemon;
    };
    await inside('listening on', 'registry', 'serve', join(path, 'distribution.yaml'));
    const flags = [`--config=${path}/cache.yaml`, `--tls=${path}`, `--spool=${path}/${name}`, '--peers=peers'];
    flags.push(`--address=${address}`, s3 ? `--distribution-config=${path}/distribution.yaml` : `--volume=${volume}`);
    if (s3) {
      await inside('listening on', 'registry', 'serve', join(path, 'signer.yaml'));
      flags.push('--signer=http://127.0.0.1:5002');
    }
    const cache = await inside('the cache is listening', process.execPath, join(checkout, 'dist/cache.js'), ...flags);
    const sentBytes = async () =>
      Number(/eth0:(?:\s+\d+){8}\s+(\d+)/.exec(await readFile(`/proc/${cache.pid}/net/dev`, 'utf8'))?.[1]);
    replicas.push({ cache, sentBytes });
  }

  const proxies: Awaited<ReturnType<typeof startBuilt>>[] = [];
  for (let index = 0; index < PROXIES; index++) {
    const port = await freePort();
    const config = join(path, `proxy${index}.yaml`);
    await writeFile(config, JSON.stringify({ upstreams, proxy: { port } }));
    const flags = [`--config=${config}`, `--trust=${path}`, '--listen=127.0.0.1', '--admin-port=0'];
    const proxy = stack.use(await startBuilt('proxy', port, flags));
    if (count > 1) await waitFor('a proxy to find the replicas', () => proxy.log.includes(`${addresses.at(-1)}:7443`));
    proxies.push(proxy);
  }
  return Object.assign(stack.move(), { replicas, proxies });
}

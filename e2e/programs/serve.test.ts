/** The built `larder serve`, with skopeo as its client and Distribution upstream. */
import { readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { ControlClient } from '../../lib/control/client.ts';
import { scratchDirectory } from '../../test/support/directory.ts';
import { HOST_PLATFORM, randomImage, randomIndex, type TestImage } from '../../test/support/images.ts';
import { Puller } from '../../test/support/puller.ts';
import { holdHalfway, startRegistry } from '../../test/support/registry.ts';
import { Distribution, type DistributionOptions } from '../support/distribution.ts';
import { attempt, checkout, run } from '../support/program.ts';
import { startServe } from '../support/serve.ts';
import { skopeo, skopeoCopy, skopeoDigest } from '../support/skopeo.ts';

const env = { LARDER_TOKEN: 'for-the-test' };

async function distributionWith(image: TestImage, options: DistributionOptions = {}) {
  const [source, upstream] = [await startRegistry(), await Distribution.start(options)];
  onTestFinished(() => upstream.close());
  source.add('app:1', image);
  const credential = options.credentials?.map(({ username, password }) => `--dest-creds=${username}:${password}`) ?? [];
  await skopeoCopy(`docker://${source.host}/app:1`, `docker://${upstream.host}/app:1`, ...credential);
  return upstream;
}

function controlOf({ host }) {
  const control = new ControlClient({ address: host, token: env.LARDER_TOKEN });
  onTestFinished(() => control.close());
  const stored = async () => (await control.call('images', {})).images.length;
  return { control, stored, failure: async () => (await control.call('status', {})).store.failure?.reason };
}

const through = (larder, upstream, version = ':1') =>
  `docker://${larder.host}/${upstream.host.replace(':', '_')}/app${version}`;

test('skopeo gets the same digests after a restart with upstream stopped, and reads the store as a layout', async () => {
  const index = randomIndex([HOST_PLATFORM, 'linux/s390x']);
  const upstream = await distributionWith(index);
  const store = scratchDirectory();
  await using first = await startServe(store, [`--plain-http=${upstream.host}`], { env });
  expect(first.log).toContain(`skopeo copy --src-tls-verify=false docker://${first.host}/`);
  await skopeoCopy(through(first, upstream), `oci:${scratchDirectory()}:1`);
  await expect
    .poll(async () => (await controlOf(first).control.call('images', {})).images[0]?.platforms)
    .toHaveLength(2);
  expect(await first.stop('SIGTERM')).toBe(0);
  await upstream.stop();

  await using second = await startServe(store, [`--plain-http=${upstream.host}`]);
  for (const version of [':1', `@${index.digest}`]) {
    const copy = `oci:${scratchDirectory()}:1`;
    await skopeoCopy(through(second, upstream, version), copy);
    expect(await skopeoDigest(copy)).toBe(index.digest);
  }
  expect(await skopeoDigest(`oci:${store}:${upstream.host}/app:1`)).toBe(index.digest);
});

test("skopeo's own credential opens a private image behind a private CA, in an outage too", async () => {
  const image = randomImage();
  const upstream = await distributionWith(image, {
    tls: true,
    credentials: [{ username: 'owner', password: 'secret' }],
  });
  const config = join(scratchDirectory(), 'config.yaml');
  writeFileSync(config, `upstreams: {registries: [{host: "${upstream.host}"}]}`);
  await using larder = await startServe(scratchDirectory(), [`--config=${config}`], { env });
  const { control, stored } = controlOf(larder);
  expect(await control.call('check', { image: `${upstream.host}/app:1` })).toMatchObject({
    failure: { reason: 'TLSFailure' },
  });

  writeFileSync(config, `upstreams: {registries: [{host: "${upstream.host}"}], caFiles: ["${upstream.caFile}"]}`);
  await expect.poll(() => skopeoDigest(through(larder, upstream), '--creds=owner:secret')).toBe(image.digest);
  await expect.poll(stored).toBe(1);
  await upstream.stop();
  await skopeoCopy(through(larder, upstream), `oci:${scratchDirectory()}:1`, '--src-creds=owner:secret');
  for (const credential of ['--no-creds', '--creds=owner:wrong']) {
    await expect(
      skopeo(['inspect', '--raw', '--tls-verify=false', credential, through(larder, upstream)]),
    ).rejects.toThrow('unauthorized');
  }
});

test('a loopback registry that no flag names is refused', async () => {
  const upstream = await startRegistry();
  await using larder = await startServe(scratchDirectory(), []);
  expect(await new Puller(larder, upstream, 'app').status('manifests/1')).toBe(403);
  expect(upstream.connections).toBe(0);
});

test('killed in mid-download, it leaves no lock and no half blob', async () => {
  const upstream = await startRegistry();
  const image = upstream.add('app:1', randomImage({ layers: [2_000_000] }));
  const store = scratchDirectory();
  const finish = holdHalfway(upstream, image.layers[0]!);
  await using first = await startServe(store, [`--plain-http=${upstream.host}`], { env });
  await new Puller(first, upstream, 'app').resolve('1');
  const { control } = controlOf(first);
  await expect
    .poll(async () => (await control.call('status', {})).downloads.map(({ receivedBytes }) => receivedBytes))
    .toEqual([1_000_000]);
  await first.stop('SIGKILL');
  finish();

  await using second = await startServe(store, [`--plain-http=${upstream.host}`], { env });
  expect(await controlOf(second).stored()).toBe(0);
  expect(await new Puller(second, upstream, 'app').pull('1')).toBe(image.digest);
  await expect.poll(controlOf(second).stored).toBe(1);
  await expect.poll(() => readdirSync(join(store, 'larder/spool'))).toEqual([]);
});

test('on SIGTERM it lets a pull under way finish', async () => {
  const upstream = await startRegistry();
  const [layer] = upstream.add('app:1', randomImage({ layers: [2_000_000] })).layers;
  await using larder = await startServe(scratchDirectory(), [`--plain-http=${upstream.host}`]);
  const finish = holdHalfway(upstream, layer!);
  const response = await new Puller(larder, upstream, 'app').fetch(`blobs/${layer!.digest}`);
  larder.signal('SIGTERM');
  await expect.poll(() => larder.log).toContain('stopping');
  finish();
  expect(Buffer.from(await response.arrayBuffer()).equals(layer!.bytes)).toBe(true);
  expect(await larder.exited).toBe(0);
});

test.for([
  ['StoreFull', 'size=1m'],
  ['StoreReadOnly', 'ro'],
])('with a %s disk, pulls pass through and the status names the cause', async ([reason, fault]) => {
  const store = scratchDirectory();
  const sudo = (...args: string[]) => (process.getuid?.() === 0 ? run(args[0]!, args.slice(1)) : run('sudo', args));
  await sudo('mount', '-t', 'tmpfs', '-o', 'size=20m,mode=777', 'tmpfs', store);
  onTestFinished(async () => {
    await sudo('umount', '--lazy', store);
  });
  const upstream = await startRegistry();
  const [warm, cold] = [
    upstream.add('app:warm', randomImage()),
    upstream.add('app:cold', randomImage({ layers: [3_000_000] })),
  ];
  await using larder = await startServe(store, [`--plain-http=${upstream.host}`], { env });
  const [client, { control, stored, failure }] = [new Puller(larder, upstream, 'app'), controlOf(larder)];
  await control.call('fill', { image: `${upstream.host}/app:warm` });

  await expect.poll(() => sudo('mount', '-o', `remount,${fault}`, store)).toBe('');
  expect([await client.pull('warm'), await client.pull('cold')]).toEqual([warm.digest, cold.digest]);
  await expect.poll(failure).toBe(reason);
  expect(await stored()).toBe(1);

  await sudo('mount', '-o', 'remount,rw,size=20m', store);
  await expect.poll(() => client.pull('cold').then(stored)).toBe(2);
  await expect.poll(failure).toBeUndefined();
});

test('it collects on its schedule', async () => {
  const config = join(scratchDirectory(), 'config.yaml');
  writeFileSync(config, 'garbageCollection: {schedule: "@every 1s"}');
  await using larder = await startServe(scratchDirectory(), [`--config=${config}`]);
  await expect
    .poll(async () => (await fetch(`${larder.url}/metrics`)).text())
    .toMatch(/collections_total\{trigger="schedule",result="done"\}/);
});

test.for([
  [['--max-size=lots'], 2, '"lots" is not a size'],
  [['--config=CONFIG'], 1, 'config.yaml:1: cache.freshFor: "soon" is not a duration'],
] as const)('%s stops it at the start with the cause', async ([[flag], code, cause]) => {
  const config = join(scratchDirectory(), 'config.yaml');
  writeFileSync(config, 'cache: {freshFor: soon}');
  const outcome = await attempt(join(checkout, 'bin/larder'), [
    'serve',
    `--store=${scratchDirectory()}`,
    flag.replace('CONFIG', config),
  ]);
  expect(outcome).toMatchObject({ code, stdout: '', stderr: expect.stringContaining(cause) });
});

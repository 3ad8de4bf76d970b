import { copyFileSync, mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { stringify } from 'yaml';
import { scratchFile } from '../../../test/mirror/formats/scratch-file.ts';
import { scratchDirectory } from '../../../test/support/directory.ts';
import { HOST_PLATFORM, randomImage, randomIndex } from '../../../test/support/images.ts';
import { push, runLarder, startDistribution, startLarder, verifiedDigest } from './support.ts';

/** The target has TLS, with its CA where the skopeo relay looks, and a credential. */
async function setUp() {
  const credential = { username: 'user', password: 'secret' };
  const [from, to] = await Promise.all([
    startDistribution(),
    startDistribution({ tls: true, credentials: [credential] }),
  ]);
  const certs = scratchDirectory();
  mkdirSync(join(certs, '127.0.0.1'));
  copyFileSync(to.caFile, join(certs, '127.0.0.1/ca.crt'));
  const config = (mappings, task = {}, top = {}) => ({
    relay: 'skopeo',
    skopeo: { 'certs-dir': certs },
    ...top,
    tasks: [
      {
        name: 'task',
        source: { registry: from.host, 'skip-tls-verify': true },
        target: { registry: to.host, auth: btoa(JSON.stringify(credential)) },
        mappings,
        ...task,
      },
    ],
  });
  const sync = (...mappings) => runLarder(['as', 'dregsy', `-config=${scratchFile(config(mappings))}`]);
  return { from, config, sync, digest: (name) => verifiedDigest(`${to.host}/${name}`, 'user:secret') };
}

test('no tags means all tags, "all" keeps the index, and narrowing to one platform is reported', async () => {
  const { from, sync, digest } = await setUp();
  const index = await push(from, 'app:1', randomIndex([HOST_PLATFORM, 'linux/s390x']));
  const lone = await push(from, 'app:2', randomImage());
  const { code, stdout } = await sync(
    { from: 'app', to: 'whole', platform: 'all' },
    { from: 'app', to: 'host' },
    { from: 'app', to: 'other', platform: 'linux/s390x', tags: ['1'] },
  );
  expect(code).toBe(0);
  const [host, other] = index.children;
  const expected = { 'whole:1': index, 'whole:2': lone, 'host:1': host, 'host:2': lone, 'other:1': other };
  for (const [name, image] of Object.entries(expected)) expect(await digest(name)).toBe(image.digest);
  expect(stdout).toContain(`narrowed from ${index.digest} to ${host.digest}, ${HOST_PLATFORM}`);
});

test('tag@digest pulls the digest, though the tag has moved, and pushes the tag', async () => {
  const { from, sync, digest } = await setUp();
  const pinned = await push(from, 'app:1', randomImage());
  await push(from, 'app:1', randomImage());
  expect(await sync({ from: 'app', tags: [`1@${pinned.digest}`] })).toMatchObject({ code: 0 });
  expect(await digest('app:1')).toBe(pinned.digest);
});

test('patterns choose repositories from the catalog and rename them', async () => {
  const { from, sync, digest } = await setUp();
  const image = await push(from, 'team/app:1', randomImage());
  await push(from, 'other/team/app:1', randomImage());
  const outcome = await sync(
    { from: 'regex:team/.*', to: 'regex:^/team/(.*),/copy/${1}-x' },
    { from: 'regex:team/.*', to: 'below' },
  );
  expect(outcome).toMatchObject({ code: 0, stdout: expect.stringContaining('2 copied') });
  expect([await digest('copy/app-x:1'), await digest('below/team/app:1')]).toEqual([image.digest, image.digest]);
});

test('SIGHUP reloads the file, and SIGTERM ends the process cleanly', async () => {
  const { from, config, digest } = await setUp();
  const image = await push(from, 'app:1', randomImage());
  const file = scratchFile(config([{ from: 'app' }], { interval: 3600 }));
  const dregsy = startLarder(['as', 'dregsy', '-config', file]);
  await expect.poll(() => dregsy.log).toContain('1 copied');
  writeFileSync(file, stringify(config([{ from: 'app', to: 'second' }], { interval: 3600 })));
  dregsy.signal('SIGHUP');
  await expect.poll(() => dregsy.log).toContain('/second:1');
  expect(await digest('second:1')).toBe(image.digest);
  expect(await dregsy.stop('SIGTERM')).toBe(0);
});

test('a watched file is reloaded, and an invalid one ends the process', async () => {
  const { from, config } = await setUp();
  await push(from, 'app:1', randomImage());
  const watched = (to) => stringify(config([{ from: 'app', to }], { interval: 3600 }, { watch: true }));
  const file = scratchFile(watched('first'));
  const dregsy = startLarder(['as', 'dregsy', '-config', file]);
  await expect.poll(() => dregsy.log).toContain('/first:1');
  writeFileSync(file, watched('second'));
  await expect.poll(() => dregsy.log).toContain('/second:1');
  writeFileSync(file, 'tasks: [{}]');
  expect(await dregsy.exited).toBe(1);
  expect(dregsy.log).toContain('tasks[0].name: is required');
});

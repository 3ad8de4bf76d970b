import { mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { registerMirror, restoreHosts, withMirror, withoutMirror } from '../../proxy/containerd-hosts.ts';
import { scratchDirectory } from '../support/directory.ts';

const THEIRS = 'server = "https://quay.io"\n\n[host."https://mirror.test"]\n  capabilities = ["pull"]\n';

test('the proxy comes before the hosts that were there, and after the keys of the whole file', () => {
  expect(withMirror(THEIRS, 7439)).toMatch(
    /^server = [^]*\[host."http:\/\/localhost:7439"\][^]*\[host."https:\/\/mirror.test"\]/,
  );
});

test('any file comes back as it was, however often the proxy registers', async () => {
  const lines = fc.array(
    fc.constantFrom('server = "x"', '[host."a"]', '  [host."b"] # c', 'ca = [', '  "a.crt",', ']', '# note', ''),
  );
  await fc.assert(
    fc.property(lines, fc.constantFrom('\n', '\r\n'), (chosen, end) => {
      const text = chosen.join(end);
      expect(withMirror(withMirror(text, 1), 7439)).toBe(withMirror(text, 7439));
      expect(withoutMirror(withMirror(text, 7439))).toBe(text);
    }),
  );
});

test('registers for every registry, keeps certificates in use, and leaves the directory as it found it', async () => {
  const directory = scratchDirectory();
  for (const host of ['quay.io', 'corp.test']) mkdirSync(join(directory, host));
  writeFileSync(join(directory, 'quay.io/hosts.toml'), THEIRS);
  writeFileSync(join(directory, 'corp.test/ca.crt'), '');
  const before = readdirSync(directory, { recursive: true }).sort();
  const hosts = (host: string) => readFileSync(join(directory, host, 'hosts.toml'), 'utf8');

  await registerMirror(directory, [], 7439);
  for (const host of ['_default', 'quay.io', 'corp.test']) expect(hosts(host)).toContain('localhost:7439');
  expect(hosts('corp.test')).toContain('ca = ["ca.crt"]');
  await registerMirror(directory, ['docker.io'], 7439);
  expect([hosts('quay.io'), hosts('docker.io').includes('localhost:7439')]).toEqual([THEIRS, true]);
  await restoreHosts(directory);
  expect(readdirSync(directory, { recursive: true }).sort()).toEqual(before);
});

import { writeFileSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { expect, test } from 'vitest';
import { pathOf } from '../../../lib/kube/client.ts';
import { loadKubeConfig } from '../../../lib/kube/kubeconfig.ts';
import { Pods } from '../../../lib/kube/resources.ts';
import { scratchDirectory } from '../../support/directory.ts';

function file(content: string | Buffer) {
  const path = join(scratchDirectory(), 'config');
  writeFileSync(path, content);
  return path;
}

function configFor(name: string, port: number) {
  return JSON.stringify({
    clusters: [{ name, cluster: { server: `https://127.0.0.1:${port}` } }],
    users: [{ name, user: { token: 'secret' } }],
    contexts: [{ name, context: { cluster: name, user: name } }],
    'current-context': name,
  });
}

const serverOf = (choice) => loadKubeConfig(choice).getCurrentCluster()?.server;

test('merges KUBECONFIG as kubectl does: the first file wins, and missing or empty ones are passed over', () => {
  const files = [
    join(scratchDirectory(), 'absent'),
    file(''),
    file(configFor('a', 1)),
    file(configFor('a', 2)),
    file(configFor('b', 3)),
  ];
  const env = { KUBECONFIG: files.join(delimiter) };
  expect(serverOf({ env })).toBe('https://127.0.0.1:1');
  expect(serverOf({ env, context: 'b' })).toBe('https://127.0.0.1:3');
  expect(serverOf({ env, kubeconfig: files[3] })).toBe('https://127.0.0.1:2');
});

test.each(['utf8', 'utf16le'])('reads %s with a byte-order mark', (encoding) => {
  expect(serverOf({ env: {}, kubeconfig: file(Buffer.from(`\ufeff${configFor('a', 1)}`, encoding)) })).toBe(
    'https://127.0.0.1:1',
  );
});

test('says what is missing, and never guesses a server', () => {
  expect(() => serverOf({ env: { HOME: scratchDirectory() } })).toThrow('no cluster found');
  expect(() => serverOf({ env: {}, kubeconfig: file(configFor('a', 1)), context: 'b' })).toThrow('no context "b"');
});

test('names a broken file without quoting its credentials', () => {
  const kubeconfig = file('users:\n- name: a\n  user: {token: hunter2\n');
  expect(() => serverOf({ env: {}, kubeconfig })).toThrow(`${kubeconfig} is not a usable kubeconfig`);
  expect(() => serverOf({ env: {}, kubeconfig })).not.toThrow('hunter2');
});

test('a name stays one segment of a path', () => {
  expect(pathOf(Pods, { namespace: 'a', name: 'b/exec?x' })).toBe('/api/v1/namespaces/a/pods/b%2Fexec%3Fx');
  for (const name of ['', '.', '..']) expect(() => pathOf(Pods, { namespace: 'a', name })).toThrow('not the name');
});

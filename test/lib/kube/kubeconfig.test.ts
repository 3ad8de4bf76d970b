import { writeFileSync } from 'node:fs';
import { delimiter, dirname, join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { KubeClient, pathOf } from '../../../lib/kube/client.ts';
import { loadKubeConfig } from '../../../lib/kube/kubeconfig.ts';
import { Pods } from '../../../lib/kube/resources.ts';
import { scratchDirectory } from '../../support/directory.ts';
import { serve } from '../../support/http.ts';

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

test('passes over a file of comments, and incomplete entries that are not used', () => {
  const config = JSON.parse(configFor('a', 1));
  config.contexts.push({ name: 'stale', context: { cluster: '', user: '' } });
  config.clusters.push({ name: 'stale', cluster: { server: '' } });
  const env = { KUBECONFIG: [file('# Nothing yet.\n'), file(JSON.stringify(config))].join(delimiter) };
  expect(serverOf({ env })).toBe('https://127.0.0.1:1');
  expect(() => serverOf({ env, context: 'stale' })).toThrow('no context "stale" with a cluster');
});

test('sends the token in a tokenFile beside the kubeconfig', async () => {
  const server = await serve(({ headers }, response) => void response.end(headers.authorization));
  const config = JSON.parse(configFor('a', 1));
  config.clusters[0].cluster = { server: server.url, 'insecure-skip-tls-verify': true };
  config.users[0].user = { tokenFile: 'token' };
  const kubeconfig = file(JSON.stringify({ apiVersion: 'v1', kind: 'Config', ...config }));
  writeFileSync(join(dirname(kubeconfig), 'token'), 'from-file\n');
  const client = new KubeClient({ env: {}, kubeconfig });
  onTestFinished(() => client.close());
  expect(await (await client.connection.send({ method: 'GET', path: '/' })).body.text()).toBe('Bearer from-file');
});

test('names a no-break space that breaks the file', () => {
  expect(() => serverOf({ env: {}, kubeconfig: file('apiVersion:\u00a0v1\nkind: Config\n') })).toThrow('U+00A0');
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

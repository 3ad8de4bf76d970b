import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { larder, startLarder } from '../../support/cli.ts';
import { scratchDirectory } from '../../support/directory.ts';
import { podOf, review, send, writeCertificate } from '../../webhook/reviews.ts';
import { fileWith, podText } from '../rewrite/manifests.ts';

async function serve(args, env) {
  const tool = startLarder(['as', ...args], { env });
  onTestFinished(async () => {
    tool.interrupt();
    expect((await tool.done).code).toBe(0);
  });
  await expect.poll(tool.stderr).toContain('admitting pods');
  return { port: Number(/"port":(\d+)/.exec(tool.stderr())[1]), log: tool.stderr };
}

const imageFrom = async (address, image, more) =>
  (await review(address, podOf(image), more)).pod.spec.containers[0].image;

test('as gilly, it sends every image to one registry without its host', async () => {
  const before = process.cwd();
  process.chdir(scratchDirectory());
  const ca = await writeCertificate('ssl/gilly.pem', 'ssl/gilly.key');
  const gilly = { ca, ...(await serve(['gilly'], { GILLY_REGISTRY: 'mirror.test', GILLY_LISTEN: '127.0.0.1:0' })) };
  onTestFinished(() => process.chdir(before));

  expect(await imageFrom(gilly, 'gcr.io/team/rocket:1')).toBe('mirror.test/team/rocket:1');
  expect(await imageFrom(gilly, 'nginx', { namespace: 'kube-system' })).toBe('mirror.test/nginx');
  expect(await imageFrom(gilly, 'a.sf-artifactory.test/b')).toBe('a.sf-artifactory.test/b');
});

test('as image-mapper, it maps, marks, and follows its file', async () => {
  const [cert, key] = ['tls.crt', 'tls.key'].map((name) => join(scratchDirectory(), name));
  const ca = await writeCertificate(cert, key);
  const to = (host) => JSON.stringify([{ pattern: 'docker.io/.*', replacement: `${host}/\${repository}:\${tag}` }]);
  const file = fileWith(to('one.test'), 'mapping.json');
  const flags = `-bind-address=127.0.0.1:0 --tls-cert-file=${cert} -tls-key-file ${key} -mapping-file ${file}`;
  const marks = '-add-label-if-modified a=1 -add-label-if-modified b=2 -add-annotation-if-modified c=x=y';
  const mapper = {
    ca,
    path: '/core/v1/pod/mutate',
    ...(await serve(['image-mapper', ...`${flags} ${marks}`.split(' ')])),
  };

  const { pod } = await review(mapper, podOf('nginx'));
  expect(pod).toMatchObject(
    podOf('one.test/nginx:latest', { metadata: { labels: { a: '1', b: '2' }, annotations: { c: 'x=y' } } }),
  );
  expect((await review(mapper, podOf('quay.io/a'))).pod).toEqual(podOf('quay.io/a'));
  expect((await send({ ...mapper, path: '/healthz' }, undefined, 'GET')).status).toBe(200);

  writeFileSync(file, '[{"pattern": "(", "replacement": "x"}]');
  await expect.poll(mapper.log).toContain('missing closing');
  expect(await imageFrom(mapper, 'nginx:1')).toBe('one.test/nginx:1');
  writeFileSync(file, to('two.test'));
  await expect.poll(() => imageFrom(mapper, 'nginx:1')).toBe('two.test/nginx:1');
});

test.each([
  [['gilly'], 'set GILLY_REGISTRY'],
  [['image-mapper', '-mapping-file=a'], '-tls-cert-file is required'],
  [['image-mapper', '-mapping-file=a', '-tls-cert-file=b', '-tls-key-file=c'], 'a: no such file'],
])('as %j, it says what it lacks', async (args, message) => {
  expect(await larder(['as', ...args])).toMatchObject({ code: 1, stderr: expect.stringContaining(message) });
});

test("image-mapper's documented forms give its results", async () => {
  const mapping = fileWith([
    { pattern: '(.+/tool):.*', replacement: '$1:latest' },
    { pattern: 'old.test/.*', replacement: `new.test/\${registry}/\${repository}:\${tag}` },
  ]);
  const { stdout } = await larder(['rewrite', '--mapping', mapping], { stdin: podText('team/tool:1', 'old.test/a/b') });
  expect(stdout).toBe(podText('docker.io/team/tool:latest', 'new.test/old.test/a/b:latest'));
});

import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { parse, stringify } from 'yaml';
import { podText } from '../../test/cli/rewrite/manifests.ts';
import { larder } from '../../test/support/cli.ts';
import { scratchDirectory } from '../../test/support/directory.ts';
import { randomIndex } from '../../test/support/images.ts';
import { startRegistry } from '../../test/support/registry.ts';
import { Distribution } from '../support/distribution.ts';
import { postRender, prepareHome } from '../support/post-renderer.ts';
import { run } from '../support/program.ts';
import { skopeoDigest } from '../support/skopeo.ts';

test.each(['helm', 'helm3'] as const)('%s gets pinned copies from its post-renderer', async (helm) => {
  const source = await startRegistry();
  const { digest } = source.add('app:1', randomIndex(['linux/amd64', 'linux/arm64']));
  await using target = await Distribution.start();
  const flags = ['--pin', `--copy-to=${target.host}/in`, `--plain-http=${source.host}`, `--plain-http=${target.host}`];
  const env = prepareHome(scratchDirectory());
  const render = (tag) => postRender(helm, env, `${source.host}/app:${tag}`, flags);

  const copy = `${target.host}/in/${source.host.replace(':', '_')}/app:${digest.slice(7)}`;
  expect(parse(await render(1)).spec.containers[0].image).toBe(`${copy}@${digest}`);
  expect(await skopeoDigest(`docker://${copy}`)).toBe(digest);
  await expect(render(2)).rejects.toThrow('1 of 1 images failed');
});

test('kustomize runs it as a function', async () => {
  const directory = scratchDirectory();
  const env = prepareHome(directory);
  const exec = { path: 'larder', args: ['rewrite', '--registry=mirror.test'] };
  const annotations = { 'config.kubernetes.io/function': stringify({ exec }) };
  const files = {
    'kustomization.yaml': stringify({ resources: ['pod.yaml'], transformers: ['larder.yaml'] }),
    'larder.yaml': stringify({
      apiVersion: 'larder.dev/v1alpha1',
      kind: 'Rewrite',
      metadata: { name: 'images', annotations },
    }),
    'pod.yaml': `${podText('quay.io/app:1')}metadata: {name: web}\n`,
  };
  for (const [name, text] of Object.entries(files)) writeFileSync(join(directory, name), text);
  const built = await run('kustomize', ['build', '--enable-alpha-plugins', '--enable-exec', directory], { env });
  expect(parse(built).spec.containers[0].image).toBe('mirror.test/quay.io/app:1');
});

test("Distribution takes and gives back reimage's mappings", async () => {
  const source = await startRegistry();
  const { digest } = source.add('app:1', randomIndex(['linux/amd64']));
  await using target = await Distribution.start();
  const reimage = (...args) => larder(['as', 'reimage', ...args], { stdin: podText(`${source.host}/app:1`) });

  const written = await reimage(`-rename-remote-path=${target.host}`, `-write-json-mappings-img=${target.host}/map:1`);
  expect(written.stdout).toContain(digest.slice(7));
  await source.stop();
  expect((await reimage(`-static-json-mappings-img=${target.host}/map:1`)).stdout).toBe(written.stdout);
});

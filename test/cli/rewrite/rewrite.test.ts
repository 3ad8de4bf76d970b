import { truncateSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { parseAllDocuments } from 'yaml';
import { larder } from '../../support/cli.ts';
import { randomImage, randomIndex } from '../../support/images.ts';
import { refuse, startRegistry } from '../../support/registry.ts';
import { fileWith, podText } from './manifests.ts';

const rewrite = (stdin, ...args) => larder(['rewrite', ...args], { stdin });

describe('rules', () => {
  const entry = { pattern: 'a.io/(.*)', replacement: 'new.io/$1' };

  test.each([
    ['--mapping', [entry]],
    ['--mapping', [{ Pattern: entry.pattern, REPLACEMENT: entry.replacement }]],
    ['--mapping', 'replicaCount: 2\nmapping:\n- pattern: a.io/(.*)\n  replacement: new.io/$1\n'],
    ['--mapping', { rewrite: { mapping: [entry] } }],
    ['--config', { rewrite: { mapping: [entry] } }],
  ])('come from %s (%#), before the registry', async (flag, content) => {
    const args = [flag, fileWith(content), '--registry', 'm.io', '--exempt', 'ours.io', '--ignore', '^auto$'];
    expect(await rewrite(podText('a.io/x:1', 'nginx', 'ours.io/y', 'auto'), ...args)).toMatchObject({
      code: 0,
      stdout: podText('new.io/x:1', 'm.io/docker.io/library/nginx', 'ours.io/y', 'auto'),
      stderr: '',
    });
  });

  test.each([
    [
      '--mapping',
      '- pattern: a\n  replacement: b\n- pattern: "("\n  replacement: b\n',
      /file.yaml:3: \[1\]: .*missing closing/,
    ],
    ['--mapping', '- patern: a\n', 'file.yaml:1: [0].patern: unknown key; did you mean "pattern"?'],
    ['--mapping', '- pattern: a\n', '[0].replacement: is required'],
    ['--mapping', '', 'it is empty'],
    ['--mapping', 'a: b', 'expected a list of patterns'],
    ['--rules', '- kind: A\n  imageJSONP:\n  - $.[\n', /file.yaml:3: .*is not a JSONPath/],
    ['--rules', 'kind: A\n', 'must be a list'],
  ])('a bad file for %s is explained (%#)', async (flag, content, message) => {
    expect(await rewrite(podText('a'), flag, fileWith(content))).toMatchObject({
      code: 1,
      stdout: '',
      stderr: expect.stringMatching(typeof message === 'string' ? RegExp.escape(message) : message),
    });
  });

  test.each([
    ['--registry', 'https://m.io'],
    ['--copy-to', 'nohost'],
    ['--copy-template', 'x'],
    ['--ignore', '('],
  ])('%s %s is bad usage', async (...args) => {
    expect(await rewrite('', ...args)).toMatchObject({ code: 2, stderr: expect.stringContaining(args[0]) });
  });

  test('reach a custom resource', async () => {
    const rules = fileWith([{ kind: '^App$', apiVersion: 'shop', imageJSONP: ['$.spec.parts[*].ref'] }]);
    const app = (image) => `apiVersion: shop.io/v1\nkind: App\nspec: {parts: [{ref: ${image}}, {}]}\n`;
    expect((await rewrite(app('a.io/b'), '--rules', rules, '--registry', 'm.io')).stdout).toBe(app('m.io/a.io/b'));
  });

  test('say so when they skip the containers of an unknown kind', async () => {
    const text = podText('a').replace('Pod', 'Sandbox');
    expect(await rewrite(text, '--registry', 'm.io')).toMatchObject({
      stdout: text,
      stderr: 'larder: stdin:6: spec.containers[0].image: "a" looks like an image; add --embedded to include it\n',
    });
  });

  test('leave what is no reference, with a warning', async () => {
    const text = podText('$(params.image)', 'Bad!');
    const { code, stdout, stderr } = await rewrite(text, '--registry', 'm.io');
    expect([code, stdout]).toEqual([0, text]);
    expect(stderr).toContain('stdin:8: "Bad!" is not an image reference');
  });
});

describe('with a registry', () => {
  async function start() {
    const [source, target] = [await startRegistry(), await startRegistry()];
    const image = source.add('team/app:1', randomIndex(['linux/amd64', 'linux/arm64']));
    const run = (stdin, ...args) => rewrite(stdin, '--plain-http', source.host, '--plain-http', target.host, ...args);
    return { source, target, image, name: `${source.host}/team/app`, run };
  }

  test('--pin adds the digest of the index, with one HEAD for each tag and one for its digest', async () => {
    const { source, image, name, run } = await start();
    source.add('team/app:latest', image);
    const pinned = [`${name}:1`, `${name}:1`, name, `${name}:latest`].map((text) => `${text}@${image.digest}`);
    const once = await run(podText(`${name}:1`, `${name}:1`, name, `${name}:latest`), '--pin');
    expect(once.stdout).toBe(podText(...pinned));
    expect((await run(once.stdout, '--pin')).stdout).toBe(once.stdout);
    expect([source.seen('HEAD', 'manifest').length, source.seen('GET', 'manifest').length]).toEqual([4, 0]);
  });

  test('lookups run at the same time', async () => {
    const { source, image, name, run } = await start();
    const tags = ['a', 'b', 'c', 'd'];
    for (const tag of tags) source.add(`team/app:${tag}`, image);
    const all = Promise.withResolvers();
    source.inject(async ({ kind }) => {
      if (source.seen('HEAD', 'manifest').length === tags.length) all.resolve();
      if (kind === 'manifest') await all.promise;
    });
    const text = podText(...tags.map((tag) => `${name}:${tag}`));
    expect(await run(text, '--check')).toMatchObject({ code: 0, stdout: text });
  });

  test('--check lists every image that cannot be pulled, with its line and cause', async () => {
    const { source, image, name, run } = await start();
    source.add('secret:1', image);
    source.protect('secret', { me: 'password' });
    const images = [
      `${name}:1`,
      `${name}:2`,
      `${source.host}/secret:1`,
      `${name}@${randomImage().digest}`,
      'Bad!',
      '"{{x}}"',
    ];
    const { code, stdout, stderr } = await run(podText(...images), '--check');
    expect([code, stdout]).toEqual([1, '']);
    expect(stderr.split('\n').slice(1, -1)).toEqual([
      'larder: 4 of 5 images failed:',
      expect.stringMatching(/stdin:8: ".*app:2": .*404/),
      expect.stringMatching(/stdin:10: ".*secret:1": .*(401|credential)/),
      expect.stringMatching(/stdin:12: .*404/),
      expect.stringMatching(/stdin:14: .*not an image reference/),
    ]);
  });

  test('a passing fault is tried again', async () => {
    const { source, name, run } = await start();
    source.inject((_, response) => source.requests.length === 1 && refuse(response, 503));
    expect((await run(podText(`${name}:1`), '--check')).code).toBe(0);
  });

  test('--copy-to copies the mapped image whole, and a second pass changes nothing', async () => {
    const { source, target, image, name, run } = await start();
    const mapping = fileWith([{ pattern: '.*', replacement: `${name}:\${tag}` }]);
    const args = ['--mapping', mapping, '--copy-to', `${target.host}/in`, '--pin'];
    const path = `in/${source.host.replace(':', '_')}/team/app`;
    const once = await run(podText('app.test/x:1'), ...args);
    expect(once.stdout).toBe(podText(`${target.host}/${path}:${image.digest.slice(7)}@${image.digest}`));
    expect(target.repository(path).manifests.size).toBe(3);

    target.requests.length = 0;
    expect((await run(once.stdout, ...args)).stdout).toBe(once.stdout);
    expect((await run(podText('app.test/x:1'), ...args)).stdout).toBe(once.stdout);
    // The index is read to look for its platforms' signatures.
    const others = target.requests.filter(({ method }) => method !== 'HEAD');
    expect(others).toMatchObject([{ method: 'GET', tagOrDigest: image.digest }]);
  });

  test('--copy-to overwrites nothing, and copies nothing while an image is missing', async () => {
    const { source, target, name, run } = await start();
    const args = ['--copy-to', target.host, '--copy-template', '{{.RemotePath}}/all:{{.Tag}}'];
    expect(await run(podText(`${name}:1`, `${name}:2`), ...args)).toMatchObject({ code: 1, stdout: '' });
    expect(target.requests).toEqual([]);

    source.add('other:1', randomImage());
    expect((await run(podText(`${name}:1`, `${source.host}/other:1`), ...args)).stderr).toContain(
      'also given the name',
    );

    const held = target.add('all:1', randomImage());
    const result = await run(podText(`${name}:1`), ...args);
    expect(result).toMatchObject({ code: 1, stdout: '', stderr: expect.stringContaining('holds other content') });
    expect(target.repository('all').tags.get('1')).toBe(held.digest);
  });
});

describe('larder images', () => {
  const stdin = podText('nginx', 'b.io/x:1', 'docker.io/library/nginx:latest', '$(later)');

  test('lists files and stdin, sorted and once', async () => {
    const { stdout, stderr } = await larder(['images', fileWith(podText('a.io/y', 'nginx')), '-'], { stdin });
    expect(stdout).toBe('a.io/y\nb.io/x:1\ndocker.io/library/nginx:latest\nnginx\n');
    expect(stderr).toContain('stdin:12: "$(later)" is not an image reference');
  });

  test('prints JSON', async () => {
    expect(JSON.parse((await larder(['images', '-o', 'json'], { stdin: podText('a') })).stdout)).toEqual(['a']);
  });

  test('prints one CachedImage for all spellings of an image', async () => {
    const { stdout } = await larder(['images', '-o', 'cachedimages', '--retain'], { stdin });
    expect(parseAllDocuments(stdout).map((document) => document.toJS())).toEqual(
      ['b.io/x:1', 'docker.io/library/nginx:latest'].map((sourceImage) => ({
        apiVersion: 'larder.dev/v1alpha1',
        kind: 'CachedImage',
        metadata: { name: expect.stringMatching(/^[a-z0-9.-]+$/) },
        spec: { sourceImage, retain: true },
      })),
    );
  });

  test('refuses a file above the size limit', async () => {
    const file = fileWith('');
    truncateSync(file, 129 * 2 ** 20);
    expect(await larder(['images', file])).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('larger than 128 MiB'),
    });
  });

  test('names a file that is missing', async () => {
    expect(await larder(['images', 'no.yaml'])).toMatchObject({ code: 1, stderr: 'larder: no.yaml: no such file\n' });
  });
});

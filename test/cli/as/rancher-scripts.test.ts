import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { larder } from '../../support/cli.ts';
import { randomImage } from '../../support/images.ts';
import { startRegistry } from '../../support/registry.ts';
import { fileOf } from '../mirror/setup.ts';

async function setUp() {
  const registry = await startRegistry();
  for (const name of ['a:1', 'a:2', 'a:3', 'b:2', 'c:2']) registry.add(name, randomImage());
  const local = (text: string) => text.replaceAll('HOST', registry.host);
  const list = local('# top\nHOST/b r/b 1\n# about a\nHOST/a r/a 1\nHOST/c r/c 1\nHOST/c r/d 1\n');
  const file = fileOf(list, 'images-list');
  const run = (script: string, variables: Record<string, string>) =>
    larder(['as', 'image-mirror-tools', script, '--plain-http', registry.host], {
      env: { IMAGES_FILE: file, ...JSON.parse(local(JSON.stringify(variables))) },
    });
  return { run, list, local, content: () => readFileSync(file, 'utf8') };
}

test('tags are added to listed images, and the list is sorted with its comments', async () => {
  const { run, local, content } = await setUp();
  expect(await run('add-tag-to-existing-image.sh', { IMAGES: 'HOST/a,HOST/b', TAGS: '2' })).toMatchObject({ code: 0 });
  expect(await run('add-full-image-wrapper.sh', { FULL_IMAGES: 'HOST/a:3' })).toMatchObject({ code: 0 });
  expect(content()).toBe(
    local(
      '# top\n# about a\nHOST/a r/a 1\nHOST/a r/a 2\nHOST/a r/a 3\nHOST/b r/b 1\nHOST/b r/b 2\nHOST/c r/c 1\nHOST/c r/d 1\n',
    ),
  );
});

test.each([
  ['HOST/a:2,HOST/a:1', 'is already in'],
  ['HOST/a:2,HOST/a:9', 'does not exist'],
  ['HOST/z:1', 'is not in the list'],
  ['HOST/c:2', 'r/c and r/d'],
  ['', 'set FULL_IMAGES'],
])('%j is refused, and the list stays as it was', async (images, message) => {
  const { run, list, content } = await setUp();
  expect(await run('add-full-image-wrapper.sh', { FULL_IMAGES: images })).toMatchObject({
    code: 1,
    stderr: expect.stringContaining(message),
  });
  expect(content()).toBe(list);
});

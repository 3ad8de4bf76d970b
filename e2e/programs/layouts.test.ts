import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import * as fc from 'fast-check';
import { expect, test } from 'vitest';
import { larder } from '../../test/support/cli.ts';
import { scratchDirectory } from '../../test/support/directory.ts';
import { randomImage, randomIndex } from '../../test/support/images.ts';
import { startRegistry } from '../../test/support/registry.ts';
import { skopeoCopy, skopeoDigest } from '../support/skopeo.ts';

const NAMES = [
  '1',
  'latest',
  'a:1',
  'example.test/a:1',
  'example.test/b:1',
  'example.test/a',
  'example.test:5000/a:latest',
];

test("after any sequence of copies into one layout, skopeo and Larder read each name's last image", async () => {
  const registry = await startRegistry();
  const shared = randomImage();
  const images = [shared, randomImage(), randomIndex([shared, 'linux/s390x'])];
  for (const [at, image] of images.entries()) registry.add(`app:${at}`, image);
  const copies = fc.array(
    fc.record({
      tool: fc.constantFrom('larder', 'larder', 'skopeo'),
      name: fc.constantFrom(...NAMES),
      image: fc.nat(images.length - 1),
    }),
    { minLength: 4, maxLength: 9 },
  );
  await fc.assert(
    fc.property(copies, async (sequence) => {
      const directory = scratchDirectory();
      const last = new Map<string, string>();
      for (const { tool, name, image } of sequence) {
        const source = `${registry.host}/app:${image}`;
        if (tool === 'skopeo') await skopeoCopy(`docker://${source}`, `oci:${directory}:${name}`);
        else
          expect(
            (await larder(['copy', source, `ocidir://${directory}:${name}`, '--plain-http', registry.host])).code,
          ).toBe(0);
        last.set(name, images[image]!.digest);
      }
      for (const [name, digest] of last) {
        // A copy checks every blob, and not only the manifest.
        const pulled = scratchDirectory();
        await skopeoCopy(`oci:${directory}:${name}`, `oci:${pulled}`);
        expect(JSON.parse(readFileSync(join(pulled, 'index.json'), 'utf8')).manifests).toMatchObject([{ digest }]);
        const { stdout } = await larder(['inspect', `ocidir://${directory}:${name}`, '-o', 'json']);
        expect(JSON.parse(stdout).digest).toBe(digest);
      }
    }),
    { numRuns: 10 },
  );
});

test('the one image that skopeo wrote with no name is copied with no tag', async () => {
  const registry = await startRegistry();
  const { digest } = registry.add('app:1', randomImage());
  const directory = scratchDirectory();
  await skopeoCopy(`docker://${registry.host}/app:1`, `oci:${directory}`);
  await larder(['copy', `ocidir://${directory}`, `${registry.host}/back:1`, '--plain-http', registry.host]);
  expect(await skopeoDigest(`docker://${registry.host}/back:1`)).toBe(digest);
});

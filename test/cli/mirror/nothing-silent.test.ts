/** Runs that would otherwise end with 0 and leave out something that the user asked for. */
import { expect, test } from 'vitest';
import { MediaType } from '../../../lib/oci/manifest.ts';
import { larder } from '../../support/cli.ts';
import { manifestOf, randomBlob, randomImage } from '../../support/images.ts';
import { twoRegistries, writesTo } from './setup.ts';

test.for([{ immutable: true }, { imutable: true }, { overwrite: false }, { tags: { exsting: 'fail' } }])(
  'a step with %j, which would protect no tag, stops the run before its first write',
  async (keys) => {
    const { from, to, step, sync } = await twoRegistries();
    from.add('app:1', randomImage());
    const { code, stderr } = await sync([step({ type: 'repository', ...keys })]);
    expect([code, stderr, writesTo(to)]).toEqual([1, expect.stringContaining('unknown key'), []]);
  },
);

test('a copy names the foreign layer that it leaves out', async () => {
  const { from, to, plain } = await twoRegistries();
  const [image, { digest, size }] = [randomImage({ layers: [] }), randomBlob()];
  const layers = [{ mediaType: 'x/foreign', digest, size, urls: ['https://layers.test/1'] }];
  const manifest = manifestOf({ mediaType: MediaType.ociManifest, config: image.manifest.config, layers });
  from.add('app:1', { ...image, manifest, digest: manifest.digest });
  const { code, stderr } = await larder(['copy', `${from.host}/app:1`, `${to.host}/app`, ...plain]);
  expect([code, stderr]).toEqual([0, expect.stringContaining(`${digest}, so a pull must reach layers.test`)]);
});

test.for(['a.test/a:1 redis b.test/b:2', 'a.test/a:1,redis,\nb.test/b:2\n'])('images lists %j', async (stdin) => {
  const { stdout } = await larder(['images'], { stdin });
  expect(stdout.trim().split('\n').sort()).toEqual(['a.test/a:1', 'b.test/b:2', 'redis']);
});

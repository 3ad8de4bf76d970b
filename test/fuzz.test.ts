import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { pack } from 'tar-stream';
import { expect, test } from 'vitest';
import { fuzz } from '../fuzz/fuzz.ts';
import { TARGETS } from '../fuzz/targets.ts';
import { openTar } from '../lib/oci/archive/tar.ts';
import { scratchDirectory } from './support/directory.ts';

/** A count, not a time, so that every run tries the same inputs. These targets use a socket or files. */
const FEWER = { http: 150, archives: 60 };

test.each(Object.keys(TARGETS))('the parser of %s survives seeded inputs', async (target) => {
  const inputs = FEWER[target] ?? 500;
  expect(await fuzz({ target, seed: Number(process.env.SEED ?? 7439), inputs })).toEqual({ inputs });
});

test('a tar whose directory entry states a size is read to its end', async () => {
  const tar = pack();
  tar.entry({ name: 'blobs', type: 'directory', size: 4096 });
  tar.entry({ name: 'index.json' }, '{}');
  tar.finalize();
  const bytes = await buffer(tar);
  expect(bytes.toString('latin1', 124, 135)).toBe('00000010000');
  const files = await openTar(Readable.from([bytes]), { scratch: scratchDirectory() });
  expect(await files.size('index.json')).toBe(2);
});

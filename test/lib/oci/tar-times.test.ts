import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import * as fc from 'fast-check';
import { extract, pack } from 'tar-stream';
import { expect, test } from 'vitest';
import { CorruptContentError } from '../../../lib/oci/digest.ts';
import { withTarTimes } from '../../../lib/oci/modify/tar-times.ts';

const files = fc.array(
  fc.record({
    name: fc.constantFrom('a', 'é'.repeat(90), 'b'.repeat(300)),
    seconds: fc.integer({ min: 1, max: 2_000_000_000 }),
    content: fc.uint8Array({ maxLength: 1100 }).map((bytes) => Buffer.from(bytes)),
  }),
  { minLength: 1, maxLength: 4 },
);

function tarOf(entries) {
  const tar = pack();
  for (const { name, seconds, content } of entries) tar.entry({ name, mtime: new Date(seconds * 1000) }, content);
  tar.finalize();
  return buffer(tar);
}

const retimed = (tar: Buffer, cut: number, adjust) =>
  buffer(withTarTimes(Readable.from([tar.subarray(0, cut), tar.subarray(cut)]), adjust));

test('only the times change, wherever the stream is split', async () => {
  await fc.assert(
    fc.property(files, fc.nat(3000), async (entries, cut) => {
      const tar = await tarOf(entries);
      expect((await retimed(tar, cut, (seconds) => seconds)).equals(tar)).toBe(true);
      const read: object[] = [];
      const reader = extract();
      reader.end(await retimed(tar, cut, (seconds) => Math.min(seconds, 1e9)));
      for await (const entry of reader)
        read.push({
          name: entry.header.name,
          seconds: Number(entry.header.mtime) / 1000,
          content: await buffer(entry),
        });
      expect(read).toEqual(entries.map((entry) => ({ ...entry, seconds: Math.min(entry.seconds, 1e9) })));
    }),
    { numRuns: 50 },
  );
});

test('a damaged tar passes unchanged, or is refused as corrupt', async () => {
  await fc.assert(
    fc.property(files, fc.nat(1500), fc.nat(255), fc.nat(4000), async (entries, at, byte, length) => {
      const tar = (await tarOf(entries)).fill(byte, at, at + 1).subarray(0, length);
      const result = await retimed(tar, 0, (seconds) => seconds).catch((error) => error);
      expect(result instanceof CorruptContentError || result.length === tar.length).toBe(true);
    }),
  );
});

/** Fuzzes the readers of OCI layout and `docker save` archives. An input is the archive's bytes as Latin-1. */
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { gzipSync } from 'node:zlib';
import { openArchive } from '../lib/oci/archive/read.ts';
import { CorruptContentError, digestOf } from '../lib/oci/digest.ts';
import { MediaType } from '../lib/oci/manifest.ts';
import { withTarTimes } from '../lib/oci/modify/tar-times.ts';
import { mutate, type Random } from './random.ts';
import { rethrowBug, type Target } from './target.ts';

const BLOCK = 512;
const TOKENS = ['\0', '7', '\xff', '\x80', '../', '/', '"', '{', '}', '[', ']', ',', '-1', 'null'];
const ODD_VALUES = [null, 0, -1, 1e21, '', '..', true, [], [null], {}, { digest: 1 }];
/** The tar entry types: files, hard and symbolic links, directories, PAX headers, GNU long names and sparse files. */
const ENTRY_TYPES = ['0', '1', '2', '5', 'x', 'g', 'L', 'K', 'S'];

/**
 * Builds a ustar entry. Its header is damaged before the checksum is computed, so that the reader gets past the
 * checksum.
 */
function entry(name: string, content: string, random: Random, rarity = 25): string {
  const type = random.oneIn(rarity) ? random.pick(ENTRY_TYPES) : '0';
  const size = random.oneIn(40) ? random.pick([0, 1, BLOCK, 2 ** 33 - 1]) : content.length;
  const fields = [
    name.padEnd(100, '\0'),
    '0000644\0',
    '0000000\0'.repeat(2),
    `${size.toString(8).padStart(11, '0')}\0`,
  ];
  let header = [...fields, '0'.repeat(11), '\0', ' '.repeat(8), type, name.padEnd(100, '\0'), 'ustar\x0000'].join('');
  if (random.oneIn(rarity)) header = mutate(header, TOKENS, random);
  const bytes = Buffer.from(header.padEnd(BLOCK, '\0').slice(0, BLOCK), 'latin1').fill(' ', 148, 156);
  bytes.write(
    `${bytes
      .reduce((sum, byte) => sum + byte, 0)
      .toString(8)
      .padStart(6, '0')}\0`,
    148,
  );
  return bytes.toString('latin1') + content.padEnd(Math.ceil(content.length / BLOCK) * BLOCK, '\0');
}

/** Writes JSON in which a few values have the wrong type, and which now and then has a syntax error. */
function json(value: unknown, random: Random): string {
  const text = JSON.stringify(value, (_key, member: unknown) => (random.oneIn(60) ? random.pick(ODD_VALUES) : member));
  return random.oneIn(20) ? mutate(text, TOKENS, random) : text;
}

function archive(random: Random): string {
  const files = new Map<string, string>();
  const blob = (mediaType: string, content: string): { mediaType: string; digest: string; size: number } => {
    const digest = digestOf(Buffer.from(content, 'latin1'));
    files.set(`blobs/${digest.replace(':', '/')}`, content);
    return { mediaType, digest, size: content.length };
  };
  const platform = { os: 'linux', architecture: 'amd64' };
  const layer = blob('application/vnd.oci.image.layer.v1.tar', 'layer');
  const rootfs = { type: 'layers', diff_ids: [layer.digest] };
  const config = blob('application/vnd.oci.image.config.v1+json', json({ ...platform, rootfs }, random));
  if (random.oneIn(3)) {
    const [Layer, Config] = files.keys();
    files.set('manifest.json', json([{ Config, RepoTags: ['a.test/app:1'], Layers: [Layer] }], random));
  } else {
    const { ociManifest, ociIndex } = MediaType;
    const image = blob(
      ociManifest,
      json({ schemaVersion: 2, mediaType: ociManifest, config, layers: [layer] }, random),
    );
    const index = blob(ociIndex, json({ schemaVersion: 2, manifests: [{ ...image, platform }] }, random));
    const annotations = { 'org.opencontainers.image.ref.name': '1', 'io.containerd.image.name': 'a.test/app:1' };
    files.set('oci-layout', json({ imageLayoutVersion: '1.0.0' }, random));
    files.set(
      'index.json',
      json({ schemaVersion: 2, manifests: [{ ...random.pick([image, index]), annotations }] }, random),
    );
  }
  const tar = [...files].map(([name, content]) => entry(name, content, random)).join('') + '\0'.repeat(2 * BLOCK);
  const packed = random.oneIn(5) ? gzipSync(Buffer.from(tar, 'latin1')).toString('latin1') : tar;
  return random.oneIn(8) ? mutate(packed, TOKENS, random) : packed;
}

async function readEverything(input: string): Promise<void> {
  await using opened = await openArchive(Readable.from([Buffer.from(input, 'latin1')]));
  for (const archived of opened.images) {
    const { image } = await archived.open();
    await image.images.manifest(image.tagOrDigest);
  }
}

export const archives: Target = { input: archive, run: (input) => readEverything(input).catch(rethrowBug) };

/** Fuzzes the code that changes the times in a layer for `regctl image mod`. */
export const tarTimes: Target = {
  input: (random) =>
    ['a', '20 mtime=1700000000\n', mutate('13 size=5000\n12 atime=-1\n', TOKENS, random)]
      .map((content) => entry('file', content, random, 3))
      .join(''),
  async run(input) {
    await buffer(withTarTimes(Readable.from([Buffer.from(input, 'latin1')]), () => 1)).catch((error: unknown) => {
      if (!(error instanceof CorruptContentError)) throw error;
    });
  },
};

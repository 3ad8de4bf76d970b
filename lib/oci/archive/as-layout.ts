import { Readable } from 'node:stream';
import { digestOf } from '../digest.ts';
import { IMAGE_NAME } from '../layout/names.ts';
import { blobPath, type Files } from '../layout/reader.ts';
import { describe, parseManifest } from '../manifest.ts';

export interface ForeignLayout {
  /** The manifest of each image, and its name. */
  readonly images: readonly { readonly bytes: Buffer; readonly name?: string }[];
  /** Other content that has no file of its own. */
  readonly inline?: readonly Buffer[];
  /** Gives the file that holds the content of a digest. */
  readonly fileOf: (algorithm: string, hex: string) => string;
}

/** Shows another tool's archive as an OCI layout. */
export function asLayout(files: Files, { images, inline = [], fileOf }: ForeignLayout): Files {
  const held = new Map(
    [...images.map(({ bytes }) => bytes), ...inline].map((each) => [blobPath(digestOf(each)), each]),
  );
  const manifests = images.map(({ bytes, name }) => ({
    ...describe(parseManifest(bytes)),
    annotations: name && { [IMAGE_NAME]: name },
  }));
  held.set('index.json', Buffer.from(JSON.stringify({ manifests })));
  const located = (path: string): string =>
    path.replace(/^blobs\/(\w+)\/(\w+)$/, (_, algorithm: string, hex: string) => fileOf(algorithm, hex));
  return {
    label: files.label,
    size: async (path) => held.get(path)?.length ?? files.size(located(path)),
    read(path, range) {
      const bytes = held.get(path);
      if (!bytes) return files.read(located(path), range);
      return Readable.from([bytes.subarray(range?.start, (range?.end ?? bytes.length) + 1)]);
    },
  };
}

import { buffer } from 'node:stream/consumers';
import { promisify } from 'node:util';
import { gzip } from 'node:zlib';
import { pack } from 'tar-stream';
import { type Digest, digestOf } from '../../lib/oci/digest.ts';

/** A file or a symbolic link in a layer. An entry with neither `content` nor `link` is a directory. */
export interface Entry {
  readonly path: string;
  readonly content?: Buffer | string;
  readonly link?: string;
  readonly mode?: number;
}

export interface Layer {
  readonly compressed: Buffer;
  /** The digest of the tar before compression. */
  readonly diffId: Digest;
}

/** Builds a tar. Owners and times are fixed, so the same entries always give the same bytes. */
function tar(entries: readonly Entry[]): Promise<Buffer> {
  const archive = pack();
  for (const { path, content, link, mode } of entries) {
    const header = { name: path.replace(/^\//, ''), mtime: new Date(0), mode };
    if (link !== undefined) archive.entry({ ...header, type: 'symlink', linkname: link });
    else if (content === undefined) archive.entry({ ...header, type: 'directory' });
    else archive.entry(header, content);
  }
  archive.finalize();
  return buffer(archive);
}

export async function makeLayer(entries: readonly Entry[], level = 3): Promise<Layer> {
  const plain = await tar(entries);
  return { compressed: await promisify(gzip)(plain, { level }), diffId: digestOf(plain) };
}

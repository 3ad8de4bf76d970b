import { randomUUID } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { mkdir, rename, rm, stat, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { mutex } from '../../async/concurrency.ts';
import { sleep } from '../../async/sleep.ts';
import { type Digest, isDigest, verified } from '../digest.ts';
import { unlessMissing } from '../errors.ts';
import { type Descriptor, describe, type Manifest, MediaType } from '../manifest.ts';
import type { BlobOpener, ImageTarget, RequestOptions } from '../repository.ts';
import { blobPath, type Files, LAYOUT_MARKER, LayoutReader, REF_NAME, tagOf } from './reader.ts';

/** The lock is held for one small write, so one this old was left by a process that died. */
const ABANDONED_LOCK_MS = 30_000;

function hasCode(error: unknown, ...codes: string[]): boolean {
  return error instanceof Error && 'code' in error && codes.includes(String(error.code));
}

function directoryFiles(root: string): Files {
  return {
    label: `ocidir://${root}`,
    read: (path, range) => createReadStream(join(root, path), { ...range, highWaterMark: 1024 * 1024 }),
    async size(path) {
      try {
        return (await stat(join(root, path))).size;
      } catch (error) {
        if (hasCode(error, 'ENOENT')) return undefined;
        throw error;
      }
    },
  };
}

/** An OCI image layout in a directory, made on the first write. Files appear whole or not at all. */
export class LayoutDirectory extends LayoutReader implements ImageTarget {
  readonly #root: string;
  readonly #inTurn = mutex();

  constructor(root: string) {
    super(directoryFiles(root));
    this.#root = root;
  }

  async putBlob(
    blob: { digest: Digest; size?: number },
    open: BlobOpener,
    options: RequestOptions = {},
  ): Promise<'uploaded'> {
    await this.#write(blobPath(blob.digest), verified(await open(), blob.digest, blob.size), options);
    return 'uploaded';
  }

  async putManifest(tagOrDigest: string, manifest: Manifest, options: RequestOptions = {}): Promise<void> {
    await this.#write(blobPath(manifest.digest), manifest.bytes, options);
    await this.#locked(async () => {
      const entries = listed((await unlessMissing(this.entries())) ?? [], tagOrDigest, manifest);
      await this.#write('oci-layout', LAYOUT_MARKER);
      await this.#write(
        'index.json',
        JSON.stringify({ schemaVersion: 2, mediaType: MediaType.ociIndex, manifests: entries }),
      );
    });
  }

  async #write(
    path: string,
    content: string | Buffer | AsyncIterable<Uint8Array>,
    { signal }: RequestOptions = {},
  ): Promise<void> {
    const file = join(this.#root, path);
    const partial = join(this.#root, `.partial-${randomUUID()}`);
    await mkdir(dirname(file), { recursive: true });
    try {
      await writeFile(partial, content, { signal });
      await rename(partial, file);
    } finally {
      await rm(partial, { force: true });
    }
  }

  /** Other processes may be adding to index.json too. */
  #locked(change: () => Promise<void>): Promise<void> {
    const lock = join(this.#root, '.index.lock');
    return this.#inTurn(async () => {
      while (!(await acquire(lock))) await sleep(20);
      try {
        await change();
      } finally {
        await rm(lock, { force: true });
      }
    });
  }
}

async function acquire(lock: string): Promise<boolean> {
  try {
    await writeFile(lock, '', { flag: 'wx' });
    return true;
  } catch (error) {
    if (!hasCode(error, 'EEXIST')) throw error;
    const held = await stat(lock).catch(() => undefined);
    if (held && Date.now() - held.mtimeMs > ABANDONED_LOCK_MS) await rm(lock, { force: true });
    return false;
  }
}

/** The entries of index.json after a push. An untagged manifest is listed only until something else leads to it. */
function listed(entries: readonly Descriptor[], tagOrDigest: string, manifest: Manifest): Descriptor[] {
  const reached = new Set([manifest, ...manifest.children].map(({ digest }) => digest));
  const others = entries.filter((entry) => (tagOf(entry) ? tagOf(entry) !== tagOrDigest : !reached.has(entry.digest)));
  if (!isDigest(tagOrDigest)) return [...others, { ...describe(manifest), annotations: { [REF_NAME]: tagOrDigest } }];
  return others.some(({ digest }) => digest === manifest.digest) ? others : [...others, describe(manifest)];
}

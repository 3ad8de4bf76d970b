import { randomUUID } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { mkdir, rename, rm, stat, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import pLimit from 'p-limit';
import { type Digest, isDigest, verified } from '../digest.ts';
import { unlessMissing } from '../errors.ts';
import { type Descriptor, describe, type Manifest, MediaType } from '../manifest.ts';
import type { BlobOpener, Call, ImageTarget } from '../repository.ts';
import { blobPath, type Files, LAYOUT_MARKER, LayoutReader, REF_NAME, tagOf } from './reader.ts';

/** The lock is held for one small write, so one this old was left by a process that died. */
const ABANDONED_LOCK_MS = 30_000;

function hasCode(error: unknown, ...codes: string[]): boolean {
  return error instanceof Error && 'code' in error && codes.includes(String(error.code));
}

function folderFiles(root: string): Files {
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

/** An OCI image layout in a folder, made on the first write. Files appear whole or not at all. */
export class LayoutFolder extends LayoutReader implements ImageTarget {
  readonly #root: string;
  readonly #inTurn = pLimit(1);

  constructor(root: string) {
    super(folderFiles(root));
    this.#root = root;
  }

  async putBlob(blob: { digest: Digest; size?: number }, open: BlobOpener, call: Call = {}): Promise<'uploaded'> {
    await this.#write(blobPath(blob.digest), verified(await open(), blob.digest, blob.size), call);
    return 'uploaded';
  }

  async putManifest(selector: string, manifest: Manifest, call: Call = {}): Promise<void> {
    await this.#write(blobPath(manifest.digest), manifest.bytes, call);
    await this.#locked(async () => {
      const entries = listed((await unlessMissing(this.entries())) ?? [], selector, manifest);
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
    { signal }: Call = {},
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
function listed(entries: readonly Descriptor[], selector: string, manifest: Manifest): Descriptor[] {
  const reached = new Set([manifest, ...manifest.children].map(({ digest }) => digest));
  const others = entries.filter((entry) => (tagOf(entry) ? tagOf(entry) !== selector : !reached.has(entry.digest)));
  if (!isDigest(selector)) return [...others, { ...describe(manifest), annotations: { [REF_NAME]: selector } }];
  return others.some(({ digest }) => digest === manifest.digest) ? others : [...others, describe(manifest)];
}

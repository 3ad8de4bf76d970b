import { rm, stat, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { mutex } from '../../base/concurrency.ts';
import { makeDirectory, replaceFile } from '../../base/files.ts';
import { sleep } from '../../base/sleep.ts';
import { asReferrer } from '../copy/referrers.ts';
import { type Digest, isDigest, verified } from '../digest.ts';
import { RegistryError, unlessMissing } from '../errors.ts';
import { type Descriptor, describe, type Manifest } from '../manifest.ts';
import type { BlobOpener, ImageTarget, PutManifestOptions, RequestOptions } from '../repository.ts';
import { Entries } from './entries.ts';
import { entryName, hasExactName, IMAGE_NAME, REF_NAME, soleEntry, withoutName } from './names.ts';
import { blobPath, directoryFiles, hasCode, LAYOUT_MARKER, LayoutReader } from './reader.ts';

/** The age at which a lock counts as left by a dead process. The lock is held for only one small write. */
const ABANDONED_LOCK_MS = 30_000;

/** An OCI image layout in a directory, as the target of copies. It is created by the first write, and writes are atomic. */
export class LayoutDirectory extends LayoutReader implements ImageTarget {
  readonly #root: string;
  readonly #mutex = mutex();
  /** The changes that wait for the next write of index.json, which takes them all. */
  #waiting: { readonly changes: ((entries: Entries) => void)[]; readonly written: Promise<void> } | undefined;

  constructor(root: string) {
    super(directoryFiles(root));
    this.#root = root;
  }

  /**
   * Resolves only what `putManifest` would replace: an entry with exactly this name, or for a digest, an entry with no
   * name. Another image that merely shares the tag is not the target's current content.
   */
  override async resolve(tagOrDigest: string): Promise<Descriptor> {
    const entry = soleEntry(listedAs(await this.entries(), tagOrDigest));
    if (!entry) throw new RegistryError('NotFound', `${this.files.label} does not list ${tagOrDigest}`);
    return super.resolve(entry.digest);
  }

  /** Other tools' entries are written back as they were. */
  protected override async interpret(entries: Descriptor[]): Promise<Descriptor[]> {
    return entries;
  }

  async putBlob(
    blob: { digest: Digest; size?: number },
    open: BlobOpener,
    options: RequestOptions = {},
  ): Promise<'uploaded'> {
    await this.#write(blobPath(blob.digest), verified(await open(), blob.digest, blob.size), options);
    return 'uploaded';
  }

  async putManifest(tagOrDigest: string, manifest: Manifest, options: PutManifestOptions = {}): Promise<void> {
    await this.#write(blobPath(manifest.digest), manifest.bytes, options);
    if (!options.child) await this.#updateSoon((entries) => putEntry(entries, tagOrDigest, manifest));
  }

  /** Deletes a manifest with all its names. Its layers stay, as they do in a registry until garbage collection. */
  async deleteManifest(digest: Digest): Promise<void> {
    await this.blobSize(digest);
    await this.#updateIndex(async (entries) => {
      const others = [...entries].filter((entry) => entry.digest !== digest);
      if ((await this.reachable(others)).has(digest))
        throw new Error(`${digest} is part of an index in ${this.files.label}; delete that index first`);
      for (const entry of entries.withDigest(digest)) entries.delete(entry);
    });
    await rm(join(this.#root, blobPath(digest)), { force: true });
  }

  #updateSoon(change: (entries: Entries) => void): Promise<void> {
    if (!this.#waiting) {
      const changes: (typeof change)[] = [];
      const close = (): void => {
        if (this.#waiting?.changes === changes) this.#waiting = undefined;
      };
      const written = this.#updateIndex(async (entries) => {
        close();
        for (const each of changes) each(entries);
      });
      this.#waiting = { changes, written: written.finally(close) };
    }
    this.#waiting.changes.push(change);
    return this.#waiting.written;
  }

  #updateIndex(change: (entries: Entries) => Promise<void>): Promise<void> {
    return this.#locked(async () => {
      const entries = (await unlessMissing(this.entries())) ?? new Entries();
      this.index = { version: undefined, entries: Promise.resolve(entries) };
      this.isWriting = true;
      let version: string | undefined;
      try {
        await change(entries);
        if ((await this.files.size('oci-layout')) === undefined) await this.#write('oci-layout', LAYOUT_MARKER);
        await this.#write('index.json', entries.format());
        version = await this.files.version?.('index.json');
      } finally {
        this.index = version === undefined ? undefined : { version, entries: Promise.resolve(entries) };
        this.isWriting = false;
      }
    });
  }

  async #write(
    path: string,
    content: string | Buffer | AsyncIterable<Uint8Array>,
    { signal }: RequestOptions = {},
  ): Promise<void> {
    const file = join(this.#root, path);
    await makeDirectory(dirname(file));
    await replaceFile(file, (draft) => writeFile(draft, content, { signal }), { scratch: this.#root, flush: false });
  }

  /** Runs `change` under a lock file, because other processes may be writing index.json too. */
  #locked(change: () => Promise<void>): Promise<void> {
    const lock = join(this.#root, '.index.lock');
    return this.#mutex(async () => {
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

function listedAs(entries: Entries, tagOrDigest: string): Descriptor[] {
  return isDigest(tagOrDigest)
    ? entries.withDigest(tagOrDigest).filter((entry) => !entryName(entry))
    : entries.named(tagOrDigest).filter((entry) => hasExactName(entry, tagOrDigest));
}

/** Lists a pushed manifest. Only the name that is pushed moves; every other keeps its image. */
function putEntry(entries: Entries, tagOrDigest: string, manifest: Manifest): void {
  const earlier = listedAs(entries, tagOrDigest);
  const pushed = {
    ...describe(manifest),
    ...(manifest.subject && { artifactType: asReferrer(manifest).artifactType }),
  };
  if (isDigest(tagOrDigest)) {
    if (earlier.length === 0) entries.add(pushed);
    return;
  }
  for (const entry of earlier) {
    const renamed = withoutName(entry, tagOrDigest);
    entries.delete(entry);
    if (renamed) entries.add(renamed);
  }
  const hadImageName = earlier.some(({ annotations }) => annotations?.[IMAGE_NAME] === tagOrDigest);
  entries.add({
    ...pushed,
    annotations: { ...(hadImageName && { [IMAGE_NAME]: tagOrDigest }), [REF_NAME]: tagOrDigest },
  });
}

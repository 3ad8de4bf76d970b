import { hash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { readFile, rm, rmdir, stat, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { mapBounded } from '../../lib/base/concurrency.ts';
import { makeDirectory, unlessAbsent } from '../../lib/base/files.ts';
import { type Digest, isDigest, splitDigest } from '../../lib/oci/digest.ts';
import type { Descriptor, Manifest } from '../../lib/oci/manifest.ts';
import { formatRepository, type RepositoryName } from '../../lib/oci/reference.ts';
import type { ByteRange } from '../../lib/oci/repository.ts';
import { deletable, type RepositoryRecord } from '../record.ts';
import { lockDirectory } from './directory-lock.ts';
import { adoptFile, namesIn, readFileBlob, stampOf, storeFile } from './files.ts';
import { hasOtherEntries, type IndexUpdate, LayoutIndex } from './layout-index.ts';
import { newMarker, parseMarker } from './marker.ts';
import type { Marker } from './store.ts';
import { type Blob, inStore, type RepositoryContent, SNAPSHOT, type Store, type StoredBlob } from './store.ts';

const JSON_SUFFIX = '.json';

/** A directory in OCI layout, which other tools can read. Larder's records are beside the images, in `larder/`. */
export class EmbeddedStore implements Store {
  readonly kind = 'embedded';
  readonly linksContent = false;
  readonly directory: string;
  /** The directory for downloads. It is on the store's file system, so that a finished one is linked and not copied. */
  readonly spool: string;
  readonly close: () => Promise<void>;
  readonly #index: LayoutIndex;

  static async open(directory: string): Promise<EmbeddedStore> {
    // Larder writes the index anew, which would cost another tool's images their names.
    if (!existsSync(join(directory, 'larder')) && (await hasOtherEntries(join(directory, 'index.json'))))
      throw new Error(`${directory} is another tool's OCI layout; give Larder a directory of its own`);
    await inStore(() => makeDirectory(join(directory, 'larder')));
    return new EmbeddedStore(directory, await lockDirectory(directory));
  }

  private constructor(directory: string, unlock: () => Promise<void>) {
    this.directory = directory;
    this.spool = join(directory, 'larder', 'spool');
    this.close = unlock;
    this.#index = new LayoutIndex(join(directory, 'index.json'), this.spool);
  }

  readBlob(_: RepositoryName, digest: Digest, range: ByteRange): Promise<StoredBlob | undefined> {
    return inStore(() => readFileBlob(this.#blobFile(digest), range));
  }

  sizeOf(_: RepositoryName, _kind: string, digest: Digest): Promise<number | undefined> {
    return inStore(async () => (await unlessAbsent(stat(this.#blobFile(digest))))?.size);
  }

  putBlob(_: RepositoryName, { digest }: Blob, file: string): Promise<void> {
    return inStore(() => adoptFile(file, this.#blobFile(digest), this.spool));
  }

  async linkBlob(_: RepositoryName, { digest }: Blob): Promise<void> {
    await inStore(() => stat(this.#blobFile(digest)));
  }

  discard(digest: Digest): Promise<void> {
    return inStore(() => rm(this.#blobFile(digest), { force: true }));
  }

  readManifest(_: RepositoryName, digest: Digest): Promise<Buffer | undefined> {
    return inStore(() => unlessAbsent(readFile(this.#blobFile(digest))));
  }

  putManifest(name: RepositoryName, manifest: Manifest): Promise<void> {
    const file = this.#blobFile(manifest.digest);
    return inStore(async () => {
      if (!(await unlessAbsent(readFile(file)))?.equals(manifest.bytes)) await this.#write(file, manifest.bytes);
      await this.#index.update(
        [{ name, kind: 'manifests', tagOrDigest: manifest.digest, descriptor: manifest }],
        false,
      );
    });
  }

  setTags(name: RepositoryName, tags: ReadonlyMap<string, Descriptor | undefined>): Promise<void> {
    const updates = Array.from(
      tags,
      ([tagOrDigest, descriptor]): IndexUpdate => ({ name, kind: 'tags', tagOrDigest, descriptor }),
    );
    return inStore(() => this.#index.update(updates, true));
  }

  listRepositories(): Promise<RepositoryName[]> {
    return inStore(() => this.#index.repositories());
  }

  listContent(name: RepositoryName): Promise<RepositoryContent> {
    return inStore(() => this.#index.content(name));
  }

  listDigests(): Promise<Digest[]> {
    const digestsOf = async (algorithm: string): Promise<string[]> =>
      (await namesIn(join(this.directory, 'blobs', algorithm))).map((hex) => `${algorithm}:${hex}`);
    return inStore(async () => [...(await digestsOf('sha256')), ...(await digestsOf('sha512'))].filter(isDigest));
  }

  /** The key is a hash, so that no name can reach another directory or be too long. */
  recordKey(name: RepositoryName): string {
    return hash('sha256', formatRepository(name));
  }

  listRecords(): ReturnType<Store['listRecords']> {
    return inStore(async () => {
      const snapshots = await jsonFilesIn(join(this.directory, 'larder', 'records'));
      const journals = await namesIn(join(this.directory, 'larder', 'journal'));
      const keys = [...snapshots, ...journals].filter((key) => /^[0-9a-f]{64}$/.test(key));
      return new Map(keys.map((key) => [key, undefined]));
    });
  }

  statRecord(key: string): ReturnType<Store['statRecord']> {
    return inStore(async () => ({
      journal: await jsonFilesIn(join(this.directory, 'larder', 'journal', key)),
      version: await this.#versionOf(key),
    }));
  }

  readRecord(key: string, part: string): Promise<Buffer | undefined> {
    return inStore(() => unlessAbsent(readFile(this.#recordFile(key, part))));
  }

  async writeRecord(key: string, part: string, bytes: Buffer): Promise<string | undefined> {
    await this.#write(this.#recordFile(key, part), bytes);
    return part === SNAPSHOT ? inStore(() => this.#versionOf(key)) : undefined;
  }

  async deleteRecord(key: string, part: string): Promise<void> {
    const file = this.#recordFile(key, part);
    await inStore(() => rm(file, { force: true }));
    // This fails while the journal has other entries.
    if (part !== SNAPSHOT) await rmdir(dirname(file)).catch(() => undefined);
  }

  sweep(records: readonly RepositoryRecord[], signal: AbortSignal): Promise<number> {
    const unlisted = records.flatMap((name) =>
      [...name.garbage.keys()]
        .filter((digest) => !name.manifests.has(digest))
        .map((tagOrDigest): IndexUpdate => ({ name, kind: 'manifests', tagOrDigest, descriptor: undefined })),
    );
    const remove = async (digest: Digest): Promise<number> => {
      const found = await unlessAbsent(stat(this.#blobFile(digest)));
      await rm(this.#blobFile(digest), { force: true });
      return found?.size ?? 0;
    };
    return inStore(async () => {
      const sizes = await mapBounded(deletable(records).keys(), 8, remove, signal);
      // The index comes second, because rewriting it needs room on the disk.
      await this.#index.update(unlisted, true);
      return sizes.reduce((sum, size) => sum + size, 0);
    });
  }

  readMarker(): Promise<Marker | undefined> {
    return inStore(() => unlessAbsent(readFile(this.#markerFile).then(parseMarker)));
  }

  writeMarker(): Promise<void> {
    const layout = join(this.directory, 'oci-layout');
    return inStore(async () => {
      await this.#write(
        this.#markerFile,
        (await unlessAbsent(readFile(this.#markerFile))) ??
          newMarker(![layout, join(this.directory, 'blobs')].some(existsSync)),
      );
      await this.#index.update([], true);
      await this.#write(layout, '{"imageLayoutVersion":"1.0.0"}');
    });
  }

  get #markerFile(): string {
    return join(this.directory, 'larder', 'id');
  }

  #blobFile(digest: Digest): string {
    const { algorithm, hex } = splitDigest(digest);
    return join(this.directory, 'blobs', algorithm, hex);
  }

  #recordFile(key: string, part: string): string {
    return (
      join(this.directory, 'larder', ...(part === SNAPSHOT ? ['records', key] : ['journal', key, part])) + JSON_SUFFIX
    );
  }

  async #versionOf(key: string): Promise<string | undefined> {
    const found = await unlessAbsent(stat(this.#recordFile(key, SNAPSHOT)));
    return found && stampOf(found);
  }

  #write(file: string, content: string | Buffer): Promise<void> {
    return inStore(() => storeFile(file, this.spool, (draft) => writeFile(draft, content)));
  }
}

/** The names of the JSON files in a directory, without their suffix. */
async function jsonFilesIn(directory: string): Promise<string[]> {
  const names = await namesIn(directory);
  return names.filter((name) => name.endsWith(JSON_SUFFIX)).map((name) => name.slice(0, -JSON_SUFFIX.length));
}

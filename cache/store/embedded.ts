import { hash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { copyFile, link, mkdir, readFile, rm, stat, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { mutex } from '../../lib/async/concurrency.ts';
import { type Digest, splitDigest } from '../../lib/oci/digest.ts';
import { type Descriptor, type Manifest, MediaType } from '../../lib/oci/manifest.ts';
import { formatReference, formatRepository, type RepositoryName, withTagOrDigest } from '../../lib/oci/reference.ts';
import type { ByteRange } from '../../lib/oci/repository.ts';
import { decodeRecord, encodeRecord } from '../records/format.ts';
import type { RepositoryRecord } from '../records/record.ts';
import { lockDirectory } from './directory-lock.ts';
import { filesBelow, readFileBlob, replaceFile, unlessAbsent } from './files.ts';
import { type Blob, inStore, type Store, type StoredBlob } from './store.ts';

/** A directory in OCI layout, which other tools can read. Larder's records are beside it, in `larder/`. */
export class EmbeddedStore implements Store {
  readonly kind = 'embedded';
  readonly directory: string;
  /** For downloads. It is on the store's file system, so that a finished one is linked rather than copied. */
  readonly spool: string;
  readonly close: () => Promise<void>;
  /** The entries of `index.json`, by repository. */
  readonly #listed = new Map<string, Descriptor[]>();
  readonly #oneAtATime = mutex();
  #index = '';

  static async open(directory: string): Promise<EmbeddedStore> {
    // A sweep would delete whatever another tool keeps there.
    if (existsSync(join(directory, 'blobs')) && !existsSync(join(directory, 'larder'))) {
      throw new Error(`${directory} holds blobs that Larder did not store; choose a directory of its own`);
    }
    await inStore(() => mkdir(join(directory, 'larder'), { recursive: true }));
    return new EmbeddedStore(directory, await lockDirectory(directory));
  }

  private constructor(directory: string, unlock: () => Promise<void>) {
    this.directory = directory;
    this.spool = join(directory, 'larder', 'spool');
    this.close = unlock;
  }

  readBlob(_: RepositoryName, digest: Digest, range: ByteRange): Promise<StoredBlob | undefined> {
    return inStore(() => readFileBlob(this.#blobFile(digest), range));
  }

  sizeOf(_: RepositoryName, _kind: string, digest: Digest): Promise<number | undefined> {
    return inStore(async () => (await unlessAbsent(stat(this.#blobFile(digest))))?.size);
  }

  putBlob(_: RepositoryName, { digest }: Blob, file: string): Promise<void> {
    return this.#replace(this.#blobFile(digest), (temporary) =>
      link(file, temporary).catch(() => copyFile(file, temporary)),
    );
  }

  async linkBlob(_: RepositoryName, { digest }: Blob): Promise<void> {
    await inStore(() => stat(this.#blobFile(digest)));
  }

  async discard(digest: Digest): Promise<boolean> {
    await inStore(() => rm(this.#blobFile(digest), { force: true }));
    return true;
  }

  readManifest(_: RepositoryName, digest: Digest): Promise<Buffer | undefined> {
    return inStore(() => unlessAbsent(readFile(this.#blobFile(digest))));
  }

  putManifest(_: RepositoryName, { digest, bytes }: Manifest): Promise<void> {
    return this.#write(this.#blobFile(digest), bytes);
  }

  readRecord(name: RepositoryName): Promise<RepositoryRecord | undefined> {
    return this.#readRecordFile(this.#recordFile(name));
  }

  async readRecords(): Promise<RepositoryRecord[]> {
    const records: RepositoryRecord[] = [];
    for (const file of (await inStore(() => filesBelow(join(this.directory, 'larder', 'records')))).keys()) {
      const record = await this.#readRecordFile(file);
      if (record) records.push(record);
    }
    return records;
  }

  async writeRecord(record: RepositoryRecord): Promise<void> {
    await this.#write(this.#recordFile(record), encodeRecord(record));
    this.#list(record);
    await this.#writeIndex();
  }

  async deleteRecord(name: RepositoryName): Promise<void> {
    await inStore(() => rm(this.#recordFile(name), { force: true }));
    this.#listed.delete(formatRepository(name));
    await this.#writeIndex();
  }

  sweep(records: readonly RepositoryRecord[], signal: AbortSignal): Promise<number> {
    const digests = records.flatMap(({ manifests, blobs }) => [...manifests.keys(), ...blobs.keys()]);
    const live = new Set(digests.map((digest) => this.#blobFile(digest)));
    return inStore(async () => {
      let freed = 0;
      for (const [file, size] of await filesBelow(join(this.directory, 'blobs'))) {
        signal.throwIfAborted();
        if (live.has(file)) continue;
        await rm(file, { force: true });
        freed += size;
      }
      return freed;
    });
  }

  hasMarker(): Promise<boolean> {
    return inStore(async () => (await unlessAbsent(stat(join(this.directory, 'oci-layout')))) !== undefined);
  }

  async writeMarker(): Promise<void> {
    this.#index = '';
    await this.#writeIndex();
    await this.#write(join(this.directory, 'oci-layout'), '{"imageLayoutVersion":"1.0.0"}');
  }

  #blobFile(digest: Digest): string {
    const { algorithm, hex } = splitDigest(digest);
    return join(this.directory, 'blobs', algorithm, hex);
  }

  /** Named by a hash, so that no name can reach another directory or be too long. */
  #recordFile(name: RepositoryName): string {
    return join(this.directory, 'larder', 'records', `${hash('sha256', formatRepository(name))}.json`);
  }

  async #readRecordFile(file: string): Promise<RepositoryRecord | undefined> {
    const bytes = await inStore(() => unlessAbsent(readFile(file)));
    const record = bytes && decodeRecord(bytes);
    if (record) this.#list(record);
    return record;
  }

  #list(record: RepositoryRecord): void {
    const entries = [...record.roots].flatMap(([tagOrDigest, { digest }]) => {
      const entry = record.manifests.get(digest);
      const annotations = {
        'org.opencontainers.image.ref.name': formatReference(withTagOrDigest(record, tagOrDigest)),
      };
      return entry ? { mediaType: entry.mediaType, digest, size: entry.size, annotations } : [];
    });
    this.#listed.set(formatRepository(record), entries);
  }

  #writeIndex(): Promise<void> {
    return this.#oneAtATime(async () => {
      const index = JSON.stringify({
        schemaVersion: 2,
        mediaType: MediaType.ociIndex,
        manifests: [...this.#listed.values()].flat(),
      });
      if (index !== this.#index) await this.#write(join(this.directory, 'index.json'), index);
      this.#index = index;
    });
  }

  #write(file: string, content: string | Buffer): Promise<void> {
    return this.#replace(file, (temporary) => writeFile(temporary, content));
  }

  #replace(file: string, make: (temporary: string) => Promise<void>): Promise<void> {
    return inStore(() => replaceFile(file, this.spool, make));
  }
}

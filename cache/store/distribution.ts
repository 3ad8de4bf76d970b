import { hash } from 'node:crypto';
import { createReadStream } from 'node:fs';
import { readFile, rm, stat } from 'node:fs/promises';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import pLimit from 'p-limit';
import { BUFFER_BYTES } from '../../lib/oci/buffers.ts';
import { cachePath } from '../../lib/oci/cache-name.ts';
import { RegistryClient } from '../../lib/oci/client.ts';
import { CorruptContentError, type Digest, digestOf, isDigest, splitDigest } from '../../lib/oci/digest.ts';
import { unlessMissing } from '../../lib/oci/errors.ts';
import { InvalidManifestError, type Manifest, MediaType, parseManifest } from '../../lib/oci/manifest.ts';
import type { RepositoryName } from '../../lib/oci/reference.ts';
import type { RemoteRepository } from '../../lib/oci/remote.ts';
import type { ByteRange, RequestOptions } from '../../lib/oci/repository.ts';
import { decodeRecord, encodeRecord } from '../records/format.ts';
import type { RepositoryRecord } from '../records/record.ts';
import { DistributionVolume } from './distribution-volume.ts';
import { readFileBlob, unlessAbsent } from './files.ts';
import { type Blob, inStore, type Store, type StoredBlob } from './store.ts';

export interface DistributionOptions {
  readonly url: string;
  /** Distribution's root directory, if it is mounted here. */
  readonly volume?: string;
  readonly collect: (signal: AbortSignal) => Promise<void>;
}

/** No image's path starts like this, as no host name holds an underscore. */
const STATE = 'larder__state';
const MARKER = `${STATE}/mark`;
const CURRENT = 'current';
/** Distribution cannot list manifests without a tag, so each gets one of its own, by which a sweep finds it. */
const ANCHOR = 'larder-sha256-';

/** CNCF Distribution 3. Images are stored as ordinary images, and each record as an artifact beside them. */
export class DistributionStore implements Store {
  readonly kind = 'distribution';
  readonly directory: string | undefined;
  readonly #host: string;
  readonly #client: RegistryClient;
  readonly #volume: DistributionVolume | undefined;
  readonly #collect: DistributionOptions['collect'];

  constructor({ url, volume, collect }: DistributionOptions) {
    const { host, protocol } = new URL(url);
    this.directory = volume;
    this.#host = host;
    this.#client = new RegistryClient(() => ({ plainHttp: protocol === 'http:', timeoutMs: 15_000 }));
    this.#volume = volume ? new DistributionVolume(volume) : undefined;
    this.#collect = collect;
  }

  readBlob(
    name: RepositoryName,
    digest: Digest,
    range: ByteRange,
    { signal }: RequestOptions = {},
  ): Promise<StoredBlob | undefined> {
    return inStore(async () =>
      this.#volume
        ? readFileBlob(this.#volume.blobFile(digest), range)
        : unlessMissing(this.#images(name).blob(digest, { range, signal, resume: false })),
    );
  }

  sizeOf(name: RepositoryName, kind: 'blob' | 'manifest', digest: Digest): Promise<number | undefined> {
    return inStore(async () => {
      if (this.#volume) return (await unlessAbsent(stat(this.#volume.blobFile(digest))))?.size;
      if (kind === 'blob') return unlessMissing(this.#images(name).blobSize(digest));
      return (await unlessMissing(this.#images(name).resolve(digest)))?.size;
    });
  }

  async putBlob(name: RepositoryName, blob: Blob, file: string): Promise<void> {
    await inStore(() =>
      this.#images(name).putBlob(blob, () => createReadStream(file, { highWaterMark: BUFFER_BYTES })),
    );
  }

  async linkBlob(name: RepositoryName, blob: Blob, from: RepositoryName): Promise<void> {
    const copy = async (): Promise<AsyncIterable<Uint8Array>> => (await this.#images(from).blob(blob.digest)).chunks;
    await inStore(() => this.#images(name).putBlob(blob, copy, { mountFrom: cachePath(from) }));
  }

  async discard(digest: Digest): Promise<boolean> {
    const file = this.#volume?.blobFile(digest);
    if (file) await inStore(() => rm(file, { force: true }));
    return file !== undefined;
  }

  readManifest(name: RepositoryName, digest: Digest, call?: RequestOptions): Promise<Buffer | undefined> {
    return inStore(async () => {
      if (this.#volume) return unlessAbsent(readFile(this.#volume.blobFile(digest)));
      try {
        return (await unlessMissing(this.#images(name).manifest(digest, call)))?.bytes;
      } catch (error) {
        // The client has checked it already. Empty bytes fail the caller's check in the same way.
        if (error instanceof CorruptContentError || error instanceof InvalidManifestError) return Buffer.alloc(0);
        throw error;
      }
    });
  }

  putManifest(name: RepositoryName, manifest: Manifest, tag?: string): Promise<void> {
    return inStore(async () => {
      await this.#images(name).putManifest(anchorOf(manifest.digest), manifest);
      // Larder reads tags from its records. This one is for people who open the registry without it.
      if (tag && !tag.startsWith(ANCHOR)) await this.#images(name).putManifest(tag, manifest);
    });
  }

  readRecord(name: RepositoryName): Promise<RepositoryRecord | undefined> {
    return this.#readRecordAt(recordPath(name));
  }

  async readRecords(): Promise<RepositoryRecord[]> {
    const paths = (await this.#listRepositories()).filter((path) => path.startsWith(`${STATE}/`) && path !== MARKER);
    return (await pLimit(8).map(paths, (path) => this.#readRecordAt(path))).filter((record) => record !== undefined);
  }

  writeRecord(record: RepositoryRecord): Promise<void> {
    return this.#writeArtifact(recordPath(record), encodeRecord(record));
  }

  deleteRecord(name: RepositoryName): Promise<void> {
    const repository = this.#at(recordPath(name));
    return inStore(async () => {
      const current = await unlessMissing(repository.resolve(CURRENT));
      if (current) await repository.delete('manifests', current.digest);
    });
  }

  sweep(records: readonly RepositoryRecord[], signal: AbortSignal): Promise<number | undefined> {
    return inStore(async () => {
      const before = await this.#volume?.usedBytes();
      const byPath = new Map(records.map((record) => [cachePath(record), record]));
      for (const path of new Set([...byPath.keys(), ...(await this.#listRepositories())])) {
        if (!path.startsWith(`${STATE}/`)) await this.#deleteDeadManifests(path, byPath.get(path), signal);
      }
      await this.#volume?.removeUploads();
      await this.#collect(signal);
      return before === undefined ? undefined : Math.max(0, before - ((await this.#volume?.usedBytes()) ?? 0));
    });
  }

  hasMarker(call?: RequestOptions): Promise<boolean> {
    return inStore(async () => (await unlessMissing(this.#at(MARKER).resolve(CURRENT, call))) !== undefined);
  }

  writeMarker(): Promise<void> {
    return this.#writeArtifact(MARKER, Buffer.from('{}'));
  }

  async close(): Promise<void> {
    this.#client.close();
  }

  #at(path: string): RemoteRepository {
    return this.#client.repository({ registry: this.#host, repository: path });
  }

  #images(name: RepositoryName): RemoteRepository {
    return this.#at(cachePath(name));
  }

  #listRepositories(): Promise<string[]> {
    return inStore(() => this.#client.catalog(this.#host));
  }

  async #readRecordAt(path: string): Promise<RepositoryRecord | undefined> {
    const repository = this.#at(path);
    const bytes = await inStore(async () => {
      const config = (await unlessMissing(repository.manifest(CURRENT)))?.config;
      // As a range it is not checked, so a corrupt record reads as none instead of stopping all others.
      const blob = config && (await unlessMissing(repository.blob(config.digest, { range: { start: 0 } })));
      return blob && buffer(blob.chunks);
    });
    return bytes && decodeRecord(bytes);
  }

  #writeArtifact(path: string, content: Buffer): Promise<void> {
    const repository = this.#at(path);
    const blob = { digest: digestOf(content), size: content.length };
    const manifest = manifestHolding([blob]);
    return inStore(async () => {
      const earlier = await unlessMissing(repository.resolve(CURRENT));
      await repository.putBlob(blob, () => Readable.from([content]));
      await repository.putManifest(CURRENT, manifest);
      if (earlier && earlier.digest !== manifest.digest)
        await unlessMissing(repository.delete('manifests', earlier.digest));
    });
  }

  /** Leaves exactly the manifests through which the stock collector will find what the record lists. */
  async #deleteDeadManifests(path: string, record: RepositoryRecord | undefined, signal: AbortSignal): Promise<void> {
    const repository = this.#at(path);
    const holder = record && (await this.#holdLooseBlobs(record));
    for (const tag of (await unlessMissing(repository.tags({ signal }))) ?? []) {
      const digest = tag.replace(ANCHOR, 'sha256:');
      if (!tag.startsWith(ANCHOR) || !isDigest(digest) || digest === holder || record?.manifests.has(digest)) continue;
      await unlessMissing(repository.delete('manifests', digest, { signal }));
    }
  }

  /** The layers of an image that is still being filled have no manifest yet. This gives them one until the next sweep. */
  async #holdLooseBlobs(record: RepositoryRecord): Promise<Digest | undefined> {
    const named = new Set([...record.manifests.values()].flatMap(({ blobs }) => blobs));
    const loose: Blob[] = [];
    for (const [digest, size] of record.blobs) {
      if (!named.has(digest) && (await this.sizeOf(record, 'blob', digest)) !== undefined) loose.push({ digest, size });
    }
    if (loose.length === 0) return undefined;
    const holder = manifestHolding(loose);
    await this.putManifest(record, holder);
    return holder.digest;
  }
}

function anchorOf(digest: Digest): string {
  return ANCHOR + splitDigest(digest).hex.slice(0, 64);
}

/** All of one length, since Distribution's listings can leave out a name that is the start of another. */
function recordPath(name: RepositoryName): string {
  return `${STATE}/${hash('sha256', cachePath(name))}`;
}

function manifestHolding(blobs: readonly Blob[]): Manifest {
  const [config, ...layers] = blobs.map(({ digest, size }) => ({
    mediaType: 'application/vnd.larder.data.v1',
    digest,
    size,
  }));
  return parseManifest(
    Buffer.from(JSON.stringify({ schemaVersion: 2, mediaType: MediaType.ociManifest, config, layers })),
  );
}

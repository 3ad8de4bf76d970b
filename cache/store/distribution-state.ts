import { hash } from 'node:crypto';
import { Readable } from 'node:stream';
import { readSized } from '../../lib/base/body.ts';
import { messageOf } from '../../lib/base/message.ts';
import { cachePath } from '../../lib/oci/cache-name.ts';
import { RegistryClient } from '../../lib/oci/client.ts';
import { CorruptContentError, type Digest, digestOf } from '../../lib/oci/digest.ts';
import { asRegistryError, unlessMissing } from '../../lib/oci/errors.ts';
import { InvalidManifestError, type Manifest, MediaType, parseManifest } from '../../lib/oci/manifest.ts';
import { type RepositoryName, tryParseReference } from '../../lib/oci/reference.ts';
import type { RemoteRepository } from '../../lib/oci/remote.ts';
import type { RequestOptions } from '../../lib/oci/repository.ts';
import { type Listing, readListing, tagsOf, targetOf } from './distribution-layout.ts';
import { MARKER_KEY, newMarker, parseMarker } from './marker.ts';
import type { Storage } from './storage/storage.ts';
import { type Blob, inStore, LARDER_DATA_TYPE, type Marker, type RecordStat, SNAPSHOT } from './store.ts';

/** No image's path starts like this, as no host name holds an underscore. */
export const STATE_PREFIX = 'larder__state/';
export const MARKER_PREFIX = `repositories/${STATE_PREFIX}${MARKER_KEY}/`;
/** Every store of version 1 has this marker, so it identifies none. */
const MARKER_WITHOUT_ID = manifestHolding({ digest: digestOf('{}'), size: 2 }).digest;
/** The version of a snapshot whose manifest Distribution cannot read. */
export const UNREADABLE = 'unreadable';
/** How Distribution's words begin when the bytes of a manifest or of a tag's link are wrong. A driver's begin with its name. */
const CANNOT_PARSE =
  /: 500 UNKNOWN unknown error "(unexpected end of JSON|invalid character|json: cannot unmarshal|unrecognized manifest|errors verifying manifest|invalid digest|invalid checksum)/;
/** Reads of blobs can fail while those of manifests work, as when a bucket's URLs cannot be signed. */
const MARKER_CONTENT_EVERY_MS = 10_000;
const TIMEOUT_MS = 15_000;

export function distributionClient(url: string): RegistryClient {
  return new RegistryClient(() => ({ plainHttp: new URL(url).protocol === 'http:', timeoutMs: TIMEOUT_MS }));
}

/** Larder's own state in a Distribution. Each record is a repository, and each of its parts an artifact with a tag. */
export class DistributionState {
  protected readonly storage: Storage;
  readonly #host: string;
  readonly #client: RegistryClient;
  #marker: Marker | undefined;
  #markerReadAt = 0;

  constructor(url: string, storage: Storage) {
    this.#host = new URL(url).host;
    this.#client = distributionClient(url);
    this.storage = storage;
  }

  /** Keys are all of one length, since Distribution's listings can leave out a name that is the start of another. */
  recordKey(name: RepositoryName): string {
    return hash('sha256', cachePath(name));
  }

  async listRecords(): Promise<Map<string, RecordStat | undefined>> {
    const records = new Map<string, RecordStat | undefined>();
    for (const [path, repository] of (await this.listWithMarker(`repositories/${STATE_PREFIX}`)).repositories) {
      const [key, parts] = [path.slice(STATE_PREFIX.length), tagsOf(repository)];
      if (key === MARKER_KEY || parts.length === 0) continue;
      const [journal, version] = [parts.filter((part) => part !== SNAPSHOT), targetOf(repository, SNAPSHOT)];
      records.set(key, version || !parts.includes(SNAPSHOT) ? { journal, version } : undefined);
    }
    return records;
  }

  statRecord(key: string): Promise<RecordStat> {
    const repository = this.repositoryAt(STATE_PREFIX + key);
    return inStore(async () => ({
      journal: ((await unlessMissing(repository.tags())) ?? []).filter((tag) => tag !== SNAPSHOT),
      version: await this.#digestOfTag(repository, SNAPSHOT),
    }));
  }

  readRecord(key: string, part: string): Promise<Buffer | undefined> {
    const repository = this.repositoryAt(STATE_PREFIX + key);
    return inStore(async () => {
      for (let earlier: Digest | undefined; ; ) {
        const manifest = await readManifest(repository, part);
        if (!manifest) return undefined;
        const config = manifest === UNREADABLE ? undefined : manifest.config;
        if (!config || config.digest === earlier) return Buffer.alloc(0);
        // A range is not checked by the client. It is checked here, so that corrupt bytes are no failure of the store.
        const blob = await unlessMissing(repository.blob(config.digest, { range: { start: 0 } }));
        const bytes = blob && (await readSized(blob.chunks, blob.size));
        if (bytes && digestOf(bytes) === config.digest) return bytes;
        // Another replica may have replaced the part and swept it since its manifest was read, which is no damage.
        earlier = config.digest;
      }
    });
  }

  writeRecord(key: string, part: string, bytes: Buffer): Promise<string> {
    const repository = this.repositoryAt(STATE_PREFIX + key);
    const blob = { digest: digestOf(bytes), size: bytes.length };
    const manifest = manifestHolding(blob);
    return inStore(async () => {
      const earlier = part === SNAPSHOT ? await this.resolveTag(repository, part) : undefined;
      await repository.putBlob(blob, () => Readable.from([bytes]));
      await repository.putManifest(part, manifest);
      if (earlier && earlier !== manifest.digest) await deleteManifest(repository, earlier);
      return manifest.digest;
    });
  }

  deleteRecord(key: string, part: string): Promise<void> {
    const repository = this.repositoryAt(STATE_PREFIX + key);
    return inStore(async () => deleteManifest(repository, (await this.resolveTag(repository, part)) ?? part));
  }

  /** The marker is read every second, so its content is fetched only now and then, or when its digest has changed. */
  readMarker(options?: RequestOptions): Promise<Marker | undefined> {
    return inStore(async () => {
      const id = await this.#markerDigest(options);
      if (id === undefined || id === MARKER_WITHOUT_ID) return undefined;
      if (id !== this.#marker?.id || performance.now() - this.#markerReadAt > MARKER_CONTENT_EVERY_MS) {
        this.#marker = { ...parseMarker((await this.readRecord(MARKER_KEY, SNAPSHOT)) ?? Buffer.alloc(0)), id };
        this.#markerReadAt = performance.now();
      }
      return this.#marker;
    });
  }

  async writeMarker(): Promise<void> {
    const id = await inStore(() => this.#markerDigest());
    const present = id && id !== MARKER_WITHOUT_ID ? await this.readRecord(MARKER_KEY, SNAPSHOT) : undefined;
    await this.writeRecord(MARKER_KEY, SNAPSHOT, present?.length ? present : newMarker(id === undefined));
  }

  async close(): Promise<void> {
    this.#client.close();
    this.storage.close();
  }

  protected repositoryAt(path: string): RemoteRepository {
    return this.#client.repository({ registry: this.#host, repository: path });
  }

  /**
   * Lists a part of the storage that includes the marker. It fails unless that is the marker that Distribution has, so
   * that nothing is concluded from another place than Distribution's, or deleted there.
   */
  protected listWithMarker(prefix: string, signal?: AbortSignal): Promise<Listing & { hasMarker: boolean }> {
    return inStore(async () => {
      const id = await this.#markerDigest({ signal });
      const listing = await readListing(this.storage, prefix, signal);
      if (id && !listing.repositories.get(STATE_PREFIX + MARKER_KEY)?.manifests.has(id))
        throw new Error("the storage that the cache has listed lacks the marker that Distribution's has");
      return { ...listing, hasMarker: id !== undefined };
    });
  }

  /** The result is undefined for a tag that is missing, or whose manifest is damaged. */
  protected async resolveTag(repository: RemoteRepository, tag: string): Promise<Digest | undefined> {
    const digest = await this.#digestOfTag(repository, tag);
    return digest === UNREADABLE ? undefined : digest;
  }

  async #markerDigest(options?: RequestOptions): Promise<Digest | undefined> {
    return (await unlessMissing(this.repositoryAt(STATE_PREFIX + MARKER_KEY).resolve(SNAPSHOT, options)))?.digest;
  }

  /** The answer to a HEAD has no body, so only a GET can tell why Distribution has failed. */
  async #digestOfTag(repository: RemoteRepository, tag: string): Promise<Digest | typeof UNREADABLE | undefined> {
    const found = await unlessMissing(repository.resolve(tag)).catch((error: unknown) => {
      if (asRegistryError(error).status !== 500) throw error;
      return readManifest(repository, tag);
    });
    return found === UNREADABLE ? found : found?.digest;
  }
}

/** Distribution answers 500 for a manifest that it has read and cannot parse, and for any failure of its storage. */
export function readManifest(
  repository: RemoteRepository,
  tagOrDigest: string,
  options?: RequestOptions,
): Promise<Manifest | typeof UNREADABLE | undefined> {
  return unlessMissing(repository.manifest(tagOrDigest, options)).catch((error: unknown) => {
    const isWrong = error instanceof CorruptContentError || error instanceof InvalidManifestError;
    if (isWrong || CANNOT_PARSE.test(asRegistryError(error).message)) return UNREADABLE;
    throw error;
  });
}

/** One that is missing is no fault, although Distribution's driver for GCS answers 500 for it. */
export async function deleteManifest(repository: RemoteRepository, tagOrDigest: string): Promise<void> {
  await unlessMissing(repository.delete('manifests', tagOrDigest)).catch((error: unknown) => {
    if (!messageOf(error).includes("gcs: storage: object doesn't exist")) throw error;
  });
}

/** The repository that Larder keeps at a path. A path that it would not have chosen is another client's. */
export function nameAt(path: string): RepositoryName | undefined {
  const name = path.startsWith(STATE_PREFIX)
    ? undefined
    : tryParseReference(path.replace(/^([^/_]+)_(\d+)\//, '$1:$2/'));
  return name && cachePath(name) === path ? { registry: name.registry, repository: name.repository } : undefined;
}

/** The manifest of a record's part. Its bytes follow from the part's, which a sweep relies on to save a read. */
export function manifestHolding({ digest, size }: Blob): Manifest {
  const config = { mediaType: LARDER_DATA_TYPE, digest, size };
  return parseManifest(
    Buffer.from(JSON.stringify({ schemaVersion: 2, mediaType: MediaType.ociManifest, config, layers: [] })),
  );
}

import { readFile, stat } from 'node:fs/promises';
import { mapBounded } from '../../lib/base/concurrency.ts';
import { unlessAbsent } from '../../lib/base/files.ts';
import { cachePath } from '../../lib/oci/cache-name.ts';
import type { RegistryClient } from '../../lib/oci/client.ts';
import { CorruptContentError, type Digest, isDigest, splitDigest } from '../../lib/oci/digest.ts';
import { asRegistryError, unlessMissing } from '../../lib/oci/errors.ts';
import { HttpResponse } from '../../lib/oci/http/response.ts';
import { type Descriptor, InvalidManifestError, type Manifest } from '../../lib/oci/manifest.ts';
import type { RepositoryName } from '../../lib/oci/reference.ts';
import type { RemoteRepository } from '../../lib/oci/remote.ts';
import type { ByteRange, RequestOptions } from '../../lib/oci/repository.ts';
import { type RepositoryRecord, storedBlobsOf } from '../record.ts';
import { contentKey, type Listing, readListing, tagsOf, targetOf } from './distribution-layout.ts';
import {
  DistributionState,
  deleteManifest,
  distributionClient,
  MARKER_PREFIX,
  nameAt,
  readManifest,
} from './distribution-state.ts';
import { planSweep, type ReadManifest } from './distribution-sweep.ts';
import { DistributionVolume } from './distribution-volume.ts';
import { readFileBlob, readFileSpan } from './files.ts';
import type { Storage } from './storage/storage.ts';
import { type Blob, inStore, type RepositoryContent, type Store, type StoredBlob } from './store.ts';

export interface DistributionOptions {
  readonly url: string;
  /** The volume or the bucket that Distribution keeps its data in. */
  readonly storage: Storage;
  /**
   * A second Distribution on the same bucket, which answers for a blob with a signed URL. The first never does, so
   * Larder's own reads need no right to sign and no way of their own to the bucket.
   */
  readonly signer?: string;
}

/** Distribution cannot list manifests without a tag, so each gets an anchor tag with this prefix. */
const ANCHOR = 'larder-sha256-';
const REQUESTS_AT_ONCE = 8;
/** How long blobs go through the cache after the signer has given no URL. */
const SIGN_AGAIN_MS = 60_000;

/** CNCF Distribution 3. Images are stored as ordinary images, and records as artifacts beside them. */
export class DistributionStore extends DistributionState implements Store {
  readonly kind = 'distribution';
  readonly linksContent = true;
  readonly directory: string | undefined;
  readonly #volume: DistributionVolume | undefined;
  readonly #signer: { readonly registry: string; readonly client: RegistryClient } | undefined;
  #signAgainAt = 0;

  constructor({ url, storage, signer }: DistributionOptions) {
    super(url, storage);
    this.#volume = storage instanceof DistributionVolume ? storage : undefined;
    this.directory = this.#volume?.directory;
    this.#signer = signer ? { registry: new URL(signer).host, client: distributionClient(signer) } : undefined;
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

  async signedUrl(name: RepositoryName, digest: Digest): Promise<URL | undefined> {
    if (!this.#signer || performance.now() < this.#signAgainAt) return undefined;
    const { registry, client } = this.#signer;
    const repository = client.repository({ registry, repository: cachePath(name) });
    try {
      const found = await unlessMissing(repository.blobOrRedirect(digest, { range: { start: 0, end: 0 } }));
      if (found instanceof HttpResponse) return found.resolve(found.header('location'));
      if (!found) return undefined;
      await Array.fromAsync(found.chunks);
    } catch {
      // The signer's own log says why, which is usually that the pod's identity may not sign.
    }
    this.#signAgainAt = performance.now() + SIGN_AGAIN_MS;
    return undefined;
  }

  override async close(): Promise<void> {
    this.#signer?.client.close();
    await super.close();
  }

  sizeOf(name: RepositoryName, kind: 'blob' | 'manifest', digest: Digest): Promise<number | undefined> {
    return inStore(async () => {
      if (this.#volume) return (await unlessAbsent(stat(this.#volume.blobFile(digest))))?.size;
      if (kind === 'blob') return unlessMissing(this.#images(name).blobSize(digest));
      return (await unlessMissing(this.#images(name).resolve(digest)))?.size;
    });
  }

  async putBlob(name: RepositoryName, blob: Blob, file: string): Promise<void> {
    await inStore(async () => {
      if (this.#volume) await this.#volume.putBlob(cachePath(name), blob.digest, file);
      else await this.#images(name).putBlob(blob, () => readFileSpan(file, 0, blob.size));
    });
  }

  async linkBlob(name: RepositoryName, blob: Blob, from: RepositoryName): Promise<void> {
    const copy = async (): Promise<AsyncIterable<Uint8Array>> => (await this.#images(from).blob(blob.digest)).chunks;
    await inStore(() => this.#images(name).putBlob(blob, copy, { mountFrom: cachePath(from) }));
  }

  discard(digest: Digest): Promise<void> {
    return inStore(async () => {
      if (!this.#volume) await this.#listToDelete(MARKER_PREFIX);
      await this.storage.remove([contentKey(digest)]);
    });
  }

  readManifest(name: RepositoryName, digest: Digest, options?: RequestOptions): Promise<Buffer | undefined> {
    return inStore(async () => {
      if (this.#volume) return unlessAbsent(readFile(this.#volume.blobFile(digest)));
      try {
        return (await unlessMissing(this.#images(name).manifest(digest, options)))?.bytes;
      } catch (error) {
        // The client has checked the manifest already. Empty bytes fail the caller's check in the same way.
        if (error instanceof CorruptContentError || error instanceof InvalidManifestError) return Buffer.alloc(0);
        throw error;
      }
    });
  }

  putManifest(name: RepositoryName, manifest: Manifest): Promise<void> {
    const put = (): Promise<void> => this.#images(name).putManifest(anchorOf(manifest.digest), manifest);
    return inStore(() =>
      put().catch(async (error: unknown) => {
        if (!this.#volume || asRegistryError(error).status !== 400) throw error;
        // The volume has the blobs, and the repository has lost its links to them. Putting them again restores the links.
        for (const blob of storedBlobsOf(manifest)) await this.putBlob(name, blob, this.#volume.blobFile(blob.digest));
        await put();
      }),
    );
  }

  async setTags(name: RepositoryName, tags: ReadonlyMap<string, Descriptor | undefined>): Promise<void> {
    const repository = this.#images(name);
    const settable = [...tags].filter(([tag]) => canTag(tag));
    await each(settable, async ([tag, target]) => {
      const manifest = target && (await unlessMissing(repository.manifest(target.digest)));
      try {
        if (manifest) return await repository.putManifest(tag, manifest);
      } catch (error) {
        // Distribution refuses to tag an image that has lost a blob. The tag must not go on naming an older image.
        if (asRegistryError(error).status !== 400) throw error;
      }
      await deleteManifest(repository, tag);
    });
  }

  async listRepositories(): Promise<RepositoryName[]> {
    const { repositories } = await this.listWithMarker('repositories/');
    return [...repositories].flatMap(([path, { tags }]) => (tags.size > 0 && nameAt(path)) || []);
  }

  async listContent(name: RepositoryName): Promise<RepositoryContent> {
    const [repository, path] = [this.#images(name), cachePath(name)];
    const listing = await inStore(() => readListing(this.storage, `repositories/${path}/_manifests/`));
    const listed = listing.repositories.get(path);
    const all = tagsOf(listed);
    const { anchors = [], named = [] } = Object.groupBy(all, (tag) => (tag.startsWith(ANCHOR) ? 'anchors' : 'named'));
    const tags = new Map<string, Digest>();
    await each(named, async (tag) => {
      const digest = (listed && targetOf(listed, tag)) ?? (await this.resolveTag(repository, tag));
      if (digest) tags.set(tag, digest);
    });
    const holds = async (digest: Digest): Promise<boolean> =>
      (await inStore(() => unlessMissing(repository.resolve(digest)))) !== undefined;
    return {
      tags,
      canTag,
      holds,
      manifests: new Set(anchors.map((tag) => tag.replace(ANCHOR, 'sha256:')).filter(isDigest)),
    };
  }

  sweep(records: readonly RepositoryRecord[], signal: AbortSignal): Promise<number> {
    const read: ReadManifest = (path, tagOrDigest) => readManifest(this.repositoryAt(path), tagOrDigest, { signal });
    return inStore(async () => {
      const { tags, content, links } = await planSweep(await this.#listToDelete('', signal), records, read, signal);
      for (const objects of [tags, content, links])
        await this.storage.remove(
          objects.map(({ key }) => key),
          signal,
        );
      return content.reduce((sum, { size }) => sum + size, 0);
    });
  }

  #images(name: RepositoryName): RemoteRepository {
    return this.repositoryAt(cachePath(name));
  }

  /** Only the marker shows that a bucket is Distribution's. A volume may be too full to have taken one. */
  async #listToDelete(prefix: string, signal?: AbortSignal): Promise<Listing> {
    const listing = await this.listWithMarker(prefix, signal);
    if (!listing.hasMarker && !this.#volume) throw new Error('the bucket has no marker yet');
    return listing;
  }
}

function canTag(tagOrDigest: string): boolean {
  return !isDigest(tagOrDigest) && !tagOrDigest.startsWith(ANCHOR);
}

function anchorOf(digest: Digest): string {
  return ANCHOR + splitDigest(digest).hex.slice(0, 64);
}

/** Works on a few items at a time. Nothing is left running when it fails. */
async function each<Item>(items: readonly Item[], work: (item: Item) => Promise<unknown>): Promise<void> {
  await inStore(() => mapBounded(items, REQUESTS_AT_ONCE, work));
}

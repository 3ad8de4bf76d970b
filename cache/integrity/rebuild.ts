import { mapBounded } from '../../lib/base/concurrency.ts';
import { type Digest, isDigest } from '../../lib/oci/digest.ts';
import { MAX_MANIFEST_BYTES, type Manifest } from '../../lib/oci/manifest.ts';
import { formatRepository, type RepositoryName, tagOrDigestOf, tryParseReference } from '../../lib/oci/reference.ts';
import { WHOLE } from '../../lib/oci/resume.ts';
import type { Logger } from '../../lib/process/log.ts';
import { readPlatform } from '../content/plan.ts';
import type { StoredContent } from '../content/stored.ts';
import type { Edit } from '../records/cells.ts';
import type { MetadataIndex } from '../records/metadata-index.ts';
import type { ExclusiveAccess } from '../replicas/exclusive-access.ts';
import { type Store, type StoredBlob, StoreError, unlessFull } from '../store/store.ts';
import { adoption } from './adoption.ts';
import { asManifest, compare, type Differences, isBehind, needsRepair } from './differences.ts';

interface Dependencies {
  readonly store: Store;
  readonly metadata: MetadataIndex;
  readonly stored: StoredContent;
  readonly exclusive: ExclusiveAccess;
  readonly log: Logger;
  /** The images that must be kept. Their repositories are looked for by name, in case a listing leaves one out. */
  readonly needed: () => Iterable<string>;
  readonly onRebuilt: () => void;
}

/** The repository for images whose own repository nothing in the store names any more. */
export const LOST_AND_FOUND: RepositoryName = { registry: 'lost-and-found.invalid', repository: 'images' };
const REPOSITORIES_AT_ONCE = 4;

/** Rebuilds from the store's content and tags each record that is missing, damaged or behind. */
export class Rebuilder {
  /** How many records this process has rebuilt. */
  rebuilt = 0;
  readonly #deps: Dependencies;

  constructor(deps: Dependencies) {
    this.#deps = deps;
  }

  /** Every repository that has content, a record, or an image that must be kept. */
  async repositories(): Promise<RepositoryName[]> {
    const { store, metadata, needed } = this.#deps;
    const wanted = [...needed()].flatMap((image) => tryParseReference(image) ?? []);
    const names = [...(await store.listRepositories()), ...metadata.all(), ...wanted];
    return [
      ...new Map(
        names.map(({ registry, repository }) => [`${registry}/${repository}`, { registry, repository }]),
      ).values(),
    ];
  }

  /** Looks at these repositories, or at the whole store, and stops writes only if something needs repair. */
  async check(signal: AbortSignal, only?: readonly RepositoryName[]): Promise<void> {
    const { metadata, store, exclusive } = this.#deps;
    const names: RepositoryName[] = [];
    const check = async (name: RepositoryName): Promise<void> => {
      if (!metadata.isRead(name)) await metadata.read(name);
      metadata.dirty.delete(formatRepository(name));
      if (needsRepair(await compare({ store, metadata }, name, { deep: false })) || metadata.isDamaged(name))
        names.push(name);
    };
    const look = mapBounded(only ?? (await this.repositories()), REPOSITORIES_AT_ONCE, check, signal);
    // A repository that cannot be read must not keep the others from being repaired.
    await look.catch(() => undefined);
    const strays = only ? [] : await this.#unattributed();
    if (names.length + strays.length > 0) {
      // A write that is under way looks like a difference, so the comparison is made again once writes have stopped.
      await exclusive.ifPossible(signal, async (held, alone) => {
        const repair = (name: RepositoryName): Promise<void> => this.#repair(name, { deep: false, compact: alone });
        await mapBounded(names, REPOSITORIES_AT_ONCE, repair, held);
        await look;
        if (strays.length > 0) await this.#adoptUnattributed(held, alone);
      });
    }
    await look;
  }

  /**
   * Repairs every record, and checks it against its manifests. With `only`, it repairs those and the ones that are too
   * damaged to have a name, and reads only the manifests that they do not explain. The caller has the store to itself.
   */
  async repairAll(signal: AbortSignal, only?: readonly RepositoryName[]): Promise<void> {
    const { store, metadata } = this.#deps;
    const references = [...this.#deps.needed()].flatMap((image) => tryParseReference(image) ?? []);
    const byRepository = Map.groupBy(references, formatRepository);
    const repair = (name: RepositoryName): Promise<void> => {
      const needed = byRepository.get(formatRepository(name))?.map(tagOrDigestOf).filter(isDigest);
      return this.#repair(name, { deep: !only, compact: true, needed });
    };
    const all = only && metadata.nameless.size === 0 ? [] : await this.repositories();
    const names = only ? [...only, ...all.filter((name) => metadata.nameless.has(store.recordKey(name)))] : all;
    await mapBounded(names, REPOSITORIES_AT_ONCE, repair, signal);
    await this.#adoptUnattributed(signal, true);
    await metadata.dropNameless();
  }

  /** Whether the store has a manifest that no record names. */
  async hasStrayManifest(): Promise<boolean> {
    for (const digest of await this.#unattributed()) if ((await this.#identify(digest)).manifest) return true;
    return false;
  }

  async #repair(name: RepositoryName, options: { deep: boolean; compact: boolean; needed?: Digest[] }): Promise<void> {
    const { store, metadata, stored, log, onRebuilt } = this.#deps;
    await metadata.read(name, options.deep);
    metadata.dirty.delete(formatRepository(name));
    const differences = await compare({ store, metadata }, name, options);
    const { manifests, tags, untagged, unanchored, garbage, corrupt } = differences;
    const damaged = metadata.isDamaged(name);
    if (isBehind(differences) || garbage.size > 0) {
      const platforms = await this.#platformsOf(name, differences);
      metadata.change(name, adoption(metadata.of(name), differences, platforms, Date.now()), { storeSpecific: true });
    }
    if (isBehind(differences) || damaged) {
      const cause = damaged ? 'damaged' : 'missing or behind';
      log.warn(
        { repository: formatRepository(name), cause, manifests: manifests.length, tags: tags.size },
        'rebuilt a record',
      );
      this.rebuilt++;
      onRebuilt();
    }
    for (const digest of corrupt) await stored.corrupt(digest);
    for (const manifest of unanchored) await unlessFull(store.putManifest(name, manifest));
    metadata.retag(name, untagged);
    if (needsRepair(differences) || damaged) await unlessFull(metadata.saveNow(name, options));
  }

  async #platformsOf(
    name: RepositoryName,
    { manifests, blobs }: Differences,
  ): Promise<Map<Digest, string | undefined>> {
    const { store, metadata } = this.#deps;
    const platforms = new Map<Digest, string | undefined>();
    const read = async (digest: Digest): Promise<StoredBlob> => {
      const blob = await store.readBlob(name, digest, WHOLE);
      if (!blob) throw new StoreError('StoreUnavailable', `${digest} has gone while its record was being rebuilt`);
      return blob;
    };
    const hasConfig = ({ config }: Manifest): boolean =>
      !!config && (blobs.has(config.digest) || metadata.of(name).blobs.has(config.digest));
    for (const manifest of manifests.filter(hasConfig))
      platforms.set(manifest.digest, await readPlatform(manifest, read));
    return platforms;
  }

  async #unattributed(): Promise<Digest[]> {
    const { store, metadata } = this.#deps;
    return ((await store.listDigests?.()) ?? []).filter((digest) => !metadata.accountsFor(digest));
  }

  async #identify(digest: Digest): Promise<{ size: number; manifest: Manifest | undefined }> {
    const { store } = this.#deps;
    const size = (await store.sizeOf(LOST_AND_FOUND, 'blob', digest)) ?? 0;
    const bytes = size <= MAX_MANIFEST_BYTES ? await store.readManifest(LOST_AND_FOUND, digest) : undefined;
    return { size, manifest: bytes && asManifest(bytes, digest) };
  }

  /** Adopts the manifests that belong to no repository, with their blobs. Other stray files are unfinished uploads, if Larder began the store. */
  async #adoptUnattributed(signal: AbortSignal, compact: boolean): Promise<void> {
    const { store, metadata } = this.#deps;
    const sizes = new Map<Digest, number>();
    const manifests: Digest[] = [];
    for (const digest of await this.#unattributed()) {
      signal.throwIfAborted();
      const { size, manifest } = await this.#identify(digest);
      if (manifest) await store.putManifest(LOST_AND_FOUND, manifest);
      if (manifest) manifests.push(digest);
      else sizes.set(digest, size);
    }
    if (sizes.size + manifests.length === 0) return;
    await this.#repair(LOST_AND_FOUND, { deep: false, compact });
    if (!manifests.every((digest) => metadata.accountsFor(digest)))
      throw new Error('the store does not list all that it holds');
    if (!(await store.readMarker())?.createdAt) return;
    const unfinished = [...sizes].filter(([digest]) => !metadata.accountsFor(digest));
    const edits = unfinished.map(([key, value]): Edit => ({ table: 'garbage', key, value }));
    metadata.change(LOST_AND_FOUND, edits, { storeSpecific: true });
  }
}

import { LRUCache } from 'lru-cache';
import type { Digest } from '../../lib/oci/digest.ts';
import { blobsOf, type Manifest } from '../../lib/oci/manifest.ts';
import { formatRepository, type RepositoryName } from '../../lib/oci/reference.ts';
import { hedge } from '../../lib/upstream/hedge.ts';
import type { Upstreams } from '../../lib/upstream/upstreams.ts';
import type { Authorization } from '../access/authorization.ts';
import type { MetadataIndex } from '../records/metadata-index.ts';
import type { StoreMonitor } from '../store/monitor.ts';
import type { StoredContent } from './stored.ts';

interface Dependencies {
  readonly metadata: MetadataIndex;
  readonly stored: StoredContent;
  readonly monitor: StoreMonitor;
  readonly upstreams: Upstreams;
}

/** Manifests by digest: from memory, else the store, else upstream. Memory is kept per repository, as access is. */
export class Manifests {
  readonly #deps: Dependencies;
  readonly #recent = new LRUCache<string, Manifest>({
    maxSize: 8 * 1024 * 1024,
    sizeCalculation: ({ size }) => size + 512,
  });
  readonly #fetching = new Map<string, Promise<Manifest>>();
  /** The digests that recently served manifests list, by repository. A blob's entry is its size. */
  readonly #named = new LRUCache<string, 'child' | number>({ max: 50_000 });

  constructor(deps: Dependencies) {
    this.#deps = deps;
  }

  async get(authorization: Authorization, digest: Digest): Promise<Manifest> {
    this.#deps.upstreams.assertAllowed(authorization.name, digest);
    const key = keyOf(authorization.name, digest);
    const known = this.#recent.get(key) ?? this.#fetching.get(key);
    if (known) return known;
    const fetching = this.#fetch(authorization, digest).finally(() => this.#fetching.delete(key));
    this.#fetching.set(key, fetching);
    return fetching;
  }

  /** Says whether a recently served manifest of this repository lists the digest as a child or as a blob. */
  roleOf(name: RepositoryName, digest: Digest): 'child' | 'blob' | undefined {
    const named = this.#named.get(keyOf(name, digest));
    return typeof named === 'number' ? 'blob' : named;
  }

  /** The size that a recently served manifest of this repository gives for a blob. */
  sizeOfBlob(name: RepositoryName, digest: Digest): number | undefined {
    const named = this.#named.get(keyOf(name, digest));
    return typeof named === 'number' ? named : undefined;
  }

  async #fetch(authorization: Authorization, digest: Digest): Promise<Manifest> {
    const { metadata, stored, monitor } = this.#deps;
    const { name } = authorization;
    const fromStore = {
      ...monitor.hedgeDelay,
      run: (signal: AbortSignal) => stored.manifest(name, digest, { signal }),
    };
    const fromUpstream = { run: (signal: AbortSignal) => authorization.upstream.manifest(digest, { signal }) };
    const attempts = metadata.of(name).manifests.has(digest) ? [fromStore, fromUpstream] : [fromUpstream];
    const manifest = await hedge(attempts, { choose: (errors) => errors.at(-1) });

    this.#recent.set(keyOf(name, digest), manifest);
    for (const child of manifest.children) this.#named.set(keyOf(name, child.digest), 'child');
    for (const blob of blobsOf(manifest)) this.#named.set(keyOf(name, blob.digest), blob.size);
    return manifest;
  }
}

function keyOf(name: RepositoryName, digest: Digest): string {
  return `${formatRepository(name)}@${digest}`;
}

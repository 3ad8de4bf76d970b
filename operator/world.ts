import type { CachedImageStore, RepositoryStore } from './cluster/catalog.ts';
import type { NodeStore } from './cluster/nodes.ts';
import type { Usage } from './cluster/usage.ts';
import type { Context } from './context.ts';
import type { Cache } from './store/cache.ts';

/** The views that the caching controllers share. Images in them are as `canonicalImage` writes them. */
export interface World extends Context {
  readonly usage: Usage;
  readonly nodes: NodeStore;
  readonly cachedImages: CachedImageStore;
  readonly repositories: RepositoryStore;
  readonly cache: Cache;
}

/** Whether an image must be in the store: it is in use, or retained. */
export function mustKeep({ usage, cachedImages }: World, image: string): boolean {
  return usage.isUsed(image) || cachedImages.by('image', image).some(({ spec }) => spec.retain);
}

/** The platforms to store, sorted. */
export function platformsOf({ nodes, config }: World): string[] {
  return [...new Set([...nodes.terms('platform'), ...config.current.cache.platforms])].sort();
}

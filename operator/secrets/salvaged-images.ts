import { type Fate, SALVAGED_ANNOTATION } from '../../lib/admission/salvaged.ts';
import { conditionOf } from '../../lib/kube/conditions.ts';
import { Indexer } from '../../lib/kube/indexer.ts';
import type { Secret } from '../../lib/kube/resources.ts';
import { type CachedImageStore, imageOf, repositoryOf } from '../cluster/custom-resources.ts';
import type { CachePoller } from '../store/poller.ts';

interface Dependencies {
  readonly cache: Pick<CachePoller, 'images' | 'health' | 'isUp'>;
  readonly cachedImages: CachedImageStore;
}

interface Opened {
  readonly names: readonly string[];
  readonly namespaces: readonly string[];
  readonly fate: Fate;
}

/** The stored images that are open to some namespaces only because those were running them. */
export class SalvagedImages {
  readonly #opened = new Indexer<Opened, 'namespace'>({ namespace: ({ namespaces }) => namespaces });
  readonly #cache: Dependencies['cache'];

  constructor({ cache, cachedImages }: Dependencies) {
    this.#cache = cache;
    const update = (image: string | undefined): void => {
      if (!image) return;
      const stored = cache.images.get(image);
      const isGone = cachedImages
        .by('image', image)
        .some(({ status }) => conditionOf(status?.conditions, 'UpstreamAvailable')?.reason === 'NotFound');
      const opened = stored?.private &&
        stored.salvaged && {
          names: [image, `${repositoryOf(image)}@${stored.digest}`],
          namespaces: stored.salvaged.namespaces,
          fate: isGone ? ('gone' as const) : ('unknown' as const),
        };
      this.#opened.set(image, opened || undefined);
    };
    cache.images.subscribe(update);
    cachedImages.subscribe((_name, now, before) => update(imageOf(now ?? before)));
  }

  /** Calls `listener` for each namespace whose images have changed. */
  onNamespace(listener: (namespace: string) => void): void {
    this.#opened.subscribe((_image, now, before) => {
      for (const namespace of new Set([now, before].flatMap((opened) => opened?.namespaces ?? []))) listener(namespace);
    });
  }

  /** Calls `listener` when the cache has come or gone. */
  onKnown(listener: () => void): void {
    this.#cache.health.onChange(listener);
  }

  /** Lists a namespace's images for the webhook, if it has any. While the cache is away, the list on `tokens` stands. */
  annotationFor(namespace: string, tokens: Secret | undefined): string | undefined {
    if (!this.#cache.isUp) return tokens?.metadata.annotations?.[SALVAGED_ANNOTATION];
    const all = this.#opened.by('namespace', namespace);
    const entries = all.flatMap(({ names, fate }) => names.map((name) => [name, fate] as const));
    entries.sort((a, b) => a.join().localeCompare(b.join()));
    return all.length > 0 ? JSON.stringify(Object.fromEntries(entries)) : undefined;
  }
}

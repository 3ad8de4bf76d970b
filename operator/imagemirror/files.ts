import type { CachedImage } from '../../crds/cachedimage.ts';
import type { ImageMirrorSpec } from '../../crds/imagemirror.ts';
import { cachePath } from '../../lib/oci/cache-name.ts';
import type { HostSettings } from '../../lib/oci/client.ts';
import { isAllowed } from '../../lib/oci/name-pattern.ts';
import { formatRepository, formatVersion, normalizeRegistry, parseReference } from '../../lib/oci/reference.ts';
import { checker } from '../../mirror/checking.ts';
import { parseRoot } from '../../mirror/location.ts';
import type { Locate, Step, SyncFile } from '../../mirror/model.ts';
import { imageOf } from '../cluster/custom-resources.ts';

/** How many images are copied at once. It is low, as the other controllers share the memory and the event loop. */
const DEFAULT_PARALLEL = 2;

function at(path: string): Locate {
  return (...keys) => path + keys.map((key) => (typeof key === 'number' ? `[${key}]` : `.${key}`)).join('');
}

function syncFile({ registries = [], parallel = DEFAULT_PARALLEL }: ImageMirrorSpec, sync: Step[]): SyncFile {
  const creds = registries.map((registry, index) => ({ ...registry, at: at(`spec.registries[${index}]`) }));
  return { creds, defaults: { parallel }, sync };
}

/** Takes the configuration's choice of TLS away from a registry for which the spec makes its own. */
export function unlessOverridden(
  { registries = [] }: ImageMirrorSpec,
  host: string,
  settings: HostSettings,
): HostSettings {
  const hasOwn = registries.some(({ registry, tls }) => tls && normalizeRegistry(registry) === host);
  return hasOwn ? { ...settings, plainHttp: undefined, insecure: undefined } : settings;
}

export function stepsFile(spec: ImageMirrorSpec): SyncFile {
  return syncFile(
    spec,
    (spec.steps ?? []).map((step, index) => ({ ...step, at: at(`spec.steps[${index}]`) })),
  );
}

/**
 * Builds a sync file with a step for each image that is used or retained, except those that already come from the
 * target.
 */
export function inUseFile(spec: ImageMirrorSpec, cached: readonly CachedImage[]): SyncFile {
  if (!spec.inUse) return syncFile(spec, []);
  const { target, allow = [], deny = [], ...copying } = spec.inUse;
  checker(at('spec.inUse'))(['target'], () => parseRoot(target));
  const root = `${target.replace(/\/+$/, '')}/`;
  const wanted = cached.filter(
    ({ spec, status }) => spec.retain || status?.usedBy?.count || status?.usedBy?.workloads?.length,
  );
  const steps = [...new Set(wanted.flatMap((object) => imageOf(object) ?? []))].sort().flatMap((source): Step[] => {
    const reference = parseReference(source);
    const destination = root + cachePath(reference) + formatVersion(reference);
    if (!isAllowed({ allow, deny }, reference) || formatRepository(reference).startsWith(root)) return [];
    return [{ ...copying, source, target: destination, type: 'image', at: at('spec.inUse') }];
  });
  return syncFile(spec, steps);
}

import { parseReference, tryParseReference } from '../../lib/oci/reference.ts';
import type { Host, Step, SyncFile } from '../model.ts';
import { checked, checkedTag } from './checked.ts';
import { Field, flag, isMapping, text } from './field.ts';
import type { Format, ReadOptions, SyncInput } from './format.ts';
import { isLoopbackRegistry } from './local-registry.ts';

export const KYMA_PREFIX = 'europe-docker.pkg.dev/kyma-project/prod/external/';

/** The file format of kyma's image-syncer. */
export const kyma: Format = {
  name: 'kyma-image-syncer',
  detect: ({ data: { value } }) =>
    isMapping(value) && (Array.isArray(value.images) || value.images === null || 'targetRepoPrefix' in value),
  read: (input, options) => readKyma(input, options),
};

/** Reads kyma's file. The target prefix is `prefix`, or else the file's own, or else kyma's default. */
export function readKyma({ data }: SyncInput, { warn }: ReadOptions, prefix?: string): SyncFile {
  const root = Field.root(data, warn);
  const { images = [], targetRepoPrefix } = root.record({ images: (field) => field.items(), targetRepoPrefix: text });
  const sync = images.map((image) => readImage(image, prefix ?? targetRepoPrefix ?? KYMA_PREFIX));
  return {
    creds: plainHosts(sync),
    defaults: { existing: 'fail', abortOnError: true, sourceCreds: { anonymous: true } },
    sync,
  };
}

function readImage(image: Field, prefix: string): Step {
  const { tag: renamed } = image.record({
    source: text,
    tag: (field) => (field.value === '' ? undefined : checkedTag(field)),
    amd64Only: flag,
    amd64only: flag,
  });
  const field = image.get('source');
  const written = field.text();
  const { tag, digest } = checked(field, () => parseReference(written));
  const targetTag =
    renamed ?? tag ?? (digest ? image.get('tag').fail('is required for a source with a digest') : 'latest');
  // The target keeps the name as written, including its host. A port's colon becomes `_`, as a path cannot contain one.
  const name = written.replace(/@.*/, '').replace(/:[^/]*$/, '');
  const target = `${prefix}${name.includes('/') ? name.replaceAll(':', '_') : `library/${name}`}:${targetTag}`;
  checked(image, () => parseReference(target));
  return { source: tag || digest ? written : `${written}:latest`, target, type: 'image', at: () => image.at() };
}

/** Returns settings that allow HTTP to loopback hosts, as kyma's registry library does. */
function plainHosts(steps: readonly Step[]): Host[] {
  const registries = steps
    .flatMap(({ source, target }) => [source, target])
    .map((name) => tryParseReference(name)?.registry ?? '');
  return [...new Set(registries)].filter(isLoopbackRegistry).map((registry) => ({ registry, tls: 'optional' }));
}

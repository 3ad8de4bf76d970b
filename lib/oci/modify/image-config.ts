import { readConfig } from '../copy/config.ts';
import { InvalidManifestError, type Manifest } from '../manifest.ts';
import type { Platform } from '../platform.ts';
import type { ImageSource } from '../repository.ts';
import { validator } from '../validator.ts';

export interface HistoryEntry {
  created?: string | null;
  created_by?: string;
  author?: string;
  comment?: string;
  empty_layer?: boolean;
}

/** The fields of an image's configuration that Larder reads or changes. Other fields are preserved. */
export interface ImageConfig extends Platform {
  created?: string | null;
  config?: { Labels?: Record<string, string> | null } | null;
  history?: HistoryEntry[] | null;
  rootfs?: { diff_ids?: string[] | null };
}

const Time = { type: 'string', nullable: true };
const isImageConfig = validator<ImageConfig>({
  type: 'object',
  required: ['os', 'architecture'],
  properties: {
    os: { type: 'string' },
    architecture: { type: 'string' },
    created: Time,
    config: {
      type: 'object',
      nullable: true,
      properties: { Labels: { type: 'object', nullable: true, additionalProperties: { type: 'string' } } },
    },
    history: { type: 'array', nullable: true, items: { type: 'object', properties: { created: Time } } },
    rootfs: { type: 'object', properties: { diff_ids: { type: 'array', nullable: true, items: { type: 'string' } } } },
  },
});

/** Reads an image's configuration. It returns undefined for an index or for an artifact that has none. */
export async function readImageConfig(
  images: ImageSource,
  manifest: Manifest,
  signal: AbortSignal,
): Promise<ImageConfig | undefined> {
  const config = await readConfig(images, manifest, signal);
  if (config === undefined || isImageConfig(config)) return config;
  throw new InvalidManifestError(`${manifest.config?.digest} is not a valid image configuration`);
}

/** Counts the history entries that an image has in common with its base image, from the first on. */
export function sharedHistoryLength(image: ImageConfig | undefined, base: ImageConfig | undefined): number {
  const key = ({ created, created_by = '', author = '', comment = '', empty_layer = false }: HistoryEntry): string =>
    JSON.stringify([Date.parse(created ?? ''), created_by, author, comment, empty_layer]);
  const [own, inherited] = [(image?.history ?? []).map(key), (base?.history ?? []).map(key)];
  const different = inherited.findIndex((entry, at) => entry !== own[at]);
  return different < 0 ? inherited.length : different;
}

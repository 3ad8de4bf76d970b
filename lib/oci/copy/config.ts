import { verified } from '../digest.ts';
import { type Descriptor, InvalidManifestError, type Manifest } from '../manifest.ts';
import type { ImageSource } from '../repository.ts';

const MAX_CONFIG_BYTES = 16 * 1024 * 1024;

export function isImageConfig({ mediaType }: Descriptor): boolean {
  return /\.(?:image\.config|container\.image)\.v1\+json$/.test(mediaType);
}

/** The parsed configuration of an image. Undefined for an index, or an artifact of another kind. */
export async function readConfig(images: ImageSource, { config }: Manifest, signal?: AbortSignal): Promise<unknown> {
  if (!config || !isImageConfig(config)) return undefined;
  const { chunks } = await images.blob(config.digest, { signal });
  const parts: Uint8Array[] = [];
  for await (const chunk of verified(chunks, config.digest, Math.min(config.size, MAX_CONFIG_BYTES))) parts.push(chunk);
  try {
    return JSON.parse(Buffer.concat(parts).toString());
  } catch (cause) {
    throw new InvalidManifestError(`the configuration ${config.digest} is not JSON`, { cause });
  }
}

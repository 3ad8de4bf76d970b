/** Reads a tar of what skopeo writes to `dir:`, which `skopeo sync` does for each image. */
import { mapBounded } from '../../base/concurrency.ts';
import { type Files, readSmall } from '../layout/reader.ts';
import { isRegistry } from '../reference.ts';
import { asLayout } from './as-layout.ts';
import type { TarFiles } from './tar.ts';

/** Shows the archive as an OCI layout, if it holds such directories. */
export async function skopeoLayout(files: TarFiles): Promise<Files | undefined> {
  const paths = new Set(files.paths);
  const directories = files.paths
    .flatMap((path) => /^(.*\/|)version$/.exec(path)?.[1] ?? [])
    .filter((directory) => paths.has(`${directory}manifest.json`));
  if (directories.length === 0) return undefined;
  const signature = files.paths.find((path) => /(?:^|[/.])signature-\d+$/.test(path));
  if (signature) throw new Error(`${files.label} has a signature that only skopeo can push: ${signature}`);
  const byHex = new Map(files.paths.map((path) => [/([0-9a-f]{64,})(?:\.manifest\.json)?$/.exec(path)?.[1], path]));
  const images = await mapBounded(directories, 8, async (directory) => ({
    bytes: await readSmall(files, `${directory}manifest.json`),
    name: nameOf(directory),
  }));
  return asLayout(files, { images, fileOf: (_, hex) => byHex.get(hex) ?? hex });
}

/** `skopeo sync` names a directory `app:1`, or with `--scoped` after the image's full name. `skopeo copy` keeps none. */
function nameOf(directory: string): string | undefined {
  const steps = directory.split('/').slice(0, -1);
  const last = steps.at(-1);
  if (!last?.includes(':')) return undefined;
  const host = steps.slice(0, -1).findIndex((step) => /[.:]|^localhost$/.test(step) && isRegistry(step));
  return host < 0 ? `localhost/${last}` : steps.slice(host).join('/');
}

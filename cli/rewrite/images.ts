import { buffer } from 'node:stream/consumers';
import { stringify } from 'yaml';
import { CachedImages } from '../../crds/cachedimage.ts';
import { objectName } from '../../crds/names.ts';
import { canonicalImage, parseReference, tryParseReference } from '../../lib/oci/reference.ts';
import { ImageFinder } from '../../lib/rewrite/finder.ts';
import { describeFault, readBytes } from '../../lib/service/input.ts';
import type { Context } from '../context.ts';
import { ManifestFile } from './manifest-file.ts';
import { readFinderRules } from './rule-files.ts';

export interface ImagesOptions {
  readonly output: 'text' | 'json' | 'cachedimages';
  readonly rules?: string;
  readonly retain?: boolean;
}

/** Lists each image once, sorted, as it is written. */
export async function listImages(names: readonly string[], options: ImagesOptions, context: Context): Promise<void> {
  const finder = new ImageFinder(await readFinderRules(options.rules));
  const found = new Set<string>();
  for (const name of names.length > 0 ? names : ['-']) {
    const bytes = name === '-' ? await buffer(context.stdin) : await readBytes(name);
    const file = new ManifestFile(bytes, name === '-' ? 'stdin' : name, finder);
    for (const warning of file.warnings) context.stderr.write(`larder: ${warning}\n`);
    for (const image of file.images) {
      const warning = `${JSON.stringify(image)} is not an image reference, and is left out`;
      if (tryParseReference(image)) found.add(image);
      else context.stderr.write(`larder: ${describeFault(file.placeOf(image), warning)}\n`);
    }
  }
  context.stdout.write(format([...found].sort(), options));
}

function format(images: readonly string[], { output, retain }: ImagesOptions): string {
  if (output === 'json') return `${JSON.stringify(images, null, 2)}\n`;
  if (output === 'text') return images.map((image) => `${image}\n`).join('');
  const { apiVersion, kind } = CachedImages;
  // The operator's own names, so that applying these makes no twin of an object that it has.
  return [...new Set(images.map((image) => canonicalImage(parseReference(image))))]
    .map((sourceImage) => ({ metadata: { name: objectName(sourceImage) }, spec: { sourceImage, retain } }))
    .map((object) => `---\n${stringify({ apiVersion, kind, ...object }, { lineWidth: 0 })}`)
    .join('');
}

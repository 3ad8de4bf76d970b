import { setFlagsFromString } from 'node:v8';
import { compileRegexp } from '../../lib/go/regexp.ts';
import { canonicalImage, tryParseReference } from '../../lib/oci/reference.ts';
import type { ImageFinder } from '../../lib/rewrite/finder.ts';
import { argument } from '../checked-option.ts';
import type { Context } from '../context.ts';
import { ManifestFile, type ManifestOptions } from './manifest-file.ts';
import { readManifests } from './manifest-input.ts';

const LARGE_INPUT_BYTES = 2 ** 20;

/** The flags that `larder rewrite` and `larder images` share. */
export interface SearchFlags {
  readonly rules?: string;
  readonly embedded?: boolean;
  readonly ignore?: readonly string[];
}

/** Turns the flags into search options. An `--ignore` pattern is tried on the image as written and on its full name. */
export function manifestOptions({ embedded, ignore = [] }: SearchFlags): ManifestOptions {
  const patterns = argument(() => ignore.map(compileRegexp), '--ignore');
  const isIgnored = (image: string): boolean => {
    const reference = tryParseReference(image);
    return patterns.some((pattern) => pattern.test(image) || (reference && pattern.test(canonicalImage(reference))));
  };
  return { embedded, isIgnored: patterns.length > 0 ? isIgnored : undefined };
}

/** Reads and searches a file, or stdin for `-`, and prints its warnings. */
export async function openManifests(
  name: string,
  finder: ImageFinder,
  options: ManifestOptions,
  { stdin, stderr }: Pick<Context, 'stdin' | 'stderr'>,
): Promise<ManifestFile> {
  const bytes = await readManifests(name, stdin);
  if (bytes.length > LARGE_INPUT_BYTES) limitHeapGrowth();
  const file = new ManifestFile(bytes, name === '-' ? 'stdin' : name, finder, options);
  for (const warning of file.warnings) stderr.write(`larder: ${warning}\n`);
  return file;
}

/**
 * Limits the heap's growth. By default V8 lets the young generation grow past 100 MB, and the old one to four times the
 * live data.
 */
function limitHeapGrowth(): void {
  setFlagsFromString('--semi-space-growth-factor=1');
  setFlagsFromString('--heap-growing-percent=30');
}

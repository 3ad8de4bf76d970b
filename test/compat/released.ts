import { readFileSync } from 'node:fs';
import { join } from 'node:path';

/** The public names of the last release, as `public-names.ts` recorded them. Never remove a line from that file. */
export const RELEASED = readFileSync(join(import.meta.dirname, 'released.txt'), 'utf8')
  .trimEnd()
  .split('\n');

/** Gives the released names of one kind, such as `metric`. */
export function released(kind: string): string[] {
  return RELEASED.filter((line) => line.startsWith(`${kind} `)).map((line) => line.slice(kind.length + 1));
}

import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { stringify } from 'yaml';
import { scratchDirectory } from '../../support/directory.ts';

/** Writes a text, or data as YAML, to a file that goes with the test. */
export function scratchFile(content: string | object, name = 'file.yaml', directory = scratchDirectory()): string {
  const path = join(directory, name);
  writeFileSync(path, typeof content === 'string' ? content : stringify(content));
  return path;
}

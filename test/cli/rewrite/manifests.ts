import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { scratchDirectory } from '../../support/directory.ts';

/** A pod in YAML, with a container for each image. The first image is on line 6. */
export function podText(...images: string[]): string {
  const containers = images.map((image, index) => `    - name: c${index}\n      image: ${image}\n`);
  return `apiVersion: v1\nkind: Pod\nspec:\n  containers:\n${containers.join('')}`;
}

/** A file that goes with the test. Anything but text is written as JSON. */
export function fileWith(content, name = 'file.yaml'): string {
  const file = join(scratchDirectory(), name);
  writeFileSync(file, typeof content === 'string' || Buffer.isBuffer(content) ? content : JSON.stringify(content));
  return file;
}

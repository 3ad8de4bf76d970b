/** Writes the files that are generated from schemas. With --check, fails when one is stale instead. */
import { mkdir, readFile, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { crdFiles } from '../crds/kinds.ts';
import { chartFiles } from './chart-schema.ts';
import { commandsReference } from './reference/commands.ts';
import { metricsReference } from './reference/metrics.ts';
import { settingsReference } from './reference/settings.ts';
import { valuesReference } from './reference/values.ts';

/** Each generator returns the contents of its files, keyed by their paths from the top of the repository. */
const GENERATORS: (() => Record<string, string>)[] = [
  crdFiles,
  chartFiles,
  settingsReference,
  valuesReference,
  commandsReference,
  metricsReference,
];

const check = process.argv.includes('--check');
for (const [path, content] of GENERATORS.flatMap((generate) => Object.entries(generate()))) {
  const file = join(import.meta.dirname, '..', path);
  if ((await readFile(file, 'utf8').catch(() => undefined)) === content) continue;
  if (check) {
    process.stderr.write(`${path} is stale: run make generate\n`);
    process.exitCode = 1;
  } else {
    await mkdir(dirname(file), { recursive: true });
    await writeFile(file, content);
  }
}

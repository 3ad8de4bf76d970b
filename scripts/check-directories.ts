/**
 * Fails when directories import each other, directly or through others. oxlint finds such cycles only between files.
 * Directories with the same parent are compared, each with all that lies below it. The parent's own files are not
 * compared, since they hold both the code that its directories share and the code that assembles them.
 */
import { execFileSync } from 'node:child_process';
import { existsSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path/posix';
import { checkout } from './paths.ts';

/** For each directory, the sibling directories that it imports, with one such import as an example. */
type ImportGraph = Map<string, Map<string, string>>;

const RELATIVE_IMPORT = /(?:\bfrom|\bimport\(?)\s*'(\.\.?\/[^']+)'/g;

/** Returns the sibling directories at which the paths of two files diverge, unless one file lies in the common parent. */
function siblingsOf(importer: string, imported: string): [string, string] | undefined {
  const from = importer.split('/').slice(0, -1);
  const to = imported.split('/').slice(0, -1);
  const depth = from.findIndex((name, index) => name !== to[index]);
  if (depth < 0 || depth >= to.length) return undefined;
  return [from.slice(0, depth + 1).join('/'), to.slice(0, depth + 1).join('/')];
}

function buildGraph(sources: ReadonlyMap<string, string>): ImportGraph {
  const graph: ImportGraph = new Map();
  for (const [file, source] of sources) {
    for (const [, path = ''] of source.matchAll(RELATIVE_IMPORT)) {
      const imported = join(dirname(file), path);
      const [from, to] = siblingsOf(file, imported) ?? [];
      if (!from || !to) continue;
      graph.set(from, (graph.get(from) ?? new Map<string, string>()).set(to, `${file} imports ${imported}`));
    }
  }
  return graph;
}

/** Takes the source of each file by its path, and returns the imports that form each cycle of directories. */
export function findDirectoryCycles(sources: ReadonlyMap<string, string>): string[][] {
  const graph = buildGraph(sources);
  const cycles: string[][] = [];
  const visited = new Set<string>();
  function visit(directory: string, ancestors: readonly string[], imports: readonly string[]): void {
    if (ancestors.includes(directory)) cycles.push(imports.slice(ancestors.indexOf(directory)));
    if (visited.has(directory)) return;
    visited.add(directory);
    for (const [next, example] of graph.get(directory) ?? [])
      visit(next, [...ancestors, directory], [...imports, example]);
  }
  for (const directory of graph.keys()) visit(directory, [], []);
  return cycles;
}

if (import.meta.main) {
  const listing = ['ls-files', '-z', '--cached', '--others', '--exclude-standard', '*.ts'];
  const files = execFileSync('git', listing, { cwd: checkout, encoding: 'utf8' })
    .split('\0')
    .filter((file) => file && existsSync(join(checkout, file)));
  const sources = new Map(files.map((file) => [file, readFileSync(join(checkout, file), 'utf8')]));
  for (const cycle of findDirectoryCycles(sources)) {
    process.stderr.write(`These directories import each other:\n${cycle.map((line) => `  ${line}\n`).join('')}`);
    process.exitCode = 1;
  }
}

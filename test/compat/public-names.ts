/**
 * Lists the names in a checkout that users depend on, one on each line. To record those of a release:
 *
 *   node test/compat/public-names.ts CHECKOUT > test/compat/released.txt
 */
import { globSync, readFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { PassThrough, Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { transformSync } from 'esbuild';
import { parse } from 'yaml';

const SOURCES = '{cache,cli,crds,lib,mirror,operator,proxy,webhook}/**/*.ts';
const CHART = 'charts/larder';

const matches = (source: string, pattern: RegExp) => [...source.matchAll(pattern)].map((match) => match[1] ?? match[0]);

function readAll(checkout: string, pattern: string): string[] {
  return globSync(pattern, { cwd: checkout }).map((file) => readFileSync(join(checkout, file), 'utf8'));
}

/** Reads the product's source without its comments, so that a name which is only mentioned does not count. */
function readCode(checkout: string): string[] {
  return readAll(checkout, SOURCES).map((source) => source.replaceAll(/^\s*(\/\/|\/\*|\*).*$/gm, ''));
}

/** Walks the help pages, including those of the tools that `larder as` replaces. */
async function commandsAndFlags(checkout: string): Promise<string[]> {
  const { run } = await import(join(checkout, 'cli/program.ts'));
  async function helpPage(words: string[]): Promise<string> {
    const output = new PassThrough();
    const streams = { stdin: Readable.from([]), stdout: output, stderr: output };
    const page = text(output);
    await run('larder', [...words, '--help'], { ...streams, env: {}, signal: new AbortController().signal });
    output.end();
    return page;
  }
  async function walk(words: string[]): Promise<string[]> {
    const page = await helpPage(words);
    const command = ['larder', ...words].join(' ');
    const section = (title: string) => new RegExp(`^${title}:\n((?: .*\n)*)`, 'm').exec(page)?.[1] ?? '';
    const flags = matches(page, /^ {2}(-[\w-]+(?:, -[\w-]+)*)/gm).flatMap((spellings) => spellings.split(', '));
    const subcommands =
      command === 'larder as'
        ? matches(/tool +(.*)arguments/s.exec(section('Arguments'))![1]!, /[\w-]+/g)
        : matches(section('Commands'), /^ {2}([\w|-]+)/gm).flatMap((aliases) => aliases.split('|'));
    const below = subcommands.filter((name) => name !== 'help').map((name) => walk([...words, name]));
    return [
      `command ${command}`,
      ...flags.map((flag) => `flag ${command} ${flag}`),
      ...(await Promise.all(below)).flat(),
    ];
  }
  return walk([]);
}

/** Gives the path of every field of a JSON schema, and `path=value` for each value of an enumeration. */
function fieldPaths(schema: any, path = ''): string[] {
  return [
    ...(schema.enum ?? []).map((value: string) => `${path}=${value}`),
    ...Object.entries(schema.properties ?? {}).flatMap(([key, field]) => {
      const inner = path ? `${path}.${key}` : key;
      return [inner, ...fieldPaths(field, inner)];
    }),
    ...(schema.items ? fieldPaths(schema.items, `${path}[]`) : []),
    ...(schema.additionalProperties ? fieldPaths(schema.additionalProperties, `${path}.*`) : []),
  ];
}

function resourceFields(checkout: string): string[] {
  return readAll(checkout, `${CHART}/files/crds/*.yaml`).flatMap((file) => {
    const { group, names, versions } = parse(file).spec;
    return versions.flatMap(({ name, schema, additionalPrinterColumns }) => {
      const kind = `${group}/${name} ${names.kind}`;
      return [
        ...[names.plural, ...names.shortNames].map((alias) => `resource ${kind} ${alias}`),
        ...additionalPrinterColumns.map((column) => `column ${kind} ${column.name}`),
        ...fieldPaths(schema.openAPIV3Schema).map((path) => `field ${kind} ${path}`),
      ];
    });
  });
}

/** The places where code only looks at a reason that other code gives. */
const USES = /[=!]== "\w+"|case "\w+":|\.(?:has|includes|startsWith)\(["`]\w+|new Set\(\[[^\]]*\]\)/g;

/**
 * Gives the strings spelled like `RateLimited` that a module produces. Types and comparisons produce none, but a parser
 * knows its keywords by comparing.
 */
export function reasonsIn(source: string, isParser = false): string[] {
  const { code } = transformSync(source, { loader: 'ts', legalComments: 'none' });
  return matches(isParser ? code : code.replaceAll(USES, ''), /["`]([A-Z]+[a-z]+[A-Za-z]*)(?:["`]|: )/g);
}

/** Gives the reasons, condition types and keys of files. The commands that explain a cluster only repeat them. */
function reasons(checkout: string): string[] {
  const files = globSync(SOURCES, { cwd: checkout, exclude: ['cli/diagnose/**'] });
  return files.flatMap((file) => reasonsIn(readFileSync(join(checkout, file), 'utf8'), file.startsWith('lib/go/')));
}

export async function publicNames(checkout: string): Promise<string[]> {
  const { ConfigSchema } = await import(join(checkout, 'lib/config/schema.ts'));
  const { METRICS } = await import(join(checkout, 'lib/process/metrics.ts'));
  const [values] = readAll(checkout, `${CHART}/values.schema.json`);
  const [alerts] = readAll(checkout, `${CHART}/files/alerts.yaml`);
  const codeAndChart = [...readCode(checkout), ...readAll(checkout, `${CHART}/templates/**/*.*`)].join('\n');
  const names = [
    ...(await commandsAndFlags(checkout)),
    ...fieldPaths(JSON.parse(values!)).map((path) => `value ${path}`),
    ...fieldPaths(JSON.parse(JSON.stringify(ConfigSchema))).map((path) => `setting ${path}`),
    ...resourceFields(checkout),
    ...Object.keys(METRICS).map((name) => `metric ${name}`),
    ...matches(alerts!, /alert: (\w+)/g).map((name) => `alert ${name}`),
    ...matches(codeAndChart, /[\w.-]*(?:larder\.dev|enix\.io)\/(?!v\d)[\w-]+/g).map(
      (key) => `label-or-annotation ${key}`,
    ),
    ...reasons(checkout).map((reason) => `reason-or-keyword ${reason}`),
  ];
  return [...new Set(names)].sort();
}

if (import.meta.main) {
  const checkout = resolve(process.argv[2] ?? '.');
  // Other strings are spelled like reasons too, so a release records those that its manual names as code.
  const documented = new Set(matches(readAll(checkout, 'docs/**/*.md').join('\n'), /`(\w+)`/g));
  for (const name of await publicNames(checkout)) {
    const [kind, word] = name.split(' ');
    if (kind !== 'reason-or-keyword' || documented.has(word)) console.log(name);
  }
}

/** Generates the reference page of the configuration file from its schema. */
import type { Syntax } from '../../lib/config/fields.ts';
import { ConfigSchema } from '../../lib/config/schema.ts';
import { code, page, table } from './markdown.ts';

interface Setting {
  readonly type: 'object' | 'array' | 'string' | 'boolean' | 'integer' | 'number';
  readonly description?: string;
  readonly default?: unknown;
  readonly syntax?: Syntax;
  readonly enum?: readonly string[];
  readonly minimum?: number;
  readonly exclusiveMinimum?: number;
  readonly maximum?: number;
  readonly items?: Setting;
  readonly properties?: Readonly<Record<string, Setting>>;
  readonly required?: readonly string[];
}

const INTRODUCTION = `# Settings

Every component of Larder reads the same YAML or JSON file, in which each section is optional. \`larder serve\` and
\`larder rewrite\` take it with \`--config\`. The chart makes it from [its values](values.md), with the value
\`config\` merged over them. There it refuses the few settings that also decide what is installed, such as \`proxy.mode\`,
and names the value to set instead.

\`\`\`yaml
cache:
  maxSize: 50Gi
upstreams:
  allow: [docker.io, ghcr.io/team, '*.example.com']
  registries:
    - host: docker.io
      mirrors: [{host: harbor.example.com, pathPrefix: hub}]
\`\`\`

The file is read again every second. A wrong value or an unknown key is reported with its line. At start-up, that error
stops the process. Later, the last good version stays in use. A key with nothing after it has its default,
which is empty where none is shown.

Where a setting names registries or repositories, write a host, with or without a path. \`*\` matches any characters, a path
covers all that lies below it, and Docker Hub's names are written in full: \`docker.io/library/nginx\`.`;

const SYNTAXES: Record<Syntax, string> = {
  duration: 'As in Go: `500ms`, `90s`, `1h30m`. There is no `d`.',
  size: 'As in Kubernetes: `500M`, `20Gi`',
  share: 'A size, or a percentage such as `80%`',
  regexp: 'RE2, as in Go',
  cron: 'Five fields, `@daily` or `@every 90m`. Times are local, unless `CRON_TZ=Europe/Paris` or the like comes first.',
  cidr: '`10.0.0.0/8`, or one address',
  platform: '`linux/amd64`, `linux/arm/v7`',
};

const TYPES = {
  object: 'map',
  array: 'list',
  string: 'string',
  boolean: 'boolean',
  integer: 'integer',
  number: 'number',
};

function typeOf({ type, syntax, enum: values, items, minimum, exclusiveMinimum, maximum }: Setting): string {
  if (values) return values.map(code).join(', ');
  if (items && !items.properties) return items.enum ? `list of ${typeOf(items)}` : `${typeOf(items)}[]`;
  const bounds = Object.entries({ from: minimum, above: exclusiveMinimum, to: maximum });
  return [syntax ?? TYPES[type], ...bounds.filter(([, bound]) => bound !== undefined).flat()].join(' ');
}

function defaultOf({ default: value }: Setting, required = false): string {
  if (value === undefined) return required ? 'required' : '';
  if (value === '' || (Array.isArray(value) && value.length === 0)) return '';
  return code(typeof value === 'string' ? value : JSON.stringify(value));
}

/** Returns a table row for each setting, followed by the rows of its nested keys. */
function rowsOf({ properties = {}, required }: Setting, prefix = ''): string[][] {
  return Object.entries(properties).flatMap(([name, setting]) => {
    const key = prefix + name;
    const { description, items } = setting;
    if (!description) throw new Error(`the setting ${key} has no description`);
    if (setting.properties) return [[code(key), 'section', '', description], ...rowsOf(setting, `${key}.`)];
    const own = [code(key), typeOf(setting), defaultOf(setting, required?.includes(name)), description];
    return [own, ...(items ? rowsOf(items, `${key}[].`) : [])];
  });
}

export function settingsReference(): Record<string, string> {
  const { properties = {} } = JSON.parse(JSON.stringify(ConfigSchema)) as Setting;
  const sections = Object.entries(properties).flatMap(([name, section]) => [
    `## ${code(name)}`,
    section.description,
    table(['Key', 'Type', 'Default', 'Meaning'], rowsOf(section)),
  ]);
  const syntaxes = table(['Type', 'Written'], Object.entries(SYNTAXES));
  return { 'docs/configuration.md': page('lib/config', INTRODUCTION, syntaxes, ...sections) };
}

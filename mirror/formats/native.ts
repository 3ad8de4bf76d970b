import { stringify } from 'yaml';
import type {
  Defaults,
  Host,
  HostSettings,
  Keep,
  Lister,
  NameFilter,
  ReferrerFilter,
  Step,
  StepSettings,
  SyncFile,
  TagSet,
} from '../model.ts';
import { Field, flag, integer, isMapping, type Reader, type Readers, strings, text, visibleText } from './field.ts';
import type { Format } from './format.ts';

const textMap: Reader<Record<string, string>> = (field) =>
  Object.fromEntries(field.entries().map(([key, value]) => [key, value.absent ? '' : value.text()]));

function record<T>(readers: Readers<T>): Reader<Partial<T>> {
  return (field) => field.record(readers);
}

function listOf<T>(item: Reader<T>): Reader<T[]> {
  return (field) => field.items().map(item);
}

/** Accepts a key of regsync's that has no effect in Larder, with a warning where users may expect one. */
function ignored(warning?: string): Reader<undefined> {
  return (field) => {
    if (warning) field.warn(warning);
  };
}

const HOST: Readers<HostSettings & { scheme: undefined; api: undefined }> = {
  hostname: text,
  user: visibleText,
  pass: visibleText,
  token: visibleText,
  credHelper: text,
  credExpire: text,
  credHost: text,
  tls: (field) => (field.value === '' ? undefined : field.oneOf('enabled', 'insecure', 'disabled', 'optional')),
  regcert: text,
  clientCert: text,
  clientKey: text,
  mirrors: strings,
  priority: integer,
  pathPrefix: text,
  blobChunk: integer,
  blobMax: integer,
  reqPerSec: (field) => field.number(),
  reqConcurrent: integer,
  repoAuth: flag,
  apiOpts: textMap,
  bearerToken: text,
  anonymous: flag,
  certDir: text,
  cloud: (field) => field.oneOf('aws', 'google', 'azure'),
  cloudKey: text,
  createRepositories: flag,
  scheme: ignored('is not read; for HTTP, write "tls: disabled"'),
  api: ignored(),
};

const SETTINGS: Readers<StepSettings & { hooks: undefined; referrerSlow: undefined }> = {
  backup: text,
  interval: text,
  schedule: text,
  ratelimit: record({ min: integer, retry: text }),
  digestTags: flag,
  referrers: flag,
  referrerFilters: listOf(record<ReferrerFilter>({ artifactType: text, annotations: textMap })),
  referrerSource: text,
  referrerTarget: text,
  fastCheck: flag,
  forceRecursive: flag,
  includeExternal: flag,
  mediaTypes: strings,
  existing: (field) => field.oneOf('overwrite', 'leave', 'fail'),
  platformFilter: record({ os: strings, arch: strings }),
  platformTags: flag,
  sourceCreds: record(HOST),
  targetCreds: record(HOST),
  hooks: ignored('hooks are not run; regsync does not run them either'),
  referrerSlow: ignored(),
};

const DEFAULTS: Readers<Omit<Defaults, 'at'> & Record<'blobLimit' | 'cacheCount' | 'cacheTime', undefined>> = {
  ...SETTINGS,
  parallel: integer,
  skipDockerConfig: flag,
  userAgent: text,
  abortOnError: flag,
  retries: integer,
  onStart: (field) => field.oneOf('missing', 'all'),
  blobLimit: ignored(),
  cacheCount: ignored(),
  cacheTime: ignored(),
};

const NAMES: Readers<NameFilter> = { allow: strings, deny: strings };
const tagSet = record<TagSet>({
  ...NAMES,
  semverRange: strings,
  semverGrammar: (field) => field.oneOf('regclient', 'blang', 'masterminds'),
});

const STEP: Readers<Omit<Step, 'at'>> = {
  source: text,
  target: text,
  type: (field) => field.oneOf('image', 'repository', 'registry'),
  ...SETTINGS,
  name: text,
  tags: tagSet,
  tagSets: listOf(tagSet),
  tagList: strings,
  keep: record<Keep>({ all: strings, none: strings, latest: integer }),
  targetTags: strings,
  repos: record(NAMES),
  rename(field) {
    const { replacement = '' } = field.record({ pattern: text, replacement: text });
    return { pattern: field.get('pattern').text(), replacement };
  },
  lister: record<Lister>({
    type: (field) => field.oneOf('catalog', 'dockerhub', 'index'),
    search: text,
    maxItems: integer,
    cacheDuration: text,
  }),
  platform: text,
  platforms: strings,
};

function readStep(field: Field): Step {
  const { source, target, type, ...rest } = field.record(STEP);
  return {
    source: source ?? field.get('source').fail('is required'),
    target: target ?? field.get('target').fail('is required'),
    type: type ?? field.get('type').fail('is required: image, repository or registry'),
    ...rest,
    at: field.at,
  };
}

export const readHostSettings: Reader<HostSettings> = record(HOST);

function readHost(field: Field): Host[] {
  const { registry, ...settings } = field.record<Omit<Host, 'at'>>({ registry: text, ...HOST });
  if (!registry) field.warn('has no registry, and is left out');
  return registry ? [{ registry, ...settings, at: field.at }] : [];
}

const FILE: Readers<{ version: undefined } & SyncFile> = {
  version: (field) => (field.integer() > 1 ? field.fail('only version 1 is known') : undefined),
  creds: (field) => field.items().flatMap(readHost),
  defaults: (field) => ({ ...field.record(DEFAULTS), at: field.at }),
  sync: listOf(readStep),
};

/** Larder's own file format, which is regsync's with a few more keys. */
export const native: Format = {
  name: 'regsync',
  detect: ({ data: { value } }) =>
    value === undefined || (isMapping(value) && Object.keys(FILE).some((key) => Object.hasOwn(value, key))),
  read: ({ data }, { warn }) => ({ sync: [], ...Field.root(data, warn).record(FILE) }),
};

export function writeNative({ creds, defaults, sync }: SyncFile): string {
  // Going through JSON drops what is undefined, and the `at` functions.
  const plain: unknown = JSON.parse(
    JSON.stringify({ version: 1, creds: creds?.length ? creds : undefined, defaults, sync }),
  );
  return stringify(plain, { compat: 'yaml-1.1', lineWidth: 0, aliasDuplicateObjects: false });
}

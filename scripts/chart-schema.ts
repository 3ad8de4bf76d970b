/**
 * Generates the JSON schema of the chart's values, and the tree of known keys that NOTES.txt uses to warn of others.
 */
import { stringify } from 'yaml';
import { ConfigSchema } from '../lib/config/schema.ts';

interface Schema {
  readonly type?: string | readonly string[];
  readonly properties?: Readonly<Record<string, Schema>>;
  readonly items?: Schema;
  readonly required?: readonly string[];
  readonly default?: unknown;
  readonly additionalProperties?: boolean | Schema;
  readonly [keyword: string]: unknown;
}

// YAML reads a key with nothing after it as null, and real files have many.
const text: Schema = { type: ['string', 'null'] };
const flag: Schema = { type: ['boolean', 'null'] };
const map: Schema = { type: ['object', 'null'] };
const amount: Schema = { type: ['integer', 'string', 'null'] };
const port: Schema = { type: 'integer', minimum: 1, maximum: 65535 };
const count = (minimum: number): Schema => ({ type: 'integer', minimum });
const list = (items: Schema = { type: 'object' }): Schema => ({ type: ['array', 'null'], items });
const texts = list({ type: 'string' });
const matching = (pattern: string, type: Schema['type'] = 'string'): Schema => ({ type, pattern });

/**
 * Builds the schema of a group of values, which allows unknown keys. Helm drops a key that is set to null, so the
 * schema can refuse null only by requiring the key. A newly added value must therefore allow null, because `helm
 * upgrade --reuse-values` leaves it out.
 */
function section(properties: Record<string, Schema>): Schema {
  const required = Object.keys(properties).filter((key) => ![properties[key]?.type].flat().includes('null'));
  return { type: 'object', properties, required };
}

const optional = (schema: Schema): Schema => ({ ...schema, type: ['object', 'null'], required: [] });

/** Converts a schema of Larder's configuration file. A setting that has a default may be left out. */
function settings({ properties, items, required, default: _default, syntax: _syntax, ...rest }: Schema): Schema {
  const inner =
    properties && Object.entries(properties).map(([key, value]): [string, Schema] => [key, settings(value)]);
  return {
    ...rest,
    ...(items && { items: settings(items) }),
    ...(inner && { properties: Object.fromEntries(inner) }),
    ...(required && { required: required.filter((key) => properties?.[key]?.default === undefined) }),
  };
}

/** Adapts the schema of a configuration item, so that it names a Secret in place of a file. */
function withSecret(item: Schema | undefined, fileKey: string): Schema {
  const kept = Object.entries(item?.properties ?? {}).filter(([key]) => key !== fileKey);
  return { ...item, properties: { ...Object.fromEntries(kept), secretName: { type: 'string' } } };
}

const config = settings(JSON.parse(JSON.stringify(ConfigSchema)) as Schema);
const upstreams = config.properties?.upstreams?.properties;

const SIZE = '[0-9]+(\\.[0-9]+)?(k|Ki|[MGTP]i?)?';
const ACCESS_MODE = '^ReadWrite(Once|OncePod|Many)$';
const pullPolicy: Schema = { type: 'string', enum: ['Always', 'IfNotPresent', 'Never'] };
const image = { repository: { type: 'string' }, tag: { type: ['string', 'number', 'null'] }, digest: text, pullPolicy };
const env = list({ type: 'object', required: ['name'] });
const account = section({ create: { type: 'boolean' }, name: text, annotations: map, extraLabels: map });
const pdb = section({ create: flag, minAvailable: amount, maxUnavailable: amount });
const monitor = section({
  create: flag,
  scrapeInterval: { type: 'string' },
  scrapeTimeout: { type: 'string' },
  extraLabels: map,
  relabelings: list(),
});

const pods = {
  image: optional(section({ ...image, repository: text })),
  imagePullSecrets: list(),
  env,
  resources: map,
  podAnnotations: map,
  podLabels: map,
  podSecurityContext: map,
  securityContext: map,
  readinessProbe: map,
  livenessProbe: map,
  nodeSelector: map,
  affinity: map,
  tolerations: list(),
  topologySpreadConstraints: list(),
  priorityClassName: text,
  dnsConfig: map,
};

const VALUES = section({
  global: map,
  image: section(image),
  imagePullSecrets: list(),
  nameOverride: text,
  fullnameOverride: text,
  caching: { type: 'boolean' },
  secretAccess: { type: 'boolean' },
  cacheEmbeddedImages: { type: 'boolean' },
  cachedImagesExpiryDelay: { ...matching('^([0-9]+|([0-9.]+(h|m|s|ms))+)$', ['number', 'string']), minimum: 0 },
  architectures: list(matching('^\\w+(/\\w+(/[\\w.]+)?)?$')),
  insecureRegistries: texts,
  rootCertificateAuthorities: optional(section({ secretName: text, keys: texts })),
  logins: list(withSecret(upstreams?.logins?.items, 'file')),
  mirrors: {
    ...map,
    additionalProperties: list(withSecret(upstreams?.registries?.items?.properties?.mirrors?.items, 'loginFile')),
  },
  mapping: list(config.properties?.rewrite?.properties?.mapping?.items),
  prePull: optional(config.properties?.prePull ?? {}),
  streamedImages: texts,
  config: optional(config),
  controllers: section({
    ...pods,
    replicas: count(0),
    verbosity: matching('^(TRACE|DEBUG|INFO|WARN|ERROR|trace|debug|info|warn|error|[0-9]+)$', ['string', 'integer']),
    maxConcurrentCachedImageReconciles: count(1),
    rescueFromCache: flag,
    webhook: section({
      dryRuns: flag,
      hostNetwork: flag,
      port: { ...port, type: ['integer', 'null'] },
      metricsPort: { ...port, type: ['integer', 'null'] },
      ignoredNamespaces: texts,
      ignoredImages: texts,
      acceptedImages: texts,
      ignorePullPolicyAlways: flag,
      objectSelector: optional(config.properties?.webhook?.properties?.objectSelector ?? {}),
      certificateIssuerRef: map,
    }),
    pdb,
    podMonitor: monitor,
  }),
  proxy: section({
    ...pods,
    mode: { type: 'string', enum: ['rewrite', 'mirror'] },
    containerdHostsDir: matching('^/'),
    containerdFallbackDir: matching('^(/|$)', ['string', 'null']),
    createPriorityClass: flag,
    updateStrategy: map,
    hostNetwork: { type: 'boolean' },
    hostPort: port,
    hostIp: { type: 'string' },
    metricsPort: port,
    podMonitor: monitor,
  }),
  bootstrap: optional(
    section({
      enabled: flag,
      images: list(matching('^[A-Za-z0-9][\\w.:/@-]*$')),
      service: optional(
        section({
          type: { type: 'string', enum: ['NodePort', 'LoadBalancer'] },
          nodePort: { ...port, type: ['integer', 'null'] },
          annotations: map,
        }),
      ),
    }),
  ),
  cache: section({
    maxSize: matching(`^(${SIZE}|([1-9][0-9]?|100)%|)$`, ['string', 'null']),
    // Helm would write a large number with an exponent, so a size must be a string unless it is 0.
    diskReserve: { ...matching(`^(${SIZE}|[0-9]{1,2}%|)$`, ['string', 'integer', 'null']), minimum: 0, maximum: 0 },
    env,
    resources: map,
  }),
  registry: section({
    ...pods,
    replicas: { type: ['integer', 'null'], minimum: 0 },
    persistence: section({
      enabled: flag,
      accessModes: { ...matching(ACCESS_MODE, ['string', 'array']), items: matching(ACCESS_MODE) },
      storageClass: text,
      size: matching(`^(${SIZE}|)$`),
      existingClaim: text,
      s3: map,
      s3ExistingSecret: text,
      disableS3Redirections: flag,
      gcs: map,
      gcsExistingSecret: text,
      azure: map,
      azureExistingSecret: text,
    }),
    garbageCollection: section({ schedule: text, activeDeadlineSeconds: { type: ['integer', 'null'], minimum: 1 } }),
    service: section({ type: { type: 'string', enum: ['ClusterIP', 'NodePort', 'LoadBalancer'] } }),
    serviceAccount: account,
    pdb,
    serviceMonitor: monitor,
  }),
  serviceAccount: account,
  rbac: section({ create: { type: 'boolean' } }),
  crds: section({ install: { type: 'boolean' } }),
  networkPolicy: section({ create: flag, nodeCidrs: texts, metricsFrom: list() }),
  prometheusRule: section({ create: flag, extraLabels: map, disabled: texts }),
  dashboard: section({ create: flag, extraLabels: map }),
});

/**
 * Returns the tree of known keys. A branch is just `true` where the schema refuses unknown keys itself, or allows any.
 */
function keysOf({ properties, additionalProperties }: Schema): object | true {
  if (!properties || additionalProperties === false) return true;
  return Object.fromEntries(Object.entries(properties).map(([key, value]) => [key, keysOf(value)]));
}

export function chartFiles(): Record<string, string> {
  const notice = 'Generated from scripts/chart-schema.ts by `make generate`.';
  const schema = { $schema: 'http://json-schema.org/draft-07/schema#', $comment: notice, ...VALUES };
  return {
    'charts/larder/values.schema.json': `${JSON.stringify(schema, null, 2)}\n`,
    'charts/larder/files/known-values.yaml': `# ${notice}\n${stringify(keysOf(VALUES))}`,
  };
}

import Type from 'typebox';
import { Choice, Entry, List, Section, Text } from './fields.ts';

const Pattern = Type.String({ minLength: 1 });

const Mirror = Entry({
  host: Type.String({ description: 'Host and port of the fallback registry.' }),
  pathPrefix: Type.String({ default: '', description: 'A path that precedes the repository there.' }),
  loginFile: Type.Optional(Type.String({ description: 'A Docker `config.json` with its credential.' })),
  shared: Type.Boolean({
    default: false,
    description: 'Lets every client pull what that credential can read, unless upstream has called it private.',
  }),
});

const Registry = Entry({
  host: Type.String({ description: 'Host and port as in image names. `*` matches any characters.' }),
  plainHttp: Type.Boolean({ default: false, description: 'Uses plain HTTP.' }),
  insecure: Type.Boolean({ default: false, description: 'Accepts any certificate, and HTTP where there is no TLS.' }),
  requestsPerSecond: Type.Optional(Type.Number({ exclusiveMinimum: 0, description: 'A rate limit for requests.' })),
  mirrors: List('Fallback registries to try in order when it fails or is slow.', Mirror),
});

const MirroredPath = Entry({
  path: Type.String({
    pattern: '^[^/]+(/[a-z0-9][a-z0-9._-]*)+$',
    description: 'A host and the first steps of a repository, such as `docker.io/bitnami`.',
  }),
  mirrors: List(
    "Fallback registries on which `pathPrefix` replaces that path. They are tried before the registry's.",
    Mirror,
  ),
});

const SharedCredential = Entry({
  name: Type.String({
    pattern: '^[a-z0-9]([a-z0-9-]{0,38}[a-z0-9])?$',
    description: 'Names its scoped tokens. Up to 40 of `a-z`, `0-9` and `-`.',
  }),
  match: Type.String({ description: 'The registries or repositories that it is for, such as `docker.io`.' }),
  file: Type.Optional(Type.String({ description: 'A Docker `config.json` with the credential.' })),
  cloud: Type.Optional(Choice("Takes the credential from the process's cloud identity.", ['aws', 'google', 'azure'])),
  namespaceSelector: Type.Optional(
    Type.Unsafe<LabelSelector>({
      type: 'object',
      description: 'Namespaces whose pods may pull private images with it: `{}` for all. By default, none.',
    }),
  ),
});

export interface LabelSelector {
  readonly matchLabels?: Readonly<Record<string, string>>;
  readonly matchExpressions?: readonly { key: string; operator: string; values?: readonly string[] }[];
}

export const Upstreams = Section('How registries are reached.', {
  allow: List('When not empty, the only registries or repositories that Larder serves.', Pattern),
  deny: List(
    'Registries, repositories, or single images by tag or digest, that Larder neither serves nor stores.',
    Pattern,
  ),
  offline: List('Hosts that the cache and the proxy treat as down, to rehearse an outage.', Pattern),
  denyAddresses: List(
    'Networks in which no registry is reached, besides link-local, metadata and loopback addresses. `larder serve` reaches the loopback hosts named below.',
    Text('cidr'),
  ),
  responseTimeout: Text(
    'duration',
    "How long to wait for a response's headers. A scanner may hold a layer back for minutes.",
    '30s',
  ),
  stallTimeout: Text(
    'duration',
    'A download that is silent for this long is resumed on a new connection, and one that is cut is retried for as long.',
    '15s',
  ),
  maxRangeRequests: Type.Integer({
    minimum: 0,
    default: 16,
    description: 'Range requests that a replica has open to one registry, to fetch large layers faster. 0 means off.',
  }),
  maxBytesPerSecond: Type.Optional(
    Text(
      'size',
      "Cap on the layers' bytes that each replica takes from all registries. Pulls go before background fills.",
    ),
  ),
  caFiles: List("PEM files with CA certificates to trust beside the system's.", Type.String()),
  registries: List('Settings per registry. The first match applies.', Registry),
  mirroredPaths: List('Repositories that live on under another name.', MirroredPath),
  logins: List('Credentials that belong to Larder rather than to a pod.', SharedCredential),
});

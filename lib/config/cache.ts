import Type from 'typebox';
import { List, Section, Text } from './fields.ts';

export const Cache = Section('The cache, in a cluster and in `larder serve`.', {
  freshFor: Text('duration', 'How long a tag is served without asking upstream where it points.', '0s'),
  staleAfter: Text(
    'duration',
    'How long a pull by tag waits for upstream before it gets the stored image. containerd itself gives up after 30 s.',
    '25s',
  ),
  searchAgainAfter: Text(
    'duration',
    "The shortest time between two searches for an image's signatures and other attachments.",
    '5s',
  ),
  platforms: List("Platforms that are always stored, beside the nodes' (or this machine's).", Text('platform')),
  maxSize: Type.Optional(
    Text(
      'share',
      'Cap on the store. A percentage is of its volume. In a cluster, images in use or retained are kept beyond it.',
    ),
  ),
  expireAfter: Text(
    'duration',
    'How long an image with no CachedImage is kept after its last use, if upstream still has it.',
    '720h',
  ),
  supersededFor: Text('duration', 'How long the old image of a moved tag is kept for pulls under way.', '5m'),
  verifyEvery: Text(
    'duration',
    'How often the next part of the store is checked for lost and corrupt blobs. `0s` means never.',
    '10m',
  ),
  maxDownloads: Type.Integer({
    minimum: 1,
    default: 64,
    description:
      'Most downloads with no waiting client, shared among registries and images. Each registry always gets one.',
  }),
  maxSpool: Text('size', 'Disk for downloads in progress. What does not fit passes through unstored.', '20Gi'),
  access: Section('Who may pull what.', {
    recheckAfter: Text(
      'duration',
      "How long upstream's answer about a credential or repository is used before upstream is asked again.",
      '1m',
    ),
    grantFor: Text(
      'duration',
      "How long a credential's approval lasts. It does not age while the credential is in use and upstream answers nobody.",
      '720h',
    ),
    keepPublic: Type.Boolean({
      default: true,
      description:
        'Images that were stored while public stay open to anyone when their repository is deleted or turns private.',
    }),
    refusalOutageFor: Text(
      'duration',
      'How long a registry that refuses everybody counts as down. Later refusals revoke access.',
      '24h',
    ),
    public: List(
      'Registries or repositories whose stored images anyone may pull, whatever upstream says.',
      Type.String(),
    ),
    maxRefusalsPerSecond: Type.Number({
      exclusiveMinimum: 0,
      default: 10,
      description: 'Limits wrong credentials per repository. Above it, new credentials get a 429.',
    }),
  }),
});

export const GarbageCollection = Section('Freeing the bytes that no image uses.', {
  schedule: Text('cron', 'When to collect. If empty, collection runs only on demand or to make room.', '0 0 * * 0'),
  deadline: Text('duration', 'A collection that takes longer is stopped.', '10m'),
});

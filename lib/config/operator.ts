import Type from 'typebox';
import { Section, Text } from './fields.ts';

export const Operator = Section('The operator.', {
  expiryDelay: Text(
    'duration',
    'How long an unused image is kept, unless a rollback needs it or upstream lacks it.',
    '720h',
  ),
  maxConcurrentFills: Type.Integer({
    minimum: 1,
    default: 3,
    description: 'Fills at once, up to 64. One that takes over a minute no longer counts.',
  }),
  checkEvery: Text('duration', 'How often each image in use is checked upstream. `0s` means never.', '1h'),
  checksPerSecond: Type.Number({
    exclusiveMinimum: 0,
    default: 1,
    description: 'The rate limit for those checks, per registry.',
  }),
  cacheDownAfter: Text(
    'duration',
    'How long the cache may be silent before it counts as down. A restart takes less.',
    '15s',
  ),
  rescueFromCache: Type.Boolean({
    default: true,
    description: "Gives a pod the cache's name for a stored image that it cannot pull under its own name.",
  }),
  salvage: Type.Boolean({
    default: true,
    description: 'Takes an image that neither the store nor upstream has from a node that runs it.',
  }),
  containerdRoot: Type.Optional(
    Type.String({
      pattern: '^/',
      description: "containerd's data directory on the nodes. By default, the usual one for each node's distribution.",
    }),
  ),
  embeddedImages: Type.Boolean({
    default: false,
    description: 'Also stores the images that containers name in their arguments and variables.',
  }),
  secretAccess: Type.Boolean({
    default: true,
    description: 'Whether Larder may read pull secrets. If false, pods that have one are not rewritten.',
  }),
});

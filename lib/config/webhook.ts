import Type from 'typebox';
import { Choice, Entry, List, Section, Text } from './fields.ts';

const Requirement = Entry({
  key: Type.String({ minLength: 1, description: 'The name of a label.' }),
  operator: Choice('How the label is tested.', ['In', 'NotIn', 'Exists', 'DoesNotExist']),
  values: List('For `In` and `NotIn`.', Type.String()),
});

function StringMap(description: string): Type.TUnsafe<Record<string, string>> {
  return Type.Unsafe({ type: 'object', additionalProperties: { type: 'string' }, description, default: {} });
}

export const Webhook = Section('Which images the webhook sends through the cache.', {
  caching: Type.Boolean({ default: true, description: 'If false, the webhook only applies rewrite rules.' }),
  ignoredNamespaces: List(
    'Namespaces whose pods are left alone. Listing kube-system also stops its rescues.',
    Type.String(),
  ),
  objectSelector: Section('Pods that do not match are left alone.', {
    matchLabels: StringMap('Labels that a pod must have.'),
    matchExpressions: List('Tests that its labels must pass.', Requirement),
  }),
  ignoredImages: List('Images that match are not cached.', Text('regexp')),
  acceptedImages: List('When not empty, only images that match are cached.', Text('regexp')),
  streamedImages: List(
    'Registries or repositories that nodes stream from. Their images are stored, but keep their names until a pull fails.',
    Type.String({ minLength: 1 }),
  ),
  ignorePullPolicyAlways: Type.Boolean({ default: false, description: 'Skips containers with pull policy Always.' }),
  cacheSystemPods: Type.Boolean({
    default: false,
    description: "Also rewrites pods of a system priority class, and DaemonSets on the host's network.",
  }),
  waitForProxy: Text('duration', "How long a pod on a new node waits for the node's proxy, up to 24s.", '24s'),
  dryRuns: Type.Boolean({
    default: true,
    description: 'Rewrites a pod only if it passes a dry run, both as it was and as rewritten.',
  }),
});

const MappingEntry = Entry({
  pattern: Text('regexp', 'An RE2 pattern for `registry/repository:tag`, between `^` and `$`.'),
  replacement: Type.String({ minLength: 1, description: 'The new image, with `$1` or `${repository}` filled in.' }),
});

export const Rewrite = Section('Rules that map one image to another, before caching.', {
  mapping: List('Patterns and their replacements. The first match wins.', MappingEntry),
  registry: Type.String({
    default: '',
    description: 'The registry, with an optional path, for images that no mapping matches.',
  }),
  dropSourceHost: Type.Boolean({
    default: false,
    description: "Leaves the image's own registry out of its path under `registry`. Names may then collide.",
  }),
  exempt: List('Registries or repositories that no rule touches.', Type.String({ minLength: 1 })),
  labelsAddedIfModified: StringMap('Labels for each pod in which a rule changed an image.'),
  annotationsAddedIfModified: StringMap('Annotations for each pod in which a rule changed an image.'),
});

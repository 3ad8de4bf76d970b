import Type, { type Static } from 'typebox';
import { Conditions, type CustomObject, Duration, defineKind, ObservedGeneration, OneOf, Time } from './definition.ts';

const Spec = Type.Object({
  name: Type.String({
    minLength: 1,
    maxLength: 1000,
    description: 'The repository, such as `docker.io/library/nginx`.',
  }),
  pullSecretNames: Type.Optional(
    Type.Array(Type.String(), {
      description: 'Pull secrets for caching its images, tried before those of their pods.',
    }),
  ),
  pullSecretsNamespace: Type.Optional(
    Type.String({ description: "The namespace of those secrets. The default is Larder's." }),
  ),
  updateInterval: Type.Optional(Duration('How often its tags are refreshed from upstream, such as `6h`.')),
  updateFilters: Type.Optional(
    Type.Array(Type.String(), {
      description: 'If set, only images that match one of these RE2 patterns are refreshed.',
    }),
  ),
});

const Status = Type.Partial(
  Type.Object({
    observedGeneration: ObservedGeneration,
    images: Type.Integer({ description: 'The number of its CachedImages.' }),
    phase: OneOf('A summary of the Ready condition.', ['Ready', 'Pulling', 'ErrImagePull', 'Unknown', 'Invalid']),
    lastUpdate: Time('When its tags were last refreshed.'),
    conditions: Conditions('The Ready condition.'),
  }),
);

export type RepositoryStatus = Static<typeof Status>;
export type Repository = CustomObject<Static<typeof Spec>, RepositoryStatus>;

export const Repositories = defineKind({
  kind: 'Repository',
  plural: 'repositories',
  shortName: 'repo',
  description: 'Settings for the CachedImages of one repository. Pulls never depend on it.',
  spec: Spec,
  status: Status,
  columns: [
    { name: 'Repository', type: 'string', jsonPath: '.spec.name' },
    { name: 'Status', type: 'string', jsonPath: '.status.phase' },
    { name: 'Images', type: 'integer', jsonPath: '.status.images' },
  ],
});

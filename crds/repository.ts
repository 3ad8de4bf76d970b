import Type, { type Static } from 'typebox';
import { Conditions, type CustomObject, Duration, defineKind, ObservedGeneration, OneOf, Time } from './definition.ts';

const Spec = Type.Object({
  name: Type.String({ minLength: 1, maxLength: 1000, description: 'Such as `docker.io/library/nginx`.' }),
  pullSecretNames: Type.Optional(
    Type.Array(Type.String(), { description: 'Pull secrets to fill its images with, before those of their pods.' }),
  ),
  pullSecretsNamespace: Type.Optional(Type.String({ description: "Of those secrets. By default, Larder's own." })),
  updateInterval: Type.Optional(Duration('How often its tags are followed, such as `6h`.')),
  updateFilters: Type.Optional(
    Type.Array(Type.String(), { description: 'When not empty, only images that one of these RE2 patterns matches.' }),
  ),
});

const Status = Type.Partial(
  Type.Object({
    observedGeneration: ObservedGeneration,
    images: Type.Integer({ description: 'Its CachedImages.' }),
    phase: OneOf('The Ready condition in a word.', ['Ready', 'Pulling', 'ErrImagePull', 'Unknown', 'Invalid']),
    lastUpdate: Time('When its tags were last followed.'),
    conditions: Conditions('Ready.'),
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

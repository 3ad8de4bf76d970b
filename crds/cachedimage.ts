import Type, { type Static } from 'typebox';
import { Conditions, type CustomObject, defineKind, ObservedGeneration, OneOf, Time } from './definition.ts';

/** The annotation that refreshes a tag from upstream when it is `true`. The operator then removes it. */
export const REFRESH_ANNOTATION = 'larder.dev/refresh';
export const KUIK_REFRESH_ANNOTATION = 'cachedimage.kuik.enix.io/forceUpdate';
/** Records the `spec.expiresAt` that the operator wrote. If the field differs from it, a user has set the field. */
export const EXPIRY_ANNOTATION = 'larder.dev/expires-at';

export const MAX_LISTED_USERS = 10;

export const PHASES = ['Pulling', 'Ready', 'ErrImagePull', 'Evicted', 'Lost', 'Unknown'] as const;

const Spec = Type.Object({
  sourceImage: Type.String({ minLength: 1, maxLength: 1000, description: 'The image, as a pod would name it.' }),
  retain: Type.Optional(Type.Boolean({ default: false, description: 'Keeps the image even when nothing uses it.' })),
  expiresAt: Type.Optional(
    Time('When the image is deleted if it is unused then. The operator manages this unless you set it.'),
  ),
});

const UsedBy = Type.Object({
  count: Type.Integer({ description: 'Pods that name the image.' }),
  pods: Type.Optional(
    Type.Array(Type.Object({ namespacedName: Type.String() }), { description: `The first ${MAX_LISTED_USERS}.` }),
  ),
  workloads: Type.Optional(
    Type.Array(Type.String(), { description: `The first ${MAX_LISTED_USERS} workloads whose template names it.` }),
  ),
});

const Status = Type.Partial(
  Type.Object({
    observedGeneration: ObservedGeneration,
    image: Type.String({ description: 'The normalised form of `sourceImage`.' }),
    phase: OneOf('The Ready condition in a word.', [...PHASES]),
    isCached: Type.Boolean({ description: 'Whether the store holds the whole image now.' }),
    digest: Type.String({ description: "Of the stored manifest or index. It equals upstream's." }),
    sizeBytes: Type.Integer({ format: 'int64', description: 'Of the stored manifests and layers.' }),
    size: Type.String({ description: '`sizeBytes` for people.' }),
    platforms: Type.Array(Type.String(), { description: 'The platforms that are stored.' }),
    private: Type.Boolean({ description: 'Whether pulling it takes a credential.' }),
    lastSuccessfulPull: Time('When it was last stored.'),
    usedBy: UsedBy,
    unusedSince: Time('When its last user went.'),
    availableUpstream: Type.Boolean({ description: 'Whether the last check found it upstream.' }),
    upstreamDigest: Type.String({ description: 'Where the tag pointed at the last check.' }),
    upToDate: Type.Boolean({ description: 'Whether the two digests are equal.' }),
    conditions: Conditions('Ready, UpstreamAvailable, UpToDate, and while they apply, AtRisk and StoreHealthy.'),
  }),
);

export type CachedImageStatus = Static<typeof Status>;
export type CachedImage = CustomObject<Static<typeof Spec>, CachedImageStatus>;

export const CachedImages = defineKind({
  kind: 'CachedImage',
  plural: 'cachedimages',
  shortName: 'ci',
  description: 'An image that Larder keeps. The operator makes one for each image in use. Make one to pre-heat.',
  spec: Spec,
  status: Status,
  columns: [
    { name: 'Image', type: 'string', jsonPath: '.spec.sourceImage' },
    { name: 'Status', type: 'string', jsonPath: '.status.phase' },
    { name: 'Cached', type: 'boolean', jsonPath: '.status.isCached' },
    { name: 'Size', type: 'string', jsonPath: '.status.size' },
    { name: 'Retain', type: 'boolean', jsonPath: '.spec.retain' },
    { name: 'Expires at', type: 'string', jsonPath: '.spec.expiresAt' },
    { name: 'Pods', type: 'integer', jsonPath: '.status.usedBy.count' },
    {
      name: 'Upstream',
      type: 'string',
      jsonPath: '.status.conditions[?(@.type=="UpstreamAvailable")].reason',
      priority: 1,
    },
    { name: 'Digest', type: 'string', jsonPath: '.status.digest', priority: 1 },
  ],
});

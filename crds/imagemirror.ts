import Type, { type Static, type TArray, type TString } from 'typebox';
import { Conditions, type CustomObject, Duration, defineKind, ObservedGeneration, OneOf, Time } from './definition.ts';

/** Setting this annotation to a new value starts a run. `status.lastRun.trigger` records the last value handled. */
export const TRIGGER_ANNOTATION = 'larder.dev/trigger';
export const MAX_LISTED_FAILURES = 20;

function Texts(description: string): TArray<TString> {
  return Type.Array(Type.String({ maxLength: 1000 }), { description });
}

const Filter = {
  allow: Texts('RE2 patterns for the whole name. With none, every name passes.'),
  deny: Texts('RE2 patterns that beat `allow`.'),
};

const TagSet = Type.Partial(
  Type.Object({ ...Filter, semverRange: Texts('A tag must be in one of these, such as `>=1.2 <2`.') }),
);

const Copying = Type.Partial(
  Type.Object({
    platform: Type.String({ description: "Puts this platform's manifest under the target tag." }),
    platforms: Texts('Keeps these platforms, in a new index.'),
    existing: OneOf('What to do when a target tag has other content. The default is `overwrite`.', [
      'overwrite',
      'leave',
      'fail',
    ]),
    backup: Type.String({ description: 'A template for the tag or reference that keeps what is overwritten.' }),
    referrers: Type.Boolean({ description: 'Also copies what names the image as its subject.' }),
    digestTags: Type.Boolean({ description: "Also copies tags such as cosign's `sha256-<hex>.sig`." }),
  }),
).properties;

const Step = Type.Object({
  source: Type.String({ minLength: 1, description: 'An image, repository or registry, as `type` says.' }),
  target: Type.String({ minLength: 1, description: 'Where it goes. A template, with `.Sync.Source`.' }),
  type: OneOf('What the source and target are.', ['image', 'repository', 'registry']),
  ...Copying,
  ...Type.Partial(
    Type.Object({
      tags: TagSet,
      tagSets: Type.Array(TagSet, { description: 'Joined with `tags` by union.' }),
      tagList: Texts('`tag`, `tag@digest` or `digest`, chosen with no listing.'),
      keep: Type.Partial(
        Type.Object({
          all: Texts('Patterns that every listed tag must match.'),
          none: Texts('Patterns that none may match.'),
          latest: Type.Integer({ minimum: 0, description: 'Only this many versions, and the tags that are none.' }),
        }),
      ),
      repos: Type.Partial(Type.Object(Filter)),
      rename: Type.Object(
        { pattern: Type.String(), replacement: Type.String() },
        { description: 'Replaces every match in `/<repository>` of a `registry` step.' },
      ),
    }),
  ).properties,
});

const InUse = Type.Object(
  {
    target: Type.String({ minLength: 1, description: 'Each image goes to `<target>/<registry>/<repository>`.' }),
    allow: Type.Optional(Texts('Registries or repositories to mirror, with `*` for any text. The default is all.')),
    deny: Type.Optional(Texts('Those not to mirror.')),
    ...Copying,
  },
  { description: 'Also mirrors every image that the cluster uses or retains.' },
);

const Registry = Type.Object({
  registry: Type.String({ minLength: 1, description: 'Host and port, as in image names.' }),
  ...Type.Partial(
    Type.Object({
      tls: OneOf('`insecure` accepts any certificate, and `disabled` speaks HTTP.', [
        'enabled',
        'insecure',
        'disabled',
      ]),
      regcert: Type.String({ description: 'PEM certificates to trust.' }),
      reqPerSec: Type.Number({ minimum: 0, description: 'Paces requests.' }),
      reqConcurrent: Type.Integer({ minimum: 1, description: 'Limits requests at once.' }),
      createRepositories: Type.Boolean({
        description: "Creates missing ECR repositories, with the operator's AWS identity.",
      }),
    }),
  ).properties,
});

const SecretRef = Type.Object({
  name: Type.String({ minLength: 1 }),
  namespace: Type.Optional(Type.String({ description: "The default is Larder's." })),
});

const Spec = Type.Partial(
  Type.Object({
    steps: Type.Array(Step, { description: 'As `sync` in a sync file.' }),
    inUse: InUse,
    schedule: Type.String({ description: 'A cron schedule. It beats `interval`.' }),
    interval: Duration('Between the end of a run and the next. With neither, it runs once per change.'),
    suspend: Type.Boolean({ description: 'Stops the current run, and starts no other.' }),
    secretRefs: Type.Array(SecretRef, { description: 'Pull secrets with the credentials for sources and targets.' }),
    registries: Type.Array(Registry, { description: "Laid over the operator's `upstreams.registries`." }),
    parallel: Type.Integer({ minimum: 1, maximum: 16, description: 'Images copied at once. The default is 2.' }),
  }),
);

const Counts = Type.Object(
  {
    copied: Type.Integer(),
    unchanged: Type.Integer(),
    left: Type.Integer(),
    skipped: Type.Integer(),
    failed: Type.Integer(),
  },
  { description: 'Images by outcome.' },
);

const LastRun = Type.Object({
  generation: Type.Integer({ format: 'int64', description: 'Of the spec that ran.' }),
  trigger: Type.Optional(Type.String({ description: `The \`${TRIGGER_ANNOTATION}\` annotation then.` })),
  startedAt: Time('When it began.'),
  finishedAt: Time('When it ended.'),
  counts: Counts,
  uploadedBytes: Type.Integer({ format: 'int64' }),
  failures: Type.Array(Type.Object({ source: Type.String(), target: Type.String(), message: Type.String() }), {
    description: `The first ${MAX_LISTED_FAILURES}.`,
  }),
  warnings: Texts(`The first ${MAX_LISTED_FAILURES}.`),
});

const Status = Type.Partial(
  Type.Object({
    observedGeneration: ObservedGeneration,
    lastRun: LastRun,
    lastSuccessAt: Time('When a run last ended with no failure.'),
    nextRunAt: Time('When the next run is due.'),
    failedRuns: Type.Integer({ description: 'Runs in a row that had a failure.' }),
    conditions: Conditions('Ready and Running.'),
  }),
);

export type ImageMirrorSpec = Static<typeof Spec>;
export type ImageMirrorStatus = Static<typeof Status>;
export type ImageMirror = CustomObject<ImageMirrorSpec, ImageMirrorStatus>;

export const ImageMirrors = defineKind({
  kind: 'ImageMirror',
  plural: 'imagemirrors',
  shortName: 'im',
  description: 'Copies images between registries on a schedule.',
  spec: Spec,
  status: Status,
  columns: [
    { name: 'Status', type: 'string', jsonPath: '.status.conditions[?(@.type=="Ready")].reason' },
    { name: 'Running', type: 'string', jsonPath: '.status.conditions[?(@.type=="Running")].status' },
    { name: 'Copied', type: 'integer', jsonPath: '.status.lastRun.counts.copied' },
    { name: 'Unchanged', type: 'integer', jsonPath: '.status.lastRun.counts.unchanged' },
    { name: 'Failed', type: 'integer', jsonPath: '.status.lastRun.counts.failed' },
    { name: 'Last run', type: 'date', jsonPath: '.status.lastRun.finishedAt' },
    { name: 'Next run', type: 'string', jsonPath: '.status.nextRunAt', priority: 1 },
  ],
});

import Type, { type Static, type TArray, type TString } from 'typebox';
import { Conditions, type CustomObject, Duration, defineKind, ObservedGeneration, OneOf, Time } from './definition.ts';

/** Setting this annotation to a new value starts a run. `status.lastRun.trigger` records the last value handled. */
export const TRIGGER_ANNOTATION = 'larder.dev/trigger';
export const MAX_LISTED_FAILURES = 20;

function Texts(description: string): TArray<TString> {
  return Type.Array(Type.String({ maxLength: 1000 }), { description });
}

const Filter = {
  allow: Texts('RE2 patterns, one of which must match between ^ and $. By default every name is allowed.'),
  deny: Texts('RE2 patterns for names to leave out, even if `allow` matches them.'),
};

const TagSet = Type.Partial(
  Type.Object({
    ...Filter,
    semverRange: Texts('Version ranges, one of which must contain the tag, such as `>=1.2 <2`.'),
  }),
);

const Copying = Type.Partial(
  Type.Object({
    platform: Type.String({ description: "Copies only this platform's manifest to the target tag." }),
    platforms: Texts('Copies only these platforms, into a new index.'),
    existing: OneOf('What to do when a target tag has other content. The default is `overwrite`.', [
      'overwrite',
      'leave',
      'fail',
    ]),
    backup: Type.String({
      description: 'A template for the tag or reference under which an overwritten image is kept.',
    }),
    referrers: Type.Boolean({ description: 'Copies referrers, such as signatures and SBOMs. The default is true.' }),
    digestTags: Type.Boolean({
      description:
        "Copies every `sha256-<hex>.*` tag, or none. By default, cosign's `.sig`, `.att` and `.sbom` are copied.",
    }),
  }),
).properties;

const Step = Type.Object({
  source: Type.String({ minLength: 1, description: 'An image, repository or registry, as `type` says.' }),
  target: Type.String({
    minLength: 1,
    description: 'Where to copy to. It is a template, which may use `.Sync.Source`.',
  }),
  type: OneOf('What the source and target are.', ['image', 'repository', 'registry']),
  ...Copying,
  ...Type.Partial(
    Type.Object({
      tags: TagSet,
      tagSets: Type.Array(TagSet, { description: 'Further sets of tags, which add to `tags`.' }),
      tagList: Texts('Images to copy without listing tags, each as `tag`, `tag@digest` or `digest`.'),
      keep: Type.Partial(
        Type.Object({
          all: Texts('Patterns that every listed tag must match.'),
          none: Texts('Patterns that no listed tag may match.'),
          latest: Type.Integer({
            minimum: 0,
            description: 'Keeps this many of the highest versions, and every tag that is not a version.',
          }),
        }),
      ),
      repos: Type.Partial(Type.Object(Filter)),
      rename: Type.Object(
        { pattern: Type.String(), replacement: Type.String() },
        { description: 'Renames the repositories of a `registry` step, by replacing every match in `/<repository>`.' },
      ),
    }),
  ).properties,
});

const InUse = Type.Object(
  {
    target: Type.String({ minLength: 1, description: 'Each image goes to `<target>/<registry>/<repository>`.' }),
    allow: Type.Optional(Texts('Registries or repositories to mirror, with `*` for any text. The default is all.')),
    deny: Type.Optional(Texts('Registries or repositories not to mirror.')),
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
      reqPerSec: Type.Number({ minimum: 0, description: 'The most requests per second.' }),
      reqConcurrent: Type.Integer({ minimum: 1, description: 'The most requests at once.' }),
      createRepositories: Type.Boolean({
        description: "Creates missing ECR repositories, with the operator's AWS identity.",
      }),
    }),
  ).properties,
});

const SecretRef = Type.Object({
  name: Type.String({ minLength: 1 }),
  namespace: Type.Optional(Type.String({ description: "The Secret's namespace. The default is Larder's." })),
});

const Spec = Type.Partial(
  Type.Object({
    steps: Type.Array(Step, { description: 'What to copy, written as under `sync` in a sync file.' }),
    inUse: InUse,
    schedule: Type.String({ description: 'A cron schedule. It overrides `interval`.' }),
    interval: Duration(
      'The pause between runs. With no interval and no schedule, each change of the spec starts one run.',
    ),
    suspend: Type.Boolean({ description: 'Stops the current run, and starts no other.' }),
    secretRefs: Type.Array(SecretRef, { description: 'Pull secrets with the credentials for sources and targets.' }),
    registries: Type.Array(Registry, {
      description: "Connection settings that override the operator's `upstreams.registries`.",
    }),
    parallel: Type.Integer({
      minimum: 1,
      maximum: 16,
      description: 'How many images are copied at once. The default is 2.',
    }),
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
  { description: 'The number of images with each outcome.' },
);

const LastRun = Type.Object({
  generation: Type.Integer({ format: 'int64', description: 'The generation of the spec that ran.' }),
  trigger: Type.Optional(
    Type.String({ description: `The value that the \`${TRIGGER_ANNOTATION}\` annotation had for this run.` }),
  ),
  startedAt: Time('When the run began.'),
  finishedAt: Time('When the run ended.'),
  counts: Counts,
  uploadedBytes: Type.Integer({ format: 'int64' }),
  failures: Type.Array(Type.Object({ source: Type.String(), target: Type.String(), message: Type.String() }), {
    description: `The first ${MAX_LISTED_FAILURES} failures.`,
  }),
  warnings: Texts(`The first ${MAX_LISTED_FAILURES} warnings.`),
});

const Status = Type.Partial(
  Type.Object({
    observedGeneration: ObservedGeneration,
    lastRun: LastRun,
    lastSuccessAt: Time('When a run last ended with no failure.'),
    nextRunAt: Time('When the next run is due.'),
    failedRuns: Type.Integer({ description: 'How many runs in a row have had a failure.' }),
    conditions: Conditions('The Ready and Running conditions.'),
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

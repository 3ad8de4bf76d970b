# Generated from crds/ by scripts/generate.ts.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: imagemirrors.larder.dev
spec:
  group: larder.dev
  scope: Cluster
  names:
    kind: ImageMirror
    plural: imagemirrors
    singular: imagemirror
    shortNames:
      - im
    categories:
      - larder
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
      additionalPrinterColumns:
        - name: Status
          type: string
          jsonPath: .status.conditions[?(@.type=="Ready")].reason
        - name: Running
          type: string
          jsonPath: .status.conditions[?(@.type=="Running")].status
        - name: Copied
          type: integer
          jsonPath: .status.lastRun.counts.copied
        - name: Unchanged
          type: integer
          jsonPath: .status.lastRun.counts.unchanged
        - name: Failed
          type: integer
          jsonPath: .status.lastRun.counts.failed
        - name: Last run
          type: date
          jsonPath: .status.lastRun.finishedAt
        - name: Next run
          type: string
          jsonPath: .status.nextRunAt
          priority: 1
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
      schema:
        openAPIV3Schema:
          type: object
          description: Copies images between registries on a schedule.
          required:
            - spec
          properties:
            apiVersion:
              type: string
            kind:
              type: string
            metadata:
              type: object
            spec:
              type: object
              properties:
                steps:
                  type: array
                  items:
                    type: object
                    required:
                      - source
                      - target
                      - type
                    properties:
                      source:
                        type: string
                        minLength: 1
                        description: An image, repository or registry, as `type` says.
                      target:
                        type: string
                        minLength: 1
                        description: Where to copy to. It is a template, which may use `.Sync.Source`.
                      type:
                        type: string
                        enum:
                          - image
                          - repository
                          - registry
                        description: What the source and target are.
                      platform:
                        type: string
                        description: Copies only this platform's manifest to the target tag.
                      platforms:
                        type: array
                        items:
                          type: string
                          maxLength: 1000
                        description: Copies only these platforms, into a new index.
                      existing:
                        type: string
                        enum:
                          - overwrite
                          - leave
                          - fail
                        description: What to do when a target tag has other content. The default is `overwrite`.
                      backup:
                        type: string
                        description: A template for the tag or reference under which an overwritten image is kept.
                      referrers:
                        type: boolean
                        description: Copies referrers, such as signatures and SBOMs. The default is true.
                      digestTags:
                        type: boolean
                        description: Copies every `sha256-<hex>.*` tag, or none. By default, cosign's `.sig`, `.att` and `.sbom` are copied.
                      tags:
                        type: object
                        properties:
                          allow:
                            type: array
                            items:
                              type: string
                              maxLength: 1000
                            description: RE2 patterns, one of which must match between ^ and $. By default every name is allowed.
                          deny:
                            type: array
                            items:
                              type: string
                              maxLength: 1000
                            description: RE2 patterns for names to leave out, even if `allow` matches them.
                          semverRange:
                            type: array
                            items:
                              type: string
                              maxLength: 1000
                            description: Version ranges, one of which must contain the tag, such as `>=1.2 <2`.
                      tagSets:
                        type: array
                        items:
                          type: object
                          properties:
                            allow:
                              type: array
                              items:
                                type: string
                                maxLength: 1000
                              description: RE2 patterns, one of which must match between ^ and $. By default every name is allowed.
                            deny:
                              type: array
                              items:
                                type: string
                                maxLength: 1000
                              description: RE2 patterns for names to leave out, even if `allow` matches them.
                            semverRange:
                              type: array
                              items:
                                type: string
                                maxLength: 1000
                              description: Version ranges, one of which must contain the tag, such as `>=1.2 <2`.
                        description: Further sets of tags, which add to `tags`.
                      tagList:
                        type: array
                        items:
                          type: string
                          maxLength: 1000
                        description: Images to copy without listing tags, each as `tag`, `tag@digest` or `digest`.
                      keep:
                        type: object
                        properties:
                          all:
                            type: array
                            items:
                              type: string
                              maxLength: 1000
                            description: Patterns that every listed tag must match.
                          none:
                            type: array
                            items:
                              type: string
                              maxLength: 1000
                            description: Patterns that no listed tag may match.
                          latest:
                            type: integer
                            minimum: 0
                            description: Keeps this many of the highest versions, and every tag that is not a version.
                      repos:
                        type: object
                        properties:
                          allow:
                            type: array
                            items:
                              type: string
                              maxLength: 1000
                            description: RE2 patterns, one of which must match between ^ and $. By default every name is allowed.
                          deny:
                            type: array
                            items:
                              type: string
                              maxLength: 1000
                            description: RE2 patterns for names to leave out, even if `allow` matches them.
                      rename:
                        type: object
                        required:
                          - pattern
                          - replacement
                        properties:
                          pattern:
                            type: string
                          replacement:
                            type: string
                        description: Renames the repositories of a `registry` step, by replacing every match in `/<repository>`.
                  description: What to copy, written as under `sync` in a sync file.
                inUse:
                  type: object
                  required:
                    - target
                  properties:
                    target:
                      type: string
                      minLength: 1
                      description: Each image goes to `<target>/<registry>/<repository>`.
                    allow:
                      type: array
                      items:
                        type: string
                        maxLength: 1000
                      description: Registries or repositories to mirror, with `*` for any text. The default is all.
                    deny:
                      type: array
                      items:
                        type: string
                        maxLength: 1000
                      description: Registries or repositories not to mirror.
                    platform:
                      type: string
                      description: Copies only this platform's manifest to the target tag.
                    platforms:
                      type: array
                      items:
                        type: string
                        maxLength: 1000
                      description: Copies only these platforms, into a new index.
                    existing:
                      type: string
                      enum:
                        - overwrite
                        - leave
                        - fail
                      description: What to do when a target tag has other content. The default is `overwrite`.
                    backup:
                      type: string
                      description: A template for the tag or reference under which an overwritten image is kept.
                    referrers:
                      type: boolean
                      description: Copies referrers, such as signatures and SBOMs. The default is true.
                    digestTags:
                      type: boolean
                      description: Copies every `sha256-<hex>.*` tag, or none. By default, cosign's `.sig`, `.att` and `.sbom` are copied.
                  description: Also mirrors every image that the cluster uses or retains.
                schedule:
                  type: string
                  description: A cron schedule. It overrides `interval`.
                interval:
                  type: string
                  pattern: ^(([0-9]+([.][0-9]*)?|[.][0-9]+)(ns|us|µs|ms|s|m|h))+$
                  description: The pause between runs. With no interval and no schedule, each change of the spec starts one run.
                suspend:
                  type: boolean
                  description: Stops the current run, and starts no other.
                secretRefs:
                  type: array
                  items:
                    type: object
                    required:
                      - name
                    properties:
                      name:
                        type: string
                        minLength: 1
                      namespace:
                        type: string
                        description: The Secret's namespace. The default is Larder's.
                  description: Pull secrets with the credentials for sources and targets.
                registries:
                  type: array
                  items:
                    type: object
                    required:
                      - registry
                    properties:
                      registry:
                        type: string
                        minLength: 1
                        description: Host and port, as in image names.
                      tls:
                        type: string
                        enum:
                          - enabled
                          - insecure
                          - disabled
                        description: "`insecure` accepts any certificate, and `disabled` speaks HTTP."
                      regcert:
                        type: string
                        description: PEM certificates to trust.
                      reqPerSec:
                        type: number
                        minimum: 0
                        description: The most requests per second.
                      reqConcurrent:
                        type: integer
                        minimum: 1
                        description: The most requests at once.
                      createRepositories:
                        type: boolean
                        description: Creates missing ECR repositories, with the operator's AWS identity.
                  description: Connection settings that override the operator's `upstreams.registries`.
                parallel:
                  type: integer
                  minimum: 1
                  maximum: 16
                  description: How many images are copied at once. The default is 2.
            status:
              type: object
              properties:
                observedGeneration:
                  type: integer
                  format: int64
                  description: The generation of the spec that this status describes.
                lastRun:
                  type: object
                  required:
                    - generation
                    - startedAt
                    - finishedAt
                    - counts
                    - uploadedBytes
                    - failures
                    - warnings
                  properties:
                    generation:
                      type: integer
                      format: int64
                      description: The generation of the spec that ran.
                    trigger:
                      type: string
                      description: The value that the `larder.dev/trigger` annotation had for this run.
                    startedAt:
                      type: string
                      format: date-time
                      description: When the run began.
                    finishedAt:
                      type: string
                      format: date-time
                      description: When the run ended.
                    counts:
                      type: object
                      required:
                        - copied
                        - unchanged
                        - left
                        - skipped
                        - failed
                      properties:
                        copied:
                          type: integer
                        unchanged:
                          type: integer
                        left:
                          type: integer
                        skipped:
                          type: integer
                        failed:
                          type: integer
                      description: The number of images with each outcome.
                    uploadedBytes:
                      type: integer
                      format: int64
                    failures:
                      type: array
                      items:
                        type: object
                        required:
                          - source
                          - target
                          - message
                        properties:
                          source:
                            type: string
                          target:
                            type: string
                          message:
                            type: string
                      description: The first 20 failures.
                    warnings:
                      type: array
                      items:
                        type: string
                        maxLength: 1000
                      description: The first 20 warnings.
                lastSuccessAt:
                  type: string
                  format: date-time
                  description: When a run last ended with no failure.
                nextRunAt:
                  type: string
                  format: date-time
                  description: When the next run is due.
                failedRuns:
                  type: integer
                  description: How many runs in a row have had a failure.
                conditions:
                  type: array
                  items:
                    type: object
                    required:
                      - type
                      - status
                      - reason
                      - message
                      - lastTransitionTime
                    properties:
                      type:
                        type: string
                      status:
                        type: string
                        enum:
                          - "True"
                          - "False"
                          - Unknown
                        description: Whether the condition holds.
                      reason:
                        type: string
                      message:
                        type: string
                      lastTransitionTime:
                        type: string
                        format: date-time
                        description: When the status last changed.
                      observedGeneration:
                        type: integer
                        format: int64
                  description: The Ready and Running conditions.
                  x-kubernetes-list-type: map
                  x-kubernetes-list-map-keys:
                    - type

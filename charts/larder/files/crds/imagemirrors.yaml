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
                        description: Where it goes. A template, with `.Sync.Source`.
                      type:
                        type: string
                        enum:
                          - image
                          - repository
                          - registry
                        description: What the source and target are.
                      platform:
                        type: string
                        description: Puts this platform's manifest under the target tag.
                      platforms:
                        type: array
                        items:
                          type: string
                          maxLength: 1000
                        description: Keeps these platforms, in a new index.
                      existing:
                        type: string
                        enum:
                          - overwrite
                          - leave
                          - fail
                        description: What to do when a target tag has other content. The default is `overwrite`.
                      backup:
                        type: string
                        description: A template for the tag or reference that keeps what is overwritten.
                      referrers:
                        type: boolean
                        description: Also copies what names the image as its subject.
                      digestTags:
                        type: boolean
                        description: Also copies tags such as cosign's `sha256-<hex>.sig`.
                      tags:
                        type: object
                        properties:
                          allow:
                            type: array
                            items:
                              type: string
                              maxLength: 1000
                            description: RE2 patterns for the whole name. With none, every name passes.
                          deny:
                            type: array
                            items:
                              type: string
                              maxLength: 1000
                            description: RE2 patterns that beat `allow`.
                          semverRange:
                            type: array
                            items:
                              type: string
                              maxLength: 1000
                            description: A tag must be in one of these, such as `>=1.2 <2`.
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
                              description: RE2 patterns for the whole name. With none, every name passes.
                            deny:
                              type: array
                              items:
                                type: string
                                maxLength: 1000
                              description: RE2 patterns that beat `allow`.
                            semverRange:
                              type: array
                              items:
                                type: string
                                maxLength: 1000
                              description: A tag must be in one of these, such as `>=1.2 <2`.
                        description: Joined with `tags` by union.
                      tagList:
                        type: array
                        items:
                          type: string
                          maxLength: 1000
                        description: "`tag`, `tag@digest` or `digest`, chosen with no listing."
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
                            description: Patterns that none may match.
                          latest:
                            type: integer
                            minimum: 0
                            description: Only this many versions, and the tags that are none.
                      repos:
                        type: object
                        properties:
                          allow:
                            type: array
                            items:
                              type: string
                              maxLength: 1000
                            description: RE2 patterns for the whole name. With none, every name passes.
                          deny:
                            type: array
                            items:
                              type: string
                              maxLength: 1000
                            description: RE2 patterns that beat `allow`.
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
                        description: Replaces every match in `/<repository>` of a `registry` step.
                  description: As `sync` in a sync file.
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
                      description: Those not to mirror.
                    platform:
                      type: string
                      description: Puts this platform's manifest under the target tag.
                    platforms:
                      type: array
                      items:
                        type: string
                        maxLength: 1000
                      description: Keeps these platforms, in a new index.
                    existing:
                      type: string
                      enum:
                        - overwrite
                        - leave
                        - fail
                      description: What to do when a target tag has other content. The default is `overwrite`.
                    backup:
                      type: string
                      description: A template for the tag or reference that keeps what is overwritten.
                    referrers:
                      type: boolean
                      description: Also copies what names the image as its subject.
                    digestTags:
                      type: boolean
                      description: Also copies tags such as cosign's `sha256-<hex>.sig`.
                  description: Also mirrors every image that the cluster uses or retains.
                schedule:
                  type: string
                  description: A cron schedule. It beats `interval`.
                interval:
                  type: string
                  pattern: ^(([0-9]+([.][0-9]*)?|[.][0-9]+)(ns|us|µs|ms|s|m|h))+$
                  description: Between the end of a run and the next. With neither, it runs once per change.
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
                        description: The default is Larder's.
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
                        description: Paces requests.
                      reqConcurrent:
                        type: integer
                        minimum: 1
                        description: Limits requests at once.
                      createRepositories:
                        type: boolean
                        description: Creates missing ECR repositories, with the operator's AWS identity.
                  description: Laid over the operator's `upstreams.registries`.
                parallel:
                  type: integer
                  minimum: 1
                  maximum: 16
                  description: Images copied at once. The default is 2.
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
                      description: Of the spec that ran.
                    trigger:
                      type: string
                      description: The `larder.dev/trigger` annotation then.
                    startedAt:
                      type: string
                      format: date-time
                      description: When it began.
                    finishedAt:
                      type: string
                      format: date-time
                      description: When it ended.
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
                      description: Images by outcome.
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
                      description: The first 20.
                    warnings:
                      type: array
                      items:
                        type: string
                        maxLength: 1000
                      description: The first 20.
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
                  description: Runs in a row that had a failure.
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
                  description: Ready and Running.
                  x-kubernetes-list-type: map
                  x-kubernetes-list-map-keys:
                    - type

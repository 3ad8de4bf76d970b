# Generated from crds/ by scripts/generate.ts.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: repositories.larder.dev
spec:
  group: larder.dev
  scope: Cluster
  names:
    kind: Repository
    plural: repositories
    singular: repository
    shortNames:
      - repo
    categories:
      - larder
  versions:
    - name: v1alpha1
      served: true
      storage: true
      subresources:
        status: {}
      additionalPrinterColumns:
        - name: Repository
          type: string
          jsonPath: .spec.name
        - name: Status
          type: string
          jsonPath: .status.phase
        - name: Images
          type: integer
          jsonPath: .status.images
        - name: Age
          type: date
          jsonPath: .metadata.creationTimestamp
      schema:
        openAPIV3Schema:
          type: object
          description: Settings for the CachedImages of one repository. Pulls never depend on it.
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
              required:
                - name
              properties:
                name:
                  type: string
                  minLength: 1
                  maxLength: 1000
                  description: The repository, such as `docker.io/library/nginx`.
                pullSecretNames:
                  type: array
                  items:
                    type: string
                  description: Pull secrets for caching its images, tried before those of their pods.
                pullSecretsNamespace:
                  type: string
                  description: The namespace of those secrets. The default is Larder's.
                updateInterval:
                  type: string
                  pattern: ^(([0-9]+([.][0-9]*)?|[.][0-9]+)(ns|us|µs|ms|s|m|h))+$
                  description: How often its tags are refreshed from upstream, such as `6h`.
                updateFilters:
                  type: array
                  items:
                    type: string
                  description: If set, only images that match one of these RE2 patterns are refreshed.
            status:
              type: object
              properties:
                observedGeneration:
                  type: integer
                  format: int64
                  description: The generation of the spec that this status describes.
                images:
                  type: integer
                  description: The number of its CachedImages.
                phase:
                  type: string
                  enum:
                    - Ready
                    - Pulling
                    - ErrImagePull
                    - Unknown
                    - Invalid
                  description: A summary of the Ready condition.
                lastUpdate:
                  type: string
                  format: date-time
                  description: When its tags were last refreshed.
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
                  description: The Ready condition.
                  x-kubernetes-list-type: map
                  x-kubernetes-list-map-keys:
                    - type

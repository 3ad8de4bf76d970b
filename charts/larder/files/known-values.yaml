# Generated from scripts/chart-schema.ts by `make generate`.
global: true
image:
  repository: true
  tag: true
  digest: true
  pullPolicy: true
imagePullSecrets: true
nameOverride: true
fullnameOverride: true
caching: true
secretAccess: true
cacheEmbeddedImages: true
cachedImagesExpiryDelay: true
architectures: true
insecureRegistries: true
rootCertificateAuthorities:
  secretName: true
  keys: true
logins: true
mirrors: true
mapping: true
prePull: true
streamedImages: true
config: true
controllers:
  image:
    repository: true
    tag: true
    digest: true
    pullPolicy: true
  imagePullSecrets: true
  env: true
  resources: true
  podAnnotations: true
  podLabels: true
  podSecurityContext: true
  securityContext: true
  readinessProbe: true
  livenessProbe: true
  nodeSelector: true
  affinity: true
  tolerations: true
  topologySpreadConstraints: true
  priorityClassName: true
  dnsConfig: true
  replicas: true
  verbosity: true
  maxConcurrentCachedImageReconciles: true
  rescueFromCache: true
  webhook:
    dryRuns: true
    hostNetwork: true
    port: true
    metricsPort: true
    ignoredNamespaces: true
    ignoredImages: true
    acceptedImages: true
    ignorePullPolicyAlways: true
    objectSelector: true
    certificateIssuerRef: true
  pdb:
    create: true
    minAvailable: true
    maxUnavailable: true
  podMonitor:
    create: true
    scrapeInterval: true
    scrapeTimeout: true
    extraLabels: true
    relabelings: true
proxy:
  image:
    repository: true
    tag: true
    digest: true
    pullPolicy: true
  imagePullSecrets: true
  env: true
  resources: true
  podAnnotations: true
  podLabels: true
  podSecurityContext: true
  securityContext: true
  readinessProbe: true
  livenessProbe: true
  nodeSelector: true
  affinity: true
  tolerations: true
  topologySpreadConstraints: true
  priorityClassName: true
  dnsConfig: true
  mode: true
  containerdHostsDir: true
  containerdFallbackDir: true
  createPriorityClass: true
  updateStrategy: true
  hostNetwork: true
  hostPort: true
  hostIp: true
  metricsPort: true
  podMonitor:
    create: true
    scrapeInterval: true
    scrapeTimeout: true
    extraLabels: true
    relabelings: true
bootstrap:
  enabled: true
  images: true
  service:
    type: true
    nodePort: true
    annotations: true
cache:
  maxSize: true
  diskReserve: true
  env: true
  resources: true
registry:
  image:
    repository: true
    tag: true
    digest: true
    pullPolicy: true
  imagePullSecrets: true
  env: true
  resources: true
  podAnnotations: true
  podLabels: true
  podSecurityContext: true
  securityContext: true
  readinessProbe: true
  livenessProbe: true
  nodeSelector: true
  affinity: true
  tolerations: true
  topologySpreadConstraints: true
  priorityClassName: true
  dnsConfig: true
  replicas: true
  persistence:
    enabled: true
    accessModes: true
    storageClass: true
    size: true
    existingClaim: true
    s3: true
    s3ExistingSecret: true
    disableS3Redirections: true
    gcs: true
    gcsExistingSecret: true
    azure: true
    azureExistingSecret: true
  garbageCollection:
    schedule: true
    activeDeadlineSeconds: true
  service:
    type: true
  serviceAccount:
    create: true
    name: true
    annotations: true
    extraLabels: true
  pdb:
    create: true
    minAvailable: true
    maxUnavailable: true
  serviceMonitor:
    create: true
    scrapeInterval: true
    scrapeTimeout: true
    extraLabels: true
    relabelings: true
serviceAccount:
  create: true
  name: true
  annotations: true
  extraLabels: true
rbac:
  create: true
crds:
  install: true
networkPolicy:
  create: true
  nodeCidrs: true
  metricsFrom: true
prometheusRule:
  create: true
  extraLabels: true
  disabled: true
dashboard:
  create: true
  extraLabels: true

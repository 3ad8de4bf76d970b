# Where kube-image-keeper (kuik) has a value, Larder has the same key with the same meaning.
# docs/from-kuik.md lists what differs. `make generate` turns the comments below into docs/values.md.

# One image holds every component. `make image` builds it, and `make deploy` sets its name.
image:
  # Where the image is.
  repository: larder
  # By default, the chart's `appVersion`.
  tag: ""
  # Pins the image.
  digest: ""
  # The pull policy of Larder's pods.
  pullPolicy: IfNotPresent
# Pull secrets for Larder's own image.
imagePullSecrets: []

# Replaces the chart's name in objects' names.
nameOverride: ""
# Replaces the prefix of objects' names.
fullnameOverride: ""

# If false, Larder is only a webhook that applies `mapping` and `config.rewrite`, with no proxy, cache, CRDs or
# access to pull secrets.
caching: true

# If false, Larder reads no Secret outside its namespace, and does not rewrite pods that have a pull secret.
secretAccess: true

# How long an unused image is kept, unless a rollback needs it or upstream lacks it: days, or a duration such as 12h.
cachedImagesExpiryDelay: 30

# Also stores the images that containers name in arguments and variables, such as cert-manager's solver.
cacheEmbeddedImages: false

# Architectures to store beside the nodes' own, as for a node pool that is scaled to zero: `amd64`, or a platform
# such as `linux/arm/v7`.
architectures: []

# Hosts whose certificate is not checked, or that speak plain HTTP.
insecureRegistries: []

# A Secret in Larder's namespace with CA certificates to trust, for registries and object storage.
rootCertificateAuthorities: {}
#  secretName: company-ca
#  keys: [ca.crt]

# Credentials that belong to the cluster. Each takes a pull secret in Larder's namespace, or a cloud identity.
logins: []
#  - name: hub
#    match: docker.io
#    secretName: docker-hub
#  - name: ecr
#    match: "*.dkr.ecr.*.amazonaws.com"
#    cloud: aws
#    namespaceSelector: {matchLabels: {team: shop}} # who may pull private images with it

# Fallback registries: where to get an image when its own registry fails, in order.
mirrors: {}
#  docker.io:
#    - host: harbor.example.com
#      pathPrefix: hub
#      secretName: harbor
#  docker.io/bitnami: # pathPrefix replaces the key's path
#    - {host: docker.io, pathPrefix: bitnamilegacy}

# Rules that map one image to another before caching, as in image-mapper.
mapping: []
#  - pattern: docker.io/(.*)
#    replacement: harbor.example.com/hub/$1

# The `prePull` settings: pulling images onto nodes ahead of rollouts, and keeping them on pools.
prePull: {}
#  rollouts: true
#  pools: true
#  maxNodes: 20
#  diskReserve: 15%
#  diskBudget: 30%
#  exposePrivateImages: false

# Registries that the nodes stream images from. Those images are stored, but keep their names until a pull fails.
streamedImages: []

# Any of Larder's settings. They are merged over what the other values give.
config: {}

# The operator and the webhook. `proxy` and `registry` take the same keys from `env` on.
controllers:
  # Pods of the operator, and as many of the webhook.
  replicas: 2
  # The log level of every component: DEBUG, INFO, WARN or ERROR.
  verbosity: INFO
  # How many images the operator asks the cache to store at once.
  maxConcurrentCachedImageReconciles: 3
  # A pod that cannot pull a stored image under its own name gets the cache's name, in kube-system too.
  rescueFromCache: true
  webhook:
    # Rewrites a pod only if it passes a dry run, both as it was and as rewritten.
    dryRuns: true
    # For a control plane that cannot reach pods, as on EKS with an overlay network. Each replica then needs its own node.
    hostNetwork: false
    # The port that the control plane calls.
    port: 9443
    # The port for probes and metrics, with `hostNetwork` only.
    metricsPort: 9444
    # Namespaces whose pods are left alone.
    ignoredNamespaces: []
    # RE2 patterns for images that are not cached.
    ignoredImages: []
    # When not empty, RE2 patterns for the only images that are cached.
    acceptedImages: []
    # Skips containers with `imagePullPolicy: Always`.
    ignorePullPolicyAlways: false
    objectSelector:
      # Pods whose labels fail these tests are left alone.
      matchExpressions: []
    # With a `kind` and a `name`, cert-manager issues the webhook's certificate, and not the operator.
    certificateIssuerRef: {}
  # Requests and limits of each container.
  resources:
    requests: {cpu: 50m, memory: 96Mi}
    limits: {memory: 512Mi}
  # A PodDisruptionBudget.
  pdb: {create: false, minAvailable: 1, maxUnavailable: ""}
  # A PodMonitor for the Prometheus operator.
  podMonitor: {create: false, scrapeInterval: 60s, scrapeTimeout: 30s, extraLabels: {}, relabelings: []}
  # Environment variables, such as `HTTPS_PROXY`.
  env: []
  # Further pull secrets.
  imagePullSecrets: []
  # The pods' annotations.
  podAnnotations: {}
  # Further labels for the pods.
  podLabels: {}
  # Merged over the chart's own.
  podSecurityContext: {}
  # Merged over the chart's own.
  securityContext: {}
  # The probe's timings.
  readinessProbe: {}
  # The probe's timings.
  livenessProbe: {}
  # As in a pod's spec.
  nodeSelector: {}
  # As in a pod's spec.
  affinity: {}
  # As in a pod's spec.
  tolerations: []
  # As in a pod's spec.
  topologySpreadConstraints: []
  # As in a pod's spec.
  dnsConfig: {}
  # As in a pod's spec.
  priorityClassName: ""

# The DaemonSet that each node's runtime pulls from.
proxy:
  # `rewrite`: pods name the proxy in their images. `mirror`: containerd is told of it, and pods stay as they are.
  mode: rewrite
  # In mirror mode, containerd's registry `config_path`.
  containerdHostsDir: /etc/containerd/certs.d
  # The second directory of containerd's config_path, whose settings mirror mode keeps in force. "" means none.
  # The default goes only with the default above.
  containerdFallbackDir: /etc/docker/certs.d
  # If false, the proxy is reached through a host port on `hostIp`. That fails on some set-ups of Cilium, Calico eBPF,
  # CRI-O and IPv6, and a node has no proxy for a moment in an upgrade.
  hostNetwork: true
  # The port in rewritten image names.
  hostPort: 7439
  # The host port's address, without `hostNetwork`.
  hostIp: 127.0.0.1
  # The port for probes and metrics.
  metricsPort: 7440
  # Requests and limits of the proxy.
  resources:
    requests: {cpu: 50m, memory: 64Mi}
    limits: {memory: 512Mi}
  # By default, all taints.
  tolerations:
    - operator: Exists
  # By default the chart's own class, which has a high priority and never preempts a pod.
  priorityClassName: ""
  # If false, the chart makes no PriorityClass, for the proxy or for pre-pulls.
  createPriorityClass: true
  # By default a tenth of the nodes at a time. With `hostNetwork`, the new proxy starts first.
  updateStrategy: {}
  # A PodMonitor for the Prometheus operator.
  podMonitor: {create: false, scrapeInterval: 60s, scrapeTimeout: 30s, extraLabels: {}, relabelings: []}

# Lets a new node get its first images from the store, over plain HTTP at a node port that serves nothing else.
bootstrap:
  # The port also needs Larder's image in a registry, or `images`.
  enabled: true
  # Served beside the proxy's image, to anyone who reaches the port: pause, kube-proxy, the network plugin.
  images: []
  # The Service of that port. Its type is NodePort or LoadBalancer.
  service: {type: NodePort, nodePort: null, annotations: {}}

# The cache's container, in the pod that `registry` describes.
cache:
  # The cap on the store: a share of its volume or else of `registry.persistence.size`, a size such as 500Gi, or "" for
  # none. A share does not cap object storage.
  maxSize: 80%
  # How much of its node's disk the cache leaves free, as a share or a size. "" is 16%, or 15% with a volume or a bucket.
  diskReserve: ""
  # Environment variables for the cache.
  env: []
  # Requests and limits of the cache.
  resources:
    requests: {cpu: 100m, memory: 128Mi}
    limits: {memory: 1Gi}

# The store, and the pod that holds Distribution and the cache.
registry:
  # By default 2, each with a store of its own, or 1 with a volume or a bucket. A ReadWriteOnce volume allows only one.
  replicas: null
  # A Distribution 3 image to run in place of the one in Larder's image.
  image: {}
  persistence:
    # Puts the store on a volume. With no volume or object storage, each pod has a store on its node's disk, and
    # copies it from the others.
    enabled: false
    # The volume's access mode. ReadWriteMany lets replicas share it.
    accessModes: ReadWriteOnce
    # By default, the cluster's default class.
    storageClass: null
    # By default 20Gi for a volume, and otherwise 10Gi of the node's disk.
    size: ""
    # A claim to use in place of a new one.
    existingClaim: ""
    # The parameters of Distribution's S3 driver. With no keys and no Secret, the pod's identity is used.
    s3: {}
    # A Secret with `accessKey` and `secretKey`.
    s3ExistingSecret: ""
    # Sends layers through the cache, and not straight from the bucket to the nodes.
    disableS3Redirections: false
    # The parameters of Distribution's GCS driver.
    gcs: {}
    # A Secret with `credentials.json`.
    gcsExistingSecret: ""
    # The parameters of Distribution's Azure driver.
    azure: {}
    # A Secret with `accountname` and `accountkey`.
    azureExistingSecret: ""
  garbageCollection:
    # When to collect garbage, in cron syntax.
    schedule: 0 0 * * 0
    # A collection that takes longer is stopped.
    activeDeadlineSeconds: 600
  service:
    # The type of the cache's Service.
    type: ClusterIP
  # Cloud identity goes here, for storage and for `logins` alike.
  serviceAccount: {create: true, name: "", annotations: {}, extraLabels: {}}
  # Requests and limits of Distribution.
  resources:
    requests: {cpu: 50m, memory: 64Mi}
    limits: {memory: 1Gi}
  # A PodDisruptionBudget. With several replicas there is one anyway.
  pdb: {create: false, minAvailable: 1, maxUnavailable: ""}
  # A ServiceMonitor for the Prometheus operator.
  serviceMonitor: {create: false, scrapeInterval: 60s, scrapeTimeout: 30s, extraLabels: {}, relabelings: []}

# For the operator, the webhook and the proxy. With `create` off, the first two run as `name`.
serviceAccount: {create: true, name: "", annotations: {}, extraLabels: {}}

rbac:
  # If false, you grant the rights yourself.
  create: true

crds:
  # If false, you apply the CRDs in `files/crds` yourself.
  install: true

networkPolicy:
  # Limits ingress to each component's ports, except on the host's network.
  create: false
  # The networks of the nodes and the control plane. Empty admits any address to the cache and the webhook.
  nodeCidrs: []
  # NetworkPolicy peers that may read metrics. Empty admits all.
  metricsFrom: []

# Alert rules for the Prometheus Operator. They need the three monitors above.
prometheusRule:
  # Creates the PrometheusRule.
  create: false
  # Its labels.
  extraLabels: {}
  # Names of alerts to leave out.
  disabled: []

# A ConfigMap with a Grafana dashboard, under the label that Grafana's sidecar looks for.
dashboard:
  # Creates the ConfigMap.
  create: false
  # Its labels.
  extraLabels: {grafana_dashboard: "1"}

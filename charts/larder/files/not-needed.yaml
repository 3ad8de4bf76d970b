# Values of kuik that Larder accepts and does not need, with the reason that NOTES gives.
kubeVersion: the chart renders the same for every version of Kubernetes
installCRD: use crds.install
psp: Kubernetes no longer has PodSecurityPolicies
docker-registry-ui: the cache has a status page of its own
minio: the chart bundles no MinIO. Images are kept on a volume, unless registry.persistence names object storage
controllers.webhook.createCertificateIssuer: the operator issues the webhook's certificate, with no cert-manager
proxy.verbosity: controllers.verbosity sets the log level of every component
proxy.kubeApiRateLimits: the proxy never calls the API server
registry.httpSecret: each replica uploads to its own Distribution, so there is no secret to share
registry.garbageCollection.deleteUntagged: Larder frees what no image uses, tagged or not, and keeps images pinned by digest
registry.garbageCollection.image: &no-job the cache collects garbage in its own pod, with no Job
registry.garbageCollection.imagePullSecrets: *no-job
registry.garbageCollection.resources: *no-job
registry.garbageCollection.podSecurityContext: *no-job
registry.garbageCollection.securityContext: *no-job
registry.garbageCollection.nodeSelector: *no-job
registry.garbageCollection.affinity: *no-job
registry.garbageCollection.tolerations: *no-job

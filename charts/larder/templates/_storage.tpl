{{/* Which store the values choose, as YAML: `kind` (none, volume, s3, gcs or azure), `shared`, `replicas`, and
`scope` (shared, volume or ephemeral), which is the cache's `--store`. */}}
{{- define "larder.storage" -}}
{{- $persistence := .Values.registry.persistence -}}
{{- $chosen := list -}}
{{- if or $persistence.enabled $persistence.existingClaim }}{{ $chosen = list "volume" }}{{ end -}}
{{- range $driver := list "s3" "gcs" "azure" -}}
  {{- if get $persistence $driver -}}
    {{- $chosen = append $chosen $driver -}}
  {{- end -}}
{{- end -}}
{{- if gt (len $chosen) 1 -}}
  {{- fail (printf "registry.persistence chooses more than one store (%s): keep one of enabled, s3, gcs and azure" (join ", " $chosen)) -}}
{{- end -}}
{{- $given := .Values.registry.replicas -}}
{{- $replicas := kindIs "invalid" $given | ternary (empty $chosen | ternary 2 1) (int $given) -}}
{{- /* In place of kuik's bundled MinIO, one replica on a volume is as durable. */ -}}
{{- if and (not $chosen) (.Values.minio).enabled -}}
  {{- $chosen = list "volume" -}}
  {{- $replicas = min $replicas 1 -}}
{{- end -}}
{{- $kind := first $chosen | default "none" -}}
{{- $many := has "ReadWriteMany" (include "larder.accessModes" . | fromJsonArray) -}}
{{- $shared := or (has $kind (list "s3" "gcs" "azure")) (and (eq $kind "volume") $many) -}}
{{- if and (gt $replicas 1) (eq $kind "volume") (not $shared) -}}
  {{- fail (printf "registry.replicas is %d, and replicas cannot share this volume: set registry.persistence.accessModes to ReadWriteMany, or use s3, gcs or azure" $replicas) -}}
{{- end -}}
{{- $scope := $shared | ternary "shared" (eq $kind "none" | ternary "ephemeral" "volume") -}}
{{- dict "kind" $kind "scope" $scope "shared" $shared "replicas" $replicas "onDisk" (has $kind (list "none" "volume")) | toYaml -}}
{{- end -}}

{{/* As JSON. kuik takes one mode as a string, and this chart also takes a list. */}}
{{- define "larder.accessModes" -}}
{{- $modes := .Values.registry.persistence.accessModes -}}
{{- kindIs "slice" $modes | ternary $modes (list $modes) | toJson -}}
{{- end -}}

{{/* Takes a quantity such as 1.5Gi. */}}
{{- define "larder.bytes" -}}
{{- $number := regexFind "^[0-9.]+" . -}}
{{- $units := dict "" 1 "k" 1e3 "M" 1e6 "G" 1e9 "T" 1e12 "P" 1e15 "Ki" 1024 "Mi" 1048576 "Gi" 1073741824 "Ti" 1099511627776 "Pi" 1125899906842624 -}}
{{- mulf $number (get $units (trimPrefix $number .)) | int64 -}}
{{- end -}}

{{- define "larder.storeSize" -}}
{{- .Values.registry.persistence.size | default (eq (include "larder.storage" . | fromYaml).kind "none" | ternary "10Gi" "20Gi") -}}
{{- end -}}

{{/* The cap on the store, or nothing. The cache works out a share of a volume itself, from the volume's real size. */}}
{{- define "larder.maxSize" -}}
{{- $cap := .Values.cache.maxSize | default "" -}}
{{- if or (not (hasSuffix "%" $cap)) (include "larder.storeClaim" .) -}}
  {{- $cap -}}
{{- else if (include "larder.storage" . | fromYaml).onDisk -}}
  {{- div (mul (include "larder.storeSize" . | include "larder.bytes") (trimSuffix "%" $cap)) 102400 }}Ki
{{- end -}}
{{- end -}}

{{/* The parameters of the object storage driver, as YAML. kuik took their names in any case. */}}
{{- define "larder.driverParameters" -}}
{{- $kind := (include "larder.storage" . | fromYaml).kind -}}
{{- $parameters := dict -}}
{{- range $key, $value := get .Values.registry.persistence $kind | default dict -}}
  {{- $_ := set $parameters (lower $key) $value -}}
{{- end -}}
{{- range $key := get (dict "s3" (list "bucket") "gcs" (list "bucket") "azure" (list "container")) $kind | default list -}}
  {{- $_ := get $parameters $key | required (printf "registry.persistence.%s.%s is missing" $kind $key) -}}
{{- end -}}
{{- include "larder.checkDriver" (list $kind $parameters) -}}
{{- toYaml $parameters -}}
{{- end -}}

{{/* Storage keys written in the values, as YAML, under the names that an existing Secret has. */}}
{{- define "larder.inlineKeys" -}}
{{- $parameters := include "larder.driverParameters" . | fromYaml -}}
{{- $keys := dict -}}
{{- range $parameter, $key := dict "accesskey" "accessKey" "secretkey" "secretKey" "accountkey" "accountkey" -}}
  {{- with get $parameters $parameter }}{{ $_ := set $keys $key (toString .) }}{{ end -}}
{{- end -}}
{{- toYaml $keys -}}
{{- end -}}

{{- define "larder.storageDriver" -}}
{{- $persistence := .Values.registry.persistence -}}
{{- $kind := (include "larder.storage" . | fromYaml).kind -}}
{{- $given := include "larder.driverParameters" . | fromYaml -}}
{{- $defaults := dict -}}
{{- if eq $kind "s3" -}}
  {{- /* Distribution 2 implied path style with an endpoint, and most such servers need it. */ -}}
  {{- if $given.regionendpoint -}}
    {{- $defaults = dict "forcepathstyle" true "region" "us-east-1" -}}
  {{- else -}}
    {{- with include "larder.newRegionEndpoint" $given.region }}{{ $_ := set $given "regionendpoint" . }}{{ end -}}
  {{- end -}}
{{- else if and (eq $kind "gcs") $persistence.gcsExistingSecret -}}
  {{- $defaults = dict "keyfile" "/run/larder/gcs/credentials.json" -}}
{{- else if eq $kind "azure" -}}
  {{- if not (or $given.accountname $persistence.azureExistingSecret) -}}
    {{- fail "registry.persistence.azure needs accountname, or registry.persistence.azureExistingSecret" -}}
  {{- end -}}
  {{- $keyed := or $given.accountkey $persistence.azureExistingSecret | empty | not -}}
  {{- $defaults = dict "credentials" (dict "type" (ternary "shared_key" "default_credentials" $keyed)) -}}
{{- end -}}
{{- if has $kind (list "none" "volume") -}}
filesystem: {rootdirectory: /var/lib/registry}
{{- else -}}
{{- dict $kind (mergeOverwrite $defaults (omit $given "accesskey" "secretkey" "accountkey")) | toYaml -}}
{{- end -}}
{{- end -}}

{{/* The Secret with the CAs that Distribution needs, or nothing. It reads them once, and only a bucket calls for them. */}}
{{- define "larder.bucketAuthorities" -}}
{{- if not (include "larder.storage" . | fromYaml).onDisk }}{{ (.Values.rootCertificateAuthorities).secretName | default "" }}{{ end -}}
{{- end -}}

{{/* There is no `storage.cache`: after a collection it would claim blobs that are gone. */}}
{{- define "larder.distributionConfig" -}}
version: "0.1"
log:
  level: warn
  formatter: json
  accesslog: {disabled: true}
http:
  addr: 127.0.0.1:5000
  # Signs the state of uploads, which only the cache beside it can reach.
  secret: loopback
# An index is stored unchanged, with only the children that the nodes need.
validation: {disabled: true}
storage:
  {{- include "larder.storageDriver" . | nindent 2 }}
  delete: {enabled: true}
  # The signer overrides this.
  redirect: {disable: true}
  maintenance:
    # Garbage collection does this, and Distribution would walk every repository for it.
    uploadpurging: {enabled: false}
{{- end -}}

{{/* Matches the variables that would make Distribution unsafe for Larder, or unreachable. */}}
{{- define "larder.refusedEnv" -}}
^REGISTRY_(STORAGE_(CACHE|DELETE|MAINTENANCE_READONLY|FILESYSTEM_ROOTDIRECTORY)|REDIS|PROXY|AUTH|VALIDATION|HTTP_(ADDR|NET|HOST|PREFIX|TLS))
{{- end -}}

{{/* For Distribution, and for the cache, which lists the bucket and deletes from it. */}}
{{- define "larder.storageEnv" -}}
{{- $kind := (include "larder.storage" . | fromYaml).kind -}}
{{- $secret := get .Values.registry.persistence (printf "%sExistingSecret" $kind) -}}
{{- $keys := get (dict "s3" (list "accessKey" "secretKey") "azure" (list "accountname" "accountkey")) $kind | default list -}}
{{- if not $secret -}}
  {{- $secret = include "larder.name" (list . "storage") -}}
  {{- $keys = include "larder.inlineKeys" . | fromYaml | keys | sortAlpha -}}
{{- end -}}
- {name: OTEL_TRACES_EXPORTER, value: none}
{{- if include "larder.bucketAuthorities" . }}
- {name: SSL_CERT_DIR, value: /run/larder/authorities}
{{- end }}
{{- range $keys }}
- name: REGISTRY_STORAGE_{{ upper $kind }}_{{ upper . }}
  valueFrom:
    secretKeyRef: {name: {{ quote $secret }}, key: {{ . }}}
{{- end }}
{{- include "larder.bucketProxyEnv" . }}
{{- range .Values.registry.env }}
{{- if not (regexMatch (include "larder.refusedEnv" $) .name) }}
{{ list . | toYaml }}
{{- end }}
{{- end }}
{{- end -}}

{{- define "larder.storageMounts" -}}
{{- $storage := include "larder.storage" . | fromYaml -}}
- {name: distribution, mountPath: /etc/distribution, readOnly: true}
{{- if $storage.onDisk }}
- {name: data, mountPath: /var/lib/registry}
{{- else if and (eq $storage.kind "gcs") .Values.registry.persistence.gcsExistingSecret }}
- {name: gcs, mountPath: /run/larder/gcs, readOnly: true}
{{- end }}
{{- end -}}

{{/* Only one pod may write to a volume that is not shared, and only a StatefulSet guarantees that. */}}
{{- define "larder.cacheKind" -}}
{{- $storage := include "larder.storage" . | fromYaml -}}
{{- and (eq $storage.kind "volume") (not $storage.shared) | ternary "StatefulSet" "Deployment" -}}
{{- end -}}

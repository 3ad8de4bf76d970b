{{/* Larder's one configuration file: what the values give, with `config` merged over it. */}}
{{- define "larder.config" -}}
{{- $given := deepCopy (.Values.config | default dict) -}}
{{- range $path, $value := dict "webhook.caching" "caching" "webhook.dryRuns" "controllers.webhook.dryRuns" "operator.secretAccess" "secretAccess" "proxy.port" "proxy.hostPort" "proxy.formerPorts" "proxy.hostPort" "proxy.mode" "proxy.mode" -}}
  {{- $keys := splitList "." $path -}}
  {{- if hasKey (get $given (first $keys) | default dict) (last $keys) -}}
    {{- fail (printf "config.%s also decides what is installed: set the value %s instead" $path $value) -}}
  {{- end -}}
{{- end -}}
{{- $upstreams := include "larder.config.upstreams" . | fromYaml -}}
{{- $config := mergeOverwrite (include "larder.config.values" . | fromYaml) $given (dict "upstreams" $upstreams) -}}
{{- toYaml $config -}}
{{- end -}}

{{- define "larder.config.values" -}}
{{- $webhook := .Values.controllers.webhook -}}
{{- $verbosity := .Values.controllers.verbosity | toString | lower -}}
{{- $delay := .Values.cachedImagesExpiryDelay | toString -}}
log:
  {{- /* In kuik, a number is a depth of debugging. */}}
  level: {{ regexMatch "^[0-9]+$" $verbosity | ternary (eq $verbosity "0" | ternary "info" "debug") $verbosity }}
cache:
  platforms:
    {{- range .Values.architectures }}
    - {{ contains "/" . | ternary . (printf "linux/%s" .) | quote }}
    {{- else }} []
    {{- end }}
  {{- with include "larder.maxSize" . }}
  maxSize: {{ quote . }}
  {{- end }}
garbageCollection:
  schedule: {{ .Values.registry.garbageCollection.schedule | default "" | quote }}
  deadline: {{ int .Values.registry.garbageCollection.activeDeadlineSeconds | default 600 }}s
proxy:
  port: {{ int .Values.proxy.hostPort }}
  {{- with include "larder.formerPorts" . | fromJsonArray }}
  formerPorts: {{ toJson . }}
  {{- end }}
  mode: {{ .Values.proxy.mode }}
webhook:
  caching: {{ .Values.caching }}
  {{- if and (include "larder.rewrites" .) (not (include "larder.dryRuns" .)) }}
  dryRuns: false
  {{- end }}
  ignorePullPolicyAlways: {{ $webhook.ignorePullPolicyAlways | default false }}
  {{- range $key := list "ignoredNamespaces" "ignoredImages" "acceptedImages" "objectSelector" }}
  {{- with get $webhook $key }}
  {{- dict $key . | toYaml | nindent 2 }}
  {{- end }}
  {{- end }}
  {{- with .Values.streamedImages }}
  streamedImages: {{ toJson . }}
  {{- end }}
{{- with .Values.prePull }}
prePull: {{ toJson . }}
{{- end }}
rewrite:
  mapping: {{ .Values.mapping | default list | toJson }}
operator:
  expiryDelay: {{ regexMatch "^[0-9.]+$" $delay | ternary (printf "%vh" (mulf (float64 $delay) 24)) $delay | quote }}
  {{- if .Values.cacheEmbeddedImages }}
  embeddedImages: true
  {{- end }}
  maxConcurrentFills: {{ int .Values.controllers.maxConcurrentCachedImageReconciles }}
  {{- if eq (toString .Values.controllers.rescueFromCache) "false" }}
  rescueFromCache: false
  {{- end }}
  secretAccess: {{ and .Values.caching .Values.secretAccess }}
{{- end -}}

{{/* These lists are joined with those of `config.upstreams`, where a merge would replace them. */}}
{{- define "larder.config.upstreams" -}}
{{- $given := (.Values.config).upstreams | default dict -}}

{{- $caFiles := $given.caFiles | default list -}}
{{- with (.Values.rootCertificateAuthorities).secretName -}}
  {{- range $.Values.rootCertificateAuthorities.keys | default nil | required "rootCertificateAuthorities.keys must name the certificates in the Secret" -}}
    {{- $caFiles = append $caFiles (printf "/run/larder/authorities/%s" .) -}}
  {{- end -}}
{{- end -}}

{{- $logins := list -}}
{{- range .Values.logins -}}
  {{- if eq (empty .secretName) (empty .cloud) -}}
    {{- fail (printf "the credential %s needs either secretName or cloud" .name) -}}
  {{- end -}}
  {{- $credential := omit . "secretName" -}}
  {{- with .secretName }}{{ $_ := set $credential "file" (printf "/run/larder/logins/%s.json" .) }}{{ end -}}
  {{- $logins = append $logins $credential -}}
{{- end -}}

{{- $hosts := dict -}}
{{- range .Values.insecureRegistries -}}
  {{- $_ := set $hosts (regexReplaceAll "^https?://|/$" . "") (dict "insecure" true) -}}
{{- end -}}
{{- $paths := $given.mirroredPaths | default list -}}
{{- range $key, $entries := .Values.mirrors -}}
  {{- $host := regexReplaceAll "^https?://|/\\*?$" $key "" -}}
  {{- $mirrors := list -}}
  {{- range $entries -}}
    {{- $mirror := omit . "secretName" -}}
    {{- with .secretName }}{{ $_ := set $mirror "loginFile" (printf "/run/larder/logins/%s.json" .) }}{{ end -}}
    {{- $mirrors = append $mirrors $mirror -}}
  {{- end -}}
  {{- if not (contains "/" $host) -}}
    {{- $_ := set $hosts $host (merge (dict "mirrors" $mirrors) (get $hosts $host | default dict)) -}}
  {{- else if regexMatch "^([^/]*[.:*][^/]*|localhost)(/[a-z0-9][a-z0-9._-]*)+$" $host -}}
    {{- $paths = append $paths (dict "path" $host "mirrors" $mirrors) -}}
  {{- else -}}
    {{- fail (printf "the key %s of mirrors must be a host, or a host and a path with no tag, such as docker.io/bitnami" $key) -}}
  {{- end -}}
{{- end -}}
{{- /* Only the first entry that matches a host applies, so a host gets one entry, before any pattern. */ -}}
{{- $rest := list -}}
{{- range $given.registries -}}
  {{- if hasKey $hosts .host }}{{ $_ := mergeOverwrite (get $hosts .host) . }}{{ else }}{{ $rest = append $rest . }}{{ end -}}
{{- end -}}
{{- $registries := list -}}
{{- range $host, $settings := $hosts -}}
  {{- if contains "*" $host -}}
    {{- $rest = append $rest (set $settings "host" $host) -}}
  {{- else -}}
    {{- $registries = append $registries (set $settings "host" $host) -}}
  {{- end -}}
{{- end -}}

caFiles: {{ toJson $caFiles }}
logins: {{ concat $logins ($given.logins | default list) | default list | toJson }}
registries: {{ concat $registries $rest | default list | toJson }}
{{- with $paths }}
mirroredPaths: {{ toJson . }}
{{- end }}
{{- end -}}

{{/* What the operator and the webhook read once, at their start. */}}
{{- define "larder.startSettings" -}}
{{- list .Values.caching .Values.secretAccess .Values.proxy.mode .Values.proxy.hostPort | toJson -}}
{{- end -}}

{{/* Fails for driver parameters at which Distribution would crash. Takes (list "s3" parameters). */}}
{{- define "larder.checkDriver" -}}
{{- $kind := first . -}}
{{- $given := last . -}}
{{- $wrong := dict -}}
{{- if eq $kind "s3" -}}
  {{- if not (or $given.region $given.regionendpoint) -}}
    {{- fail "registry.persistence.s3 needs region, or regionendpoint for a server other than AWS" -}}
  {{- else if not (or $given.regionendpoint (regexMatch "^[a-z]+(-[a-z]+)+-[0-9]+$" (toString $given.region))) -}}
    {{- $_ := set $wrong "region" "a region of AWS such as eu-west-1, unless regionendpoint is set" -}}
  {{- end -}}
  {{- range $key := list "chunksize" "multipartcopychunksize" -}}
    {{- $bytes := get $given $key | int64 -}}
    {{- if and (hasKey $given $key) (or (lt $bytes 5242880) (gt $bytes 5368709120)) -}}
      {{- $_ := set $wrong $key "a number of bytes from 5242880 to 5368709120" -}}
    {{- end -}}
  {{- end -}}
  {{- range $key := list "secure" "skipverify" "v4auth" "encrypt" "forcepathstyle" "usedualstack" "usefipsendpoint" "accelerate" -}}
    {{- if and (hasKey $given $key) (not (regexMatch "^(1|0|t|f|T|F|true|false|TRUE|FALSE|True|False)$" (get $given $key | toString))) -}}
      {{- $_ := set $wrong $key "true or false" -}}
    {{- end -}}
  {{- end -}}
  {{- if and (eq (toString $given.v4auth) "false") (not $given.regionendpoint) -}}
    {{- $_ := set $wrong "v4auth" "true on AWS" -}}
  {{- end -}}
  {{- $classes := "NONE STANDARD REDUCED_REDUNDANCY STANDARD_IA ONEZONE_IA INTELLIGENT_TIERING OUTPOSTS GLACIER_IR EXPRESS_ONEZONE" -}}
  {{- if and (hasKey $given "storageclass") (not (has (toString $given.storageclass | upper) (splitList " " $classes))) -}}
    {{- $_ := set $wrong "storageclass" (printf "one of %s" $classes) -}}
  {{- end -}}
  {{- $acls := "private public-read public-read-write authenticated-read aws-exec-read bucket-owner-read bucket-owner-full-control" -}}
  {{- if and (hasKey $given "objectacl") (not (has $given.objectacl (splitList " " $acls))) -}}
    {{- $_ := set $wrong "objectacl" (printf "one of %s" $acls) -}}
  {{- end -}}
  {{- if and (hasKey $given "multipartcopymaxconcurrency") (lt (int64 $given.multipartcopymaxconcurrency) 1) -}}
    {{- $_ := set $wrong "multipartcopymaxconcurrency" "a number from 1" -}}
  {{- end -}}
  {{- with $given.multipartcopythresholdsize -}}
    {{- if or (le (int64 .) 0) (gt (int64 .) 5368709120) }}{{ $_ := set $wrong "multipartcopythresholdsize" "a number of bytes up to 5368709120" }}{{ end -}}
  {{- end -}}
  {{- if and $given.redirectendpoint (not (regexMatch "^[a-z]+://[^/?]+/?$" (toString $given.redirectendpoint))) -}}
    {{- $_ := set $wrong "redirectendpoint" "a URL with no path, such as https://cdn.example" -}}
  {{- end -}}
{{- else if eq $kind "gcs" -}}
  {{- $bytes := int64 $given.chunksize -}}
  {{- if and (hasKey $given "chunksize") (or (le $bytes 0) (mod $bytes 262144)) }}{{ $_ := set $wrong "chunksize" "a multiple of 262144" }}{{ end -}}
  {{- if and $given.maxconcurrency (not (regexMatch "^[0-9]+$" (toString $given.maxconcurrency))) }}{{ $_ := set $wrong "maxconcurrency" "a number" }}{{ end -}}
{{- else if eq $kind "azure" -}}
  {{- range $key := list "container" "accountname" "realm" "rootdirectory" "serviceurl" -}}
    {{- if and (get $given $key) (not (kindIs "string" (get $given $key))) }}{{ $_ := set $wrong $key "text in quotes" }}{{ end -}}
  {{- end -}}
  {{- if and $given.skipverify (not (kindIs "bool" $given.skipverify)) }}{{ $_ := set $wrong "skipverify" "true or false, with no quotes" }}{{ end -}}
  {{- if kindIs "string" $given.max_retries }}{{ $_ := set $wrong "max_retries" "a number, with no quotes" }}{{ end -}}
  {{- if and $given.retry_delay (not (regexMatch "^([0-9.]+(ns|us|ms|s|m|h))+$" (toString $given.retry_delay))) -}}
    {{- $_ := set $wrong "retry_delay" "a duration such as 100ms" -}}
  {{- end -}}
  {{- if and $given.accountkey (not (regexMatch "^([A-Za-z0-9+/]{4})*([A-Za-z0-9+/]{2}[A-Za-z0-9+/=]=)?\\s*$" (toString $given.accountkey))) -}}
    {{- fail "registry.persistence.azure.accountkey must be in base64, as Azure shows it" -}}
  {{- end -}}
{{- end -}}
{{- /* These messages leave the value out, since it may hold a key. */ -}}
{{- if and (ne $kind "s3") (hasKey $given "credentials") -}}
  {{- if not (kindIs "map" $given.credentials) -}}
    {{- fail (printf "registry.persistence.%s.credentials must be a map" $kind) -}}
  {{- else if and (eq $kind "azure") (not (has $given.credentials.type (list nil "shared_key" "client_secret" "default_credentials"))) -}}
    {{- fail "registry.persistence.azure.credentials.type must be shared_key, client_secret or default_credentials" -}}
  {{- end -}}
{{- end -}}
{{- range $key, $expected := $wrong -}}
  {{- fail (printf "registry.persistence.%s.%s is %v, and must be %s" $kind $key (get $given $key) $expected) -}}
{{- end -}}
{{- end -}}

{{/* The endpoint of a region that is newer than Distribution's AWS library, which would refuse it. Takes the region. */}}
{{- define "larder.newRegionEndpoint" -}}
{{- $known := list
  "af-south-1" "ap-east-1" "ap-northeast-[1-3]" "ap-south-[12]" "ap-southeast-[1-4]" "ca-(central|west)-1" "cn-north(west)?-1"
  "eu-(central|south)-[12]" "eu-north-1" "eu-west-[1-3]" "il-central-1" "me-(central|south)-1" "sa-east-1" "us-(east|west)-[12]"
  "us-(gov|iso)-(east|west)-1" "us-isob-east-1" -}}
{{- if not (regexMatch (printf "^(%s)$" (join "|" $known)) .) -}}
https://s3.{{ . }}.amazonaws.{{ hasPrefix "eusc-" . | ternary "eu" "com" }}
{{- end -}}
{{- end -}}

{{/*
The HTTP proxy of `controllers.env`, for Distribution's way to a bucket. A server in the cluster is reached directly, and so
is the metadata service that gives the pod its identity. The clouds' libraries for Node need its address spelled out.
*/}}
{{- define "larder.bucketProxyEnv" -}}
{{- $endpoint := (include "larder.driverParameters" . | fromYaml).regionendpoint | default "" | toString -}}
{{- $inCluster := regexMatch "^(https?://)?([^.:/]+(\\.[^.:/]+\\.svc(\\.[^:/]*)?)?)(:[0-9]+)?(/|$)" $endpoint -}}
{{- $ownProxy := false -}}
{{- range .Values.registry.env }}{{ $ownProxy = or $ownProxy (regexMatch "(?i)^(https?|no)_proxy$" .name) }}{{ end -}}
{{- $env := dict -}}
{{- range .Values.controllers.env -}}
  {{- if regexMatch "(?i)^(https?|no)_proxy$" .name }}{{ $_ := set $env .name (deepCopy .) }}{{ end -}}
{{- end -}}
{{- if and $env (not (or $inCluster $ownProxy (include "larder.storage" . | fromYaml).onDisk)) -}}
{{- if not (or $env.NO_PROXY $env.no_proxy) }}{{ $_ := set $env "NO_PROXY" (dict "name" "NO_PROXY") }}{{ end -}}
{{- range $name, $variable := $env -}}
  {{- if and (eq (upper $name) "NO_PROXY") (not $variable.valueFrom) -}}
    {{- $_ := set $variable "value" (list $variable.value "169.254.0.0/16" "169.254.169.254" | compact | join ",") -}}
  {{- end }}
{{ list $variable | toYaml }}
{{- end -}}
{{- end -}}
{{- end -}}

{{/* Not empty if nodes are sent to the bucket. They are not when it may need a CA that they lack. */}}
{{- define "larder.signsUrls" -}}
{{- $unverified := (include "larder.driverParameters" . | fromYaml).skipverify -}}
{{- $refused := or .Values.registry.persistence.disableS3Redirections (include "larder.bucketAuthorities" .) $unverified -}}
{{- if not (or $refused (include "larder.storage" . | fromYaml).onDisk) }}true{{ end -}}
{{- end -}}

{{/*
A second Distribution, which only signs URLs. One that redirects fails every read of a blob when it cannot sign, so the
store itself must not depend on it.
*/}}
{{- define "larder.signer" -}}
- name: signer
  restartPolicy: Always
  {{- include "larder.distributionImage" . | nindent 2 }}
  {{- include "larder.securityContext" (list . "cache") | nindent 2 }}
  terminationMessagePolicy: FallbackToLogsOnError
  command: [registry, serve, /etc/distribution/config.yml]
  env:
    - {name: REGISTRY_HTTP_ADDR, value: "127.0.0.1:5002"}
    - {name: REGISTRY_STORAGE_REDIRECT_DISABLE, value: "false"}
    {{- range include "larder.storageEnv" . | fromYamlArray }}
    {{- if not (regexMatch "^REGISTRY_(HTTP_DEBUG|STORAGE_REDIRECT)" .name) }}
    - {{ toJson . }}
    {{- end }}
    {{- end }}
  resources:
    requests: {cpu: 10m, memory: 32Mi}
    limits: {memory: 256Mi}
  volumeMounts:
    {{- include "larder.storageMounts" . | nindent 4 }}
{{- end -}}

{{/* What the components' pods have in common. */}}

{{/* Takes (list $ "component" settings), where a change to the settings restarts the pods. */}}
{{- define "larder.podMetadata" -}}
{{- $component := slice . 0 2 -}}
{{- $values := get (first .).Values (include "larder.section" $component) -}}
{{- $annotations := dict "larder.dev/settings" (toJson (last .) | sha256sum | trunc 16) "kubectl.kubernetes.io/default-container" (last $component) -}}
{{- if and (eq (last $component) "proxy") (eq (first .).Values.proxy.mode "mirror") -}}
  {{- $_ := set $annotations "larder.dev/serves-canary" "true" -}}
{{- end -}}
{{- /* The cluster autoscaler keeps a node whose pod has an emptyDir, unless it is told that the volume is scratch space. */ -}}
{{- $scratch := dict -}}
{{- with get (dict "operator" "tmp" "cache" "spool,data") (last $component) -}}
  {{- $scratch = dict "cluster-autoscaler.kubernetes.io/safe-to-evict-local-volumes" . -}}
{{- end -}}
{{- $labels := include "larder.selector" $component | fromYaml -}}
{{- if eq (last $component) "proxy" }}{{ $_ := set $labels "larder.dev/port" ((first .).Values.proxy.hostPort | int | toString) }}{{ end -}}
{{- if eq (last $component) "cache" }}{{ $_ := set $labels "larder.dev/store" (include "larder.storage" (first .) | fromYaml).scope }}{{ end -}}
labels:
  {{- merge $labels ($values.podLabels | default dict) | toYaml | nindent 2 }}
annotations:
  {{- merge $annotations ($values.podAnnotations | default dict) $scratch | toYaml | nindent 2 }}
{{- end -}}

{{- define "larder.podSpec" -}}
{{- $root := first . -}}
{{- $values := get $root.Values (include "larder.section" .) -}}
{{- $security := dict "runAsNonRoot" true "runAsUser" 65532 "runAsGroup" 65532 "fsGroup" 65532 "fsGroupChangePolicy" "OnRootMismatch" "seccompProfile" (dict "type" "RuntimeDefault") -}}
serviceAccountName: {{ include "larder.serviceAccountName" . | quote }}
enableServiceLinks: false
{{- /* Process 1 ignores a SIGTERM that comes before its handler, so a pod deleted as it starts would sit out its grace period. */}}
shareProcessNamespace: true
securityContext:
  {{- mergeOverwrite $security ($values.podSecurityContext | default dict) | toYaml | nindent 2 }}
nodeSelector:
  {{- mergeOverwrite (dict "kubernetes.io/os" "linux") ($values.nodeSelector | default dict) | toYaml | nindent 2 }}
{{- with concat ($root.Values.imagePullSecrets | default list) ($values.imagePullSecrets | default list) | uniq }}
imagePullSecrets:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- $placement := pick $values "affinity" "tolerations" "priorityClassName" "dnsConfig" }}
{{- if eq (last .) "proxy" }}
{{- $_ := set $placement "affinity" (include "larder.proxyAffinity" $root | fromYaml) }}
{{- if include "larder.ownPriorityClass" $root }}{{ $_ := set $placement "priorityClassName" (include "larder.name" .) }}{{ end }}
{{- end }}
{{- range $key, $value := $placement }}
{{- with $value }}
{{ dict $key . | toYaml }}
{{- end }}
{{- end }}
{{- $replicas := eq (last .) "cache" | ternary (include "larder.storage" $root | fromYaml).replicas $values.replicas }}
{{- if $values.topologySpreadConstraints }}
topologySpreadConstraints:
  {{- toYaml $values.topologySpreadConstraints | nindent 2 }}
{{- else if gt (int $replicas) 1 }}
topologySpreadConstraints:
  - topologyKey: kubernetes.io/hostname
    maxSkew: 1
    whenUnsatisfiable: ScheduleAnyway
    {{- /* Pods that a rollout is about to remove must not count. */}}
    matchLabelKeys: [pod-template-hash]
    labelSelector:
      matchLabels:
        {{- include "larder.selector" . | nindent 8 }}
{{- end }}
{{- end -}}

{{- define "larder.securityContext" -}}
{{- $root := first . -}}
{{- $security := dict "allowPrivilegeEscalation" false "readOnlyRootFilesystem" true "capabilities" (dict "drop" (list "ALL")) -}}
{{- if and (eq (last .) "proxy") (eq $root.Values.proxy.mode "mirror") -}}
{{- /* containerd's directory belongs to root, and a file that the proxy replaces keeps its owner. */ -}}
{{- $security = merge $security (dict "runAsUser" 0 "runAsGroup" 0 "runAsNonRoot" false "capabilities" (dict "add" (list "CHOWN"))) -}}
{{- end -}}
securityContext:
  {{- mergeOverwrite $security ((get $root.Values (include "larder.section" .)).securityContext | default dict) | toYaml | nindent 2 }}
{{- end -}}

{{/* A component's own container, up to the arguments that every component takes. More may follow. */}}
{{- define "larder.container" -}}
{{- $values := get (first .).Values (include "larder.section" .) -}}
{{- $port := include "larder.adminPort" . | int -}}
name: {{ last . }}
{{ include "larder.image" . }}
{{ include "larder.securityContext" . }}
terminationMessagePolicy: FallbackToLogsOnError
startupProbe:
  {{- if eq (last .) "proxy" }}
  {{- /* A request could be answered by the proxy that this one replaces, which shares its ports. */}}
  exec:
    command: [node, -e, "fs.accessSync('/dev/shm/started')"]
  {{- else }}
  httpGet: {path: /healthz, port: {{ $port }}}
  {{- end }}
  initialDelaySeconds: 1
  periodSeconds: 1
  timeoutSeconds: 5
  failureThreshold: 120
{{- /* A process that hangs cannot drain, so it gets no grace period. Pulls wait on the proxy, so it is probed most often. */}}
{{- $liveness := dict "periodSeconds" (eq (last .) "proxy" | ternary 5 10) "timeoutSeconds" 5 "terminationGracePeriodSeconds" 1 }}
{{- $probes := dict
  "readinessProbe" (dict "httpGet" (dict "path" "/readyz" "port" $port) "periodSeconds" 3 "timeoutSeconds" 3)
  "livenessProbe" (set $liveness "httpGet" (dict "path" "/healthz" "port" $port)) }}
{{- range $key, $probe := $probes }}
{{ $key }}:
  {{- mergeOverwrite $probe (omit (get $values $key | default dict) "httpGet" "tcpSocket" "exec" "grpc") | toYaml | nindent 2 }}
{{- end }}
{{- /* The proxy runs on every node, so it saves memory. On a busy node, V8's queue of functions to optimise takes 10 MB. */}}
command: [node, {{ if eq (last .) "proxy" }}--max-semi-space-size=2, --no-concurrent-recompilation, {{ end }}/app/{{ last . }}.js]
args:
  - --config=/etc/larder/config.yaml
  - --admin-port={{ $port }}
{{- end -}}

{{/* The configuration is mounted as a directory, which the kubelet keeps up to date. */}}
{{- define "larder.mounts" -}}
- {name: config, mountPath: /etc/larder, readOnly: true}
{{- if (.Values.rootCertificateAuthorities).secretName }}
- {name: authorities, mountPath: /run/larder/authorities, readOnly: true}
{{- end }}
{{- end -}}

{{- define "larder.volumes" -}}
- name: config
  configMap:
    name: {{ include "larder.name" (list . "config") }}
{{- with (.Values.rootCertificateAuthorities).secretName }}
- name: authorities
  secret:
    secretName: {{ . | quote }}
{{- end }}
{{- end -}}

{{/* The Secrets that `logins` and `mirrors` name, as JSON. */}}
{{- define "larder.loginSecrets" -}}
{{- $names := list -}}
{{- range .Values.logins }}{{ $names = append $names .secretName }}{{ end -}}
{{- range .Values.mirrors }}{{ range . }}{{ $names = append $names .secretName }}{{ end }}{{ end -}}
{{- $names | compact | uniq | sortAlpha | toJson -}}
{{- end -}}

{{/* The Secret and key of each login and CA that the cache reads, by file name, as JSON. */}}
{{- define "larder.cacheFiles" -}}
{{- $files := dict -}}
{{- range include "larder.loginSecrets" . | fromJsonArray -}}
  {{- $_ := set $files (printf "%s.json" .) (dict "secret" . "key" ".dockerconfigjson") -}}
{{- end -}}
{{- with $secret := (.Values.rootCertificateAuthorities).secretName -}}
  {{- range $.Values.rootCertificateAuthorities.keys }}{{ $_ := set $files . (dict "secret" $secret "key" .) }}{{ end -}}
{{- end -}}
{{- toJson $files -}}
{{- end -}}

{{/* A missing Secret must not keep the pod from starting. */}}
{{- define "larder.loginsVolume" -}}
- name: logins
  projected:
    sources:
      {{- range include "larder.loginSecrets" . | fromJsonArray }}
      - secret:
          name: {{ quote . }}
          optional: true
          items: [{key: .dockerconfigjson, path: {{ printf "%s.json" . | quote }}}]
      {{- else }} []
      {{- end }}
{{- end -}}

{{/*
As JSON, the ports that the proxy had before and must go on serving, since pods name them. A port is added by the upgrade that
changes it, and dropped by the first later one that finds no pod with it.
*/}}
{{- define "larder.formerPorts" -}}
{{- if not (hasKey .Release "formerPorts") -}}
  {{- $installed := (lookup "v1" "ConfigMap" .Release.Namespace (include "larder.name" (list . "config"))).data | default dict -}}
  {{- $before := (get $installed "config.yaml" | fromYaml).proxy | default dict -}}
  {{- $ports := list $before.port | compact -}}
  {{- with $before.formerPorts -}}
    {{- $pods := (lookup "v1" "Pod" "" "").items | default list -}}
    {{- range $port := . -}}
      {{- range $pods -}}
        {{- if contains (printf "\"localhost:%d/" (int $port)) (toJson .spec) }}{{ $ports = append $ports $port }}{{ break }}{{ end -}}
      {{- end -}}
    {{- end -}}
  {{- end -}}
  {{- $numbers := list -}}
  {{- range $ports | toStrings | sortAlpha | uniq }}{{ $numbers = append $numbers (int .) }}{{ end -}}
  {{- /* The result is kept, because each use would list the cluster's pods again. */ -}}
  {{- $_ := set .Release "formerPorts" (without $numbers (int .Values.proxy.hostPort) (int .Values.proxy.metricsPort)) -}}
{{- end -}}
{{- toJson .Release.formerPorts -}}
{{- end -}}

{{/* A regular expression for each port that the proxy serves. */}}
{{- define "larder.anyProxyPort" -}}
({{ prepend (include "larder.formerPorts" . | fromJsonArray) (int .Values.proxy.hostPort) | join "|" }})
{{- end -}}

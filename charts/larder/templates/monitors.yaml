{{- range $component := include "larder.components" . | splitList " " }}
{{- $service := eq $component "cache" }}
{{- $monitor := get (get $.Values (include "larder.section" (list $ $component))) (ternary "serviceMonitor" "podMonitor" $service) }}
{{- if $monitor.create }}
{{- $endpoint := dict "port" "metrics" "interval" $monitor.scrapeInterval "scrapeTimeout" $monitor.scrapeTimeout }}
{{- $relabelings := list }}
{{- if eq $component "proxy" }}
{{- /* The proxy declares no metrics port, so its address is put together here, for IPv4 and IPv6. */}}
{{- $endpoint = omit $endpoint "port" }}
{{- range $pattern, $host := dict "([^:]+)" "${1}" "(.*:.*)" "[${1}]" }}
{{- $relabelings = append $relabelings (dict "action" "replace" "sourceLabels" (list "__meta_kubernetes_pod_ip") "regex" $pattern "targetLabel" "__address__" "replacement" (printf "%s:%d" $host (int $.Values.proxy.metricsPort))) }}
{{- end }}
{{- end }}
{{- with concat $relabelings ($monitor.relabelings | default list) }}
{{- $_ := set $endpoint "relabelings" . }}
{{- end }}
---
apiVersion: monitoring.coreos.com/v1
kind: {{ ternary "ServiceMonitor" "PodMonitor" $service }}
metadata:
  {{- merge (include "larder.metadata" (list $ $component) | fromYaml) (dict "labels" ($monitor.extraLabels | default dict)) | toYaml | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "larder.selector" (list $ (ternary "cache-peers" $component $service)) | nindent 6 }}
  {{ ternary "endpoints" "podMetricsEndpoints" $service }}:
    {{- list $endpoint | toYaml | nindent 4 }}
{{- end }}
{{- end }}

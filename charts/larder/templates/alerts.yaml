{{- if .Values.prometheusRule.create -}}
{{- $applies := dict "larder" true "larder-caching" .Values.caching "larder-rewriting" (include "larder.rewrites" .) -}}
{{- $disabled := .Values.prometheusRule.disabled | default list -}}
{{- $groups := list -}}
{{- range $group := (.Files.Get "files/alerts.yaml" | fromYaml).groups -}}
  {{- $rules := list -}}
  {{- range $group.rules -}}
    {{- if not (has .alert $disabled) }}{{ $rules = append $rules . }}{{ end -}}
    {{- $disabled = without $disabled .alert -}}
  {{- end -}}
  {{- if and $rules (get $applies $group.name) }}{{ $groups = append $groups (set $group "rules" $rules) }}{{ end -}}
{{- end -}}
{{- with $disabled -}}
  {{- fail (printf "prometheusRule.disabled: no alert is called %s" (first .)) -}}
{{- end -}}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- merge (include "larder.metadata" (list . "alerts") | fromYaml) (dict "labels" (.Values.prometheusRule.extraLabels | default dict)) | toYaml | nindent 2 }}
spec:
  groups:
    {{- toYaml $groups | nindent 4 }}
{{- end }}

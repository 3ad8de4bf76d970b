{{- if .Values.dashboard.create -}}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- merge (include "larder.metadata" (list . "dashboard") | fromYaml) (dict "labels" (.Values.dashboard.extraLabels | default dict)) | toYaml | nindent 2 }}
data:
  larder.json: |
    {{- .Files.Get "files/dashboard.json" | trim | nindent 4 }}
{{- end }}

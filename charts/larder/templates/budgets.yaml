{{- range $component := without (include "larder.components" . | splitList " ") "proxy" }}
{{- $pdb := (get $.Values (include "larder.section" (list $ $component))).pdb }}
{{- $replicated := and (eq $component "cache") (gt (int (include "larder.storage" $ | fromYaml).replicas) 1) }}
{{- if or $pdb.create $replicated }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "larder.metadata" (list $ $component) | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "larder.selector" (list $ $component) | nindent 6 }}
  unhealthyPodEvictionPolicy: AlwaysAllow
  {{- if has (toJson $pdb.maxUnavailable) (list "null" `""`) }}
  minAvailable: {{ $pdb.minAvailable | default 0 }}
  {{- else }}
  maxUnavailable: {{ $pdb.maxUnavailable }}
  {{- end }}
{{- end }}
{{- end }}

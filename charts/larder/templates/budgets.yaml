{{- range $part := without (include "larder.parts" . | splitList " ") "proxy" }}
{{- $pdb := (get $.Values (include "larder.section" (list $ $part))).pdb }}
{{- $replicated := and (eq $part "cache") (gt (int (include "larder.storage" $ | fromYaml).replicas) 1) }}
{{- if or $pdb.create $replicated }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "larder.metadata" (list $ $part) | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "larder.selector" (list $ $part) | nindent 6 }}
  unhealthyPodEvictionPolicy: AlwaysAllow
  {{- if has (toJson $pdb.maxUnavailable) (list "null" `""`) }}
  minAvailable: {{ $pdb.minAvailable | default 0 }}
  {{- else }}
  maxUnavailable: {{ $pdb.maxUnavailable }}
  {{- end }}
{{- end }}
{{- end }}


{{/* Kubernetes copies this label from the node to the pod since 1.35. The variable is empty without it. */}}
{{- define "larder.zoneEnv" -}}
{name: LARDER_ZONE, valueFrom: {fieldRef: {fieldPath: "metadata.labels['topology.kubernetes.io/zone']"}}}
{{- end -}}

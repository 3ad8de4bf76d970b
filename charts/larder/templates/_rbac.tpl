{{/* A role and its binding. Takes (list $ "component" "Role" rules), or "ClusterRole". With no rules there is neither. */}}
{{- define "larder.role" -}}
{{- $root := first . -}}
{{- $component := slice . 0 2 -}}
{{- $kind := index . 2 -}}
{{- $metadata := include "larder.metadata" $component | fromYaml -}}
{{- if eq $kind "ClusterRole" }}{{ $metadata = omit $metadata "namespace" }}{{ end -}}
{{- if and $root.Values.rbac.create (trim (last .)) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata:
  {{- toYaml $metadata | nindent 2 }}
rules:
  {{- trim (last .) | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  {{- toYaml $metadata | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: {{ $metadata.name }}}
subjects:
  - kind: ServiceAccount
    name: {{ include "larder.serviceAccountName" $component | quote }}
    namespace: {{ $root.Release.Namespace | quote }}
{{- end }}
{{- end -}}

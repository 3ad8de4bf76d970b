{{- /* docs/permissions.md gives the reason for each rule, and ../policies confines the rights to write. */}}
{{- include "larder.role" (list . "operator" "Role" (include "larder.operator.ownRules" .)) }}
{{- include "larder.role" (list . "operator" "ClusterRole" (include "larder.operator.clusterRules" .)) }}

{{- /* The name of the claim that holds the store, or nothing. */}}
{{- define "larder.storeClaim" }}
{{- if and .Values.caching (eq (include "larder.storage" . | fromYaml).kind "volume") }}
{{- .Values.registry.persistence.existingClaim | default (include "larder.name" (list . "cache")) }}
{{- end }}
{{- end }}

{{- define "larder.operator.ownRules" }}
{{- $name := include "larder.fullname" . }}
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  verbs: [create]
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  resourceNames: [{{ $name }}-operator]
  verbs: [get, update]
- apiGroups: [apps]
  resources: [deployments]
  resourceNames: [{{ $name }}-operator]
  verbs: [get]
- apiGroups: [""]
  resources: [secrets]
  verbs: [create]
- apiGroups: [""]
  resources: [secrets]
  resourceNames: [{{ $name }}-ca, {{ $name }}-webhook-tls, {{ $name }}-cache-tls{{ if .Values.caching }}, {{ $name }}-cache-files{{ end }}]
  verbs: [list, watch, update]
{{- if .Values.caching }}
- apiGroups: [""]
  resources: [secrets]
  verbs: [get{{ if .Values.secretAccess }}, update, delete{{ end }}]
- apiGroups: [""]
  resources: [configmaps]
  verbs: [create]
- apiGroups: [""]
  resources: [configmaps]
  resourceNames: [{{ $name }}-trust, {{ $name }}-store, {{ $name }}-exempt]
  verbs: [list, watch, update, patch]
- apiGroups: [""]
  resources: [services]
  resourceNames: [{{ $name }}-cache, {{ $name }}-bootstrap]
  verbs: [list, watch]
{{- with include "larder.storeClaim" . }}
- apiGroups: [""]
  resources: [persistentvolumeclaims]
  resourceNames: [{{ quote . }}]
  verbs: [list, watch]
{{- end }}
- apiGroups: [""]
  resources: [pods]
  verbs: [create, patch, delete]
- apiGroups: [""]
  resources: [pods/portforward]
  verbs: [get, create]
{{- end }}
{{- end }}

{{- define "larder.operator.clusterRules" }}
{{- if or (include "larder.rewrites" .) (not (include "larder.outsideCertificate" .)) }}
- apiGroups: [admissionregistration.k8s.io]
  resources: [mutatingwebhookconfigurations]
  resourceNames: [{{ include "larder.registrationName" . }}]
  verbs: [list, watch, patch]
{{- end }}
{{- if .Values.caching }}
- apiGroups: [larder.dev]
  resources: [cachedimages, repositories]
  verbs: [list, watch, create, patch, delete]
- apiGroups: [larder.dev]
  resources: [cachedimages/status, repositories/status]
  verbs: [update]
- apiGroups: [larder.dev]
  resources: [imagemirrors]
  verbs: [get, list, watch]
- apiGroups: [larder.dev]
  resources: [imagemirrors/status]
  verbs: [patch]
- apiGroups: [""]
  resources: [pods, nodes, namespaces, replicationcontrollers]
  verbs: [list, watch]
- apiGroups: [apps]
  resources: [deployments, statefulsets, daemonsets, replicasets, controllerrevisions]
  verbs: [list, watch]
- apiGroups: [batch]
  resources: [jobs, cronjobs]
  verbs: [list, watch]
- apiGroups: [""]
  resources: [events]
  verbs: [create, patch]
- apiGroups: [""]
  resources: [pods]
  verbs: [get, patch{{ if include "larder.rewrites" . }}, delete{{ end }}]
{{- if .Values.secretAccess }}
- apiGroups: [""]
  resources: [serviceaccounts{{ if include "larder.rewrites" . }}, resourcequotas{{ end }}]
  verbs: [list, watch]
- apiGroups: [""]
  resources: [secrets]
  verbs: [get, list, watch{{ if include "larder.rewrites" . }}, create, update, delete{{ end }}]
{{- end }}
{{- end }}
{{- end }}

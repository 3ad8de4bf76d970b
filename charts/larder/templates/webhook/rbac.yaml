{{- /* docs/permissions.md gives the reason for each rule, and ../policies confines the rights to write. */}}
{{- if include "larder.rewrites" . }}
{{- include "larder.role" (list . "webhook" "Role" (include "larder.webhook.ownRules" .)) }}
{{- include "larder.role" (list . "webhook" "ClusterRole" (include "larder.webhook.clusterRules" .)) }}
{{- end }}

{{- define "larder.webhook.ownRules" }}
- apiGroups: [""]
  resources: [configmaps]
  resourceNames: [{{ include "larder.name" (list . "trust") }}]
  verbs: [list, watch]
- apiGroups: [""]
  resources: [configmaps]
  resourceNames: [{{ include "larder.name" (list . "exempt") }}]
  verbs: [list, watch, patch]
{{- end }}

{{- define "larder.webhook.clusterRules" }}
- apiGroups: [admissionregistration.k8s.io]
  resources: [mutatingwebhookconfigurations]
  resourceNames: [{{ include "larder.registrationName" . }}]
  verbs: [list, watch]
- apiGroups: [""]
  resources: [namespaces]
  verbs: [get, list, watch]
- apiGroups: [""]
  resources: [nodes]
  verbs: [list, watch]
- apiGroups: [""]
  resources: [pods]
  verbs: [get, list, watch, patch{{ if include "larder.dryRuns" . }}, create{{ end }}]
{{- if .Values.secretAccess }}
- apiGroups: [""]
  resources: [secrets]
  verbs: [get, list, watch, create, update]
- apiGroups: [""]
  resources: [resourcequotas]
  verbs: [list]
{{- end }}
{{- end }}

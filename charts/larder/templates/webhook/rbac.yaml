{{- /* docs/install.md gives the reason for each rule. */}}
{{- if include "larder.rewrites" . }}
{{- include "larder.role" (list . "webhook" "Role" (include "larder.webhook.ownRules" .)) }}
{{- include "larder.role" (list . "webhook" "ClusterRole" (include "larder.webhook.clusterRules" .)) }}
{{- end }}

{{- define "larder.webhook.ownRules" }}
- apiGroups: [apps]
  resources: [daemonsets]
  resourceNames: [{{ include "larder.name" (list . "proxy") }}]
  verbs: [list, watch]
- apiGroups: [""]
  resources: [configmaps]
  resourceNames: [{{ include "larder.name" (list . "exempt") }}]
  verbs: [list, watch]
{{- end }}

{{- define "larder.webhook.clusterRules" }}
- apiGroups: [""]
  resources: [namespaces]
  verbs: [get, list, watch]
{{- if .Values.secretAccess }}
- apiGroups: [""]
  resources: [secrets]
  verbs: [get, list, watch, create, update]
{{- end }}
{{- end }}

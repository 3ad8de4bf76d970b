{{- /* As templates, so that an upgrade reaches them. They stay on uninstall, and users' resources with them. */}}
{{- if and .Values.caching .Values.crds.install }}
{{- range $path, $_ := .Files.Glob "files/crds/*.yaml" }}
{{- $metadata := dict "annotations" (dict "helm.sh/resource-policy" "keep") "labels" (include "larder.labels" (list $ "crds") | fromYaml) }}
---
{{ merge ($.Files.Get $path | fromYaml) (dict "metadata" $metadata) | toYaml }}
{{- end }}
{{- end }}

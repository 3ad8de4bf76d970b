{{/* Mutating webhooks are called in the order of their registrations' names, and Larder's must come last. */}}
{{- define "larder.registrationName" -}}
zzz-{{ include "larder.fullname" . }}
{{- end -}}

{{- define "larder.webhookPort" -}}
{{- int (.Values.controllers.webhook.port | default 9443) -}}
{{- end -}}

{{/* On the host's network, 8080 is too likely to be taken. */}}
{{- define "larder.webhookAdminPort" -}}
{{- with .Values.controllers.webhook }}{{ if .hostNetwork }}{{ int (.metricsPort | default 9444) }}{{ else }}8080{{ end }}{{ end -}}
{{- end -}}

{{/* Not empty when the webhook may create pods in dry runs. */}}
{{- define "larder.dryRuns" -}}
{{- $wanted := ne (toString .Values.controllers.webhook.dryRuns) "false" -}}
{{- if and $wanted (include "larder.rewrites" .) }}true{{ end -}}
{{- end -}}

{{/* The user name of a component's service account. Takes (list $ "component"). */}}
{{- define "larder.userName" -}}
system:serviceaccount:{{ (first .).Release.Namespace }}:{{ include "larder.serviceAccountName" . }}
{{- end -}}

{{/*
The fields that all of the registration's webhooks share. Takes (list $ "/path"). With an empty path, the operator adds a
secret one. Only a review that comes by a secret path is cached for, and any other gets the rewrite rules alone.
*/}}
{{- define "larder.webhook.common" -}}
{{- $root := first . -}}
{{- $larder := list (include "larder.userName" (list $root "webhook")) (include "larder.userName" (list $root "operator")) | uniq -}}
admissionReviewVersions: [v1]
clientConfig:
  service: {namespace: {{ $root.Release.Namespace | quote }}, name: {{ include "larder.name" (list $root "webhook") }}{{ with last . }}, path: {{ . }}{{ end }}}
sideEffects: NoneOnDryRun
matchConditions:
  {{- /* There is no namespaceSelector: AKS adds terms to that field and then owns it, which fails Helm's next upgrade. */}}
  - name: outside-system-namespaces
    expression: {{ printf "!(request.namespace in %s)" (list "kube-system" $root.Release.Namespace | uniq | toJson) | squote }}
  {{- /* Larder's own dry runs and rescues must not be rewritten. */}}
  - name: not-by-larder
    expression: {{ printf "!(request.userInfo.username in %s)" (toJson $larder) | squote }}
{{- end -}}

{{/* An expression for the list of a pod's images. Takes the pod's name in CEL. */}}
{{- define "larder.webhook.images" -}}
(({{ . }}.spec.?initContainers.orValue([]) + {{ . }}.spec.?containers.orValue([]) + {{ . }}.spec.?ephemeralContainers.orValue([])).map(it, it.?image.orValue('')) + {{ . }}.spec.?volumes.orValue([]).map(it, it.?image.?reference.orValue('')))
{{- end -}}

{{/* An expression that holds if a request gives a pod an image that names the proxy, by any spelling of the loopback. */}}
{{- define "larder.webhook.namesProxy" -}}
{{- $loopback := `([^/]+[.])?localhost|127[.][0-9.]+|0[.]0[.]0[.]0|\[[0:]+(1|ffff:[^/]+)?\]` -}}
{{ include "larder.webhook.images" "object" }}.exists(image, image.matches(r'(?i)^({{ $loopback }}):0*{{ include "larder.anyProxyPort" . }}/') && (oldObject == null || !(image in {{ include "larder.webhook.images" "oldObject" }})))
{{- end -}}

{{- define "larder.webhook.notes" -}}
{{- if and (include "larder.rewrites" .) (not (include "larder.dryRuns" .)) }}

Larder cannot check your admission policies here: that takes controllers.webhook.dryRuns.
Policies see rewritten image names, so an allow-list of registries refuses pods, and a deny-list misses them.
If a policy names images, add localhost:{{ int .Values.proxy.hostPort }}/<registry>/ to it, or set proxy.mode=mirror.
{{- end }}
{{- end -}}

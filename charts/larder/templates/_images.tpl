{{- define "larder.imageName" -}}
{{ .repository }}{{ with .tag }}:{{ . }}{{ end }}{{ with .digest }}@{{ . }}{{ end }}
{{- end -}}

{{/*
Not empty when the image under a component's own key can be run. In kuik's values, that of `controllers` or `proxy` is kuik's
unless the repository says otherwise, and that of `registry` is Distribution 2 unless the tag does.
*/}}
{{- define "larder.usesOwnImage" -}}
{{- $image := (get (first .).Values (include "larder.section" .)).image | default dict -}}
{{- if eq (last .) "cache" -}}
{{- if or (regexMatch "^v?3([.-]|$)" (toString $image.tag)) (and $image.digest $image.repository (not $image.tag)) }}true{{ end -}}
{{- else if and $image.repository (not (regexMatch "kube-image-keeper|kuik" $image.repository)) -}}
true
{{- end -}}
{{- end -}}

{{/* `image` and `imagePullPolicy` for a component's own container. */}}
{{- define "larder.image" -}}
{{- $root := first . -}}
{{- $image := mergeOverwrite (deepCopy $root.Values.image) (dict "tag" ($root.Values.image.tag | default $root.Chart.AppVersion)) -}}
{{- if ne (last .) "cache" -}}
{{- $own := (get $root.Values (include "larder.section" .)).image | default dict -}}
{{- if include "larder.usesOwnImage" . -}}
{{- $image = dict "repository" $own.repository "tag" ($own.tag | default $image.tag) "digest" $own.digest "pullPolicy" $image.pullPolicy -}}
{{- end -}}
{{- $_ := set $image "pullPolicy" ($own.pullPolicy | default $image.pullPolicy) -}}
{{- end -}}
image: {{ include "larder.imageName" $image | quote }}
imagePullPolicy: {{ $image.pullPolicy }}
{{- end -}}

{{- define "larder.distributionImage" -}}
{{- if include "larder.usesOwnImage" (list . "cache") -}}
{{- $image := merge (deepCopy .Values.registry.image) (dict "repository" "registry" "pullPolicy" "IfNotPresent") -}}
image: {{ include "larder.imageName" $image | quote }}
imagePullPolicy: {{ $image.pullPolicy }}
{{- else -}}
{{- include "larder.image" (list . "cache") -}}
{{- end -}}
{{- end -}}

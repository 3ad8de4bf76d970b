{{- /* `helm test`: each component answers where its clients look for it. */}}
{{- $component := list . "test" -}}
{{- $onNode := and .Values.caching .Values.proxy.hostNetwork -}}
{{- $webhook := include "larder.name" (list . "webhook") -}}
apiVersion: v1
kind: Pod
metadata:
  {{- include "larder.metadata" $component | nindent 2 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  {{- omit (include "larder.podSpec" (list . (ternary "proxy" "webhook" .Values.caching)) | fromYaml) "priorityClassName" "topologySpreadConstraints" | toYaml | nindent 2 }}
  restartPolicy: Never
  automountServiceAccountToken: false
  {{- if $onNode }}
  hostNetwork: true
  dnsPolicy: ClusterFirstWithHostNet
  {{- end }}
  containers:
    - name: test
      {{- include "larder.image" (list . "webhook") | nindent 6 }}
      {{- include "larder.securityContext" (list . "webhook") | nindent 6 }}
      command: [node, --input-type=module-typescript, -e, {{ .Files.Get "files/test.ts" | quote }}]
      env:
        - {name: WEBHOOK, value: {{ $webhook }}.{{ .Release.Namespace }}.svc}
        {{- if .Values.caching }}
        - {name: CACHE, value: {{ include "larder.name" (list . "cache") }}.{{ .Release.Namespace }}.svc}
        {{- end }}
        {{- if $onNode }}
        - {name: PROXY_PORT, value: {{ int .Values.proxy.hostPort | quote }}}
        {{- end }}
      resources:
        requests: {cpu: 10m, memory: 32Mi}
        limits: {memory: 128Mi}
      {{- if .Values.caching }}
      volumeMounts:
        - {name: trust, mountPath: /run/larder/trust, readOnly: true}
  volumes:
    - name: trust
      configMap:
        name: {{ include "larder.name" (list . "trust") }}
      {{- end }}

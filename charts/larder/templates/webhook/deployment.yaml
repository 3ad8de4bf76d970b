{{- $component := list . "webhook" -}}
{{- $hostNetwork := .Values.controllers.webhook.hostNetwork -}}
{{- $port := include "larder.webhookPort" . -}}
{{- if eq $port (include "larder.adminPort" $component) -}}
  {{- fail "controllers.webhook.port and the webhook's metrics port must differ" -}}
{{- end -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "larder.metadata" $component | nindent 2 }}
spec:
  replicas: {{ int .Values.controllers.replicas }}
  selector:
    matchLabels:
      {{- include "larder.selector" $component | nindent 6 }}
  # A rollout must not wait for a spare pod slot, which a full cluster lacks, or for a spare host port.
  strategy:
    rollingUpdate: {maxSurge: {{ if $hostNetwork }}0{{ else }}1{{ end }}, maxUnavailable: 1}
  template:
    metadata:
      {{- include "larder.podMetadata" (append $component (include "larder.startSettings" .)) | nindent 6 }}
    spec:
      {{- include "larder.podSpec" $component | nindent 6 }}
      automountServiceAccountToken: {{ include "larder.rewrites" . | default false }}
      {{- if $hostNetwork }}
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      {{- end }}
      containers:
        - {{ include "larder.container" $component | indent 10 | trim }}
            - --namespace={{ .Release.Namespace }}
            - --release={{ include "larder.fullname" . }}
            - --tls=/run/larder/tls
            - --port={{ $port }}
          ports:
            - {name: https, containerPort: {{ $port }}}
            - {name: metrics, containerPort: {{ include "larder.adminPort" $component }}}
          {{- with .Values.controllers.env }}
          env:
            {{- toYaml . | nindent 12 }}
          {{- end }}
          resources:
            {{- toYaml .Values.controllers.resources | nindent 12 }}
          volumeMounts:
            {{- include "larder.mounts" . | nindent 12 }}
            - {name: tls, mountPath: /run/larder/tls, readOnly: true}
      volumes:
        {{- include "larder.volumes" . | nindent 8 }}
        - name: tls
          secret:
            secretName: {{ include "larder.name" $component }}-tls
---
apiVersion: v1
kind: Service
metadata:
  {{- include "larder.metadata" $component | nindent 2 }}
spec:
  selector:
    {{- include "larder.selector" $component | nindent 4 }}
  ports:
    - {name: https, port: 443, targetPort: https}

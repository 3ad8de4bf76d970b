{{- $part := list . "webhook" -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "larder.metadata" $part | nindent 2 }}
spec:
  replicas: {{ int .Values.controllers.replicas }}
  selector:
    matchLabels:
      {{- include "larder.selector" $part | nindent 6 }}
  template:
    metadata:
      {{- include "larder.podMetadata" (append $part (include "larder.startSettings" .)) | nindent 6 }}
    spec:
      {{- include "larder.podSpec" $part | nindent 6 }}
      automountServiceAccountToken: {{ include "larder.rewrites" . | default false }}
      containers:
        - {{ include "larder.container" $part | indent 10 | trim }}
            - --namespace={{ .Release.Namespace }}
            - --release={{ include "larder.fullname" . }}
            - --tls=/run/larder/tls
            - --port=9443
          ports:
            - {name: https, containerPort: 9443}
            - {name: metrics, containerPort: 8080}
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
            secretName: {{ include "larder.name" $part }}-tls
---
apiVersion: v1
kind: Service
metadata:
  {{- include "larder.metadata" $part | nindent 2 }}
spec:
  selector:
    {{- include "larder.selector" $part | nindent 4 }}
  ports:
    - {name: https, port: 443, targetPort: https}

{{- $part := list . "operator" -}}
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
      containers:
        - {{ include "larder.container" $part | indent 10 | trim }}
            - --namespace={{ .Release.Namespace }}
            - --release={{ include "larder.fullname" . }}
            {{- if include "larder.outsideCertificate" . }}
            - --outside-certificate
            {{- end }}
          ports:
            - {name: metrics, containerPort: 8080}
          {{- with .Values.controllers.env }}
          env:
            {{- toYaml . | nindent 12 }}
          {{- end }}
          resources:
            {{- toYaml .Values.controllers.resources | nindent 12 }}
          volumeMounts:
            {{- include "larder.mounts" . | nindent 12 }}
            # For ImageMirrors.
            - {name: logins, mountPath: /run/larder/logins, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        {{- include "larder.volumes" . | nindent 8 }}
        {{- include "larder.loginsVolume" . | nindent 8 }}
        - {name: tmp, emptyDir: {}}

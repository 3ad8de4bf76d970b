{{- $part := list . "webhook" -}}
{{- $name := include "larder.name" $part -}}
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  name: {{ include "larder.fullname" . }}
  labels:
    {{- include "larder.labels" $part | nindent 4 }}
  {{- if include "larder.outsideCertificate" . }}
  annotations:
    cert-manager.io/inject-ca-from: {{ .Release.Namespace }}/{{ $name }}
  {{- end }}
webhooks:
  - name: pods.larder.dev
    admissionReviewVersions: [v1]
    # Whoever issues the certificate adds the caBundle.
    clientConfig:
      service: {namespace: {{ .Release.Namespace | quote }}, name: {{ $name }}, path: /mutate}
    failurePolicy: Ignore
    reinvocationPolicy: IfNeeded
    sideEffects: NoneOnDryRun
    timeoutSeconds: 5
    # The webhook applies every other opt-out itself, so that it can explain the skip on the pod.
    namespaceSelector:
      matchExpressions:
        - key: kubernetes.io/metadata.name
          operator: NotIn
          values: {{ list "kube-system" .Release.Namespace | uniq | toJson }}
    rules:
      - apiGroups: [""]
        apiVersions: [v1]
        resources: [pods]
        operations: [CREATE, UPDATE{{ if include "larder.rewrites" . }}, DELETE{{ end }}]
      - apiGroups: [""]
        apiVersions: [v1]
        resources: [pods/ephemeralcontainers]
        operations: [UPDATE]
    matchConditions:
      - name: spec-changed
        expression: request.operation != 'UPDATE' || object.spec != oldObject.spec
      # Deletions show the webhook an operator that recreates rewritten pods for ever.
      - name: deleted-by-an-operator
        expression: >-
          request.operation != 'DELETE' || (
          has(oldObject.metadata.annotations) && 'larder.dev/original-images' in oldObject.metadata.annotations &&
          !request.userInfo.username.startsWith('system:node:') &&
          !request.userInfo.username.startsWith('system:serviceaccount:kube-system:'))
{{- if include "larder.outsideCertificate" . }}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  {{- include "larder.metadata" $part | nindent 2 }}
spec:
  secretName: {{ $name }}-tls
  dnsNames: [{{ $name }}.{{ .Release.Namespace }}.svc]
  issuerRef:
    {{- toYaml .Values.controllers.webhook.certificateIssuerRef | nindent 4 }}
{{- end }}

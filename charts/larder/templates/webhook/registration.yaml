{{- $component := list . "webhook" -}}
{{- $name := include "larder.name" $component -}}
{{- $rewrites := include "larder.rewrites" . -}}
{{- $namesProxy := include "larder.webhook.namesProxy" . -}}
{{- $isUnmarked := "!object.metadata.?annotations.orValue({}).exists(key, key in ['larder.dev/original-images', 'larder.dev/skipped'])" -}}
{{- /* Whoever issues the certificate adds the caBundle. */ -}}
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  name: {{ include "larder.registrationName" . }}
  labels:
    {{- include "larder.labels" $component | nindent 4 }}
  {{- if include "larder.outsideCertificate" . }}
  annotations:
    cert-manager.io/inject-ca-from: {{ .Release.Namespace }}/{{ $name }}
  {{- end }}
webhooks:
  {{- if and .Values.caching (or (not $rewrites) (include "larder.dryRuns" .)) }}
  # The proxy's name must not take an image past the cluster's policies, so such a pod waits for a webhook that is down. Whoever
  # may change this registration, as a restore from a backup may, need not wait. A failure shows the path, so that is no secret one.
  - name: proxy-names.larder.dev
    {{- include "larder.webhook.common" (list . "/mutate") | nindent 4 }}
      - name: names-the-proxy
        expression: >-
          {{ $namesProxy }} &&
          !authorizer.group('admissionregistration.k8s.io').resource('mutatingwebhookconfigurations')
          .name('{{ include "larder.registrationName" . }}').check('update').allowed()
    failurePolicy: Fail
    timeoutSeconds: 5
    rules:
      - {apiGroups: [""], apiVersions: [v1], resources: [pods, pods/ephemeralcontainers], operations: [CREATE, UPDATE]}
  {{- end }}
  # The webhook applies opt-outs itself, so that it can explain the skip on the pod.
  - name: {{ if $rewrites }}caching{{ else }}pods{{ end }}.larder.dev
    {{- include "larder.webhook.common" (list . (empty $rewrites | ternary "/mutate" "")) | nindent 4 }}
      - name: spec-changed
        expression: >-
          request.operation != 'UPDATE' || object.spec != oldObject.spec ||
          object.metadata.?annotations[?'larder.dev/original-images'] != oldObject.metadata.?annotations[?'larder.dev/original-images']
      # Deletions show the webhook an operator that recreates rewritten pods for ever.
      - name: deleted-by-an-operator
        expression: >-
          request.operation != 'DELETE' || (
          has(oldObject.metadata.annotations) && 'larder.dev/original-images' in oldObject.metadata.annotations &&
          !request.userInfo.username.startsWith('system:node:') &&
          !request.userInfo.username.startsWith('system:serviceaccount:kube-system:'))
    failurePolicy: Ignore
    reinvocationPolicy: IfNeeded
    timeoutSeconds: 5
    rules:
      - {apiGroups: [""], apiVersions: [v1], resources: [pods], operations: [CREATE, UPDATE{{ if $rewrites }}, DELETE{{ end }}]}
      - {apiGroups: [""], apiVersions: [v1], resources: [pods/ephemeralcontainers], operations: [UPDATE]}
  {{- if $rewrites }}
  # The operator adds a match condition to each of these, so that neither is called for a node whose proxy is ready.
  {{- range $nodes, $seconds := dict "new-nodes" 30 "other-nodes" 3 }}
  - name: {{ $nodes }}.larder.dev
    {{- include "larder.webhook.common" (list $ "") | nindent 4 }}
    failurePolicy: Ignore
    timeoutSeconds: {{ $seconds }}
    rules:
      - {apiGroups: [""], apiVersions: [v1], resources: [pods/binding], operations: [CREATE]}
  {{- end }}
  # A call can go to a replica whose node has just been lost. Rescue makes up for that, but has to replace a pod with pull secrets.
  {{- range untilStep 1 5 1 }}
  - name: retry-{{ . }}.caching.larder.dev
    {{- include "larder.webhook.common" (list $ "") | nindent 4 }}
      - name: missed-with-pull-secrets
        expression: has(object.spec.imagePullSecrets) && {{ $isUnmarked }}
    failurePolicy: Ignore
    timeoutSeconds: 2
    rules:
      - {apiGroups: [""], apiVersions: [v1], resources: [pods], operations: [CREATE]}
  {{- end }}
  # Nothing makes up for the rewrite rules, so a pod that no call has reached gets a last one.
  - name: pods.larder.dev
    {{- include "larder.webhook.common" (list . "/mutate") | nindent 4 }}
      - name: missed
        expression: >-
          {{ $isUnmarked }} && !{{ $namesProxy }}
    failurePolicy: Ignore
    timeoutSeconds: 2
    rules:
      - {apiGroups: [""], apiVersions: [v1], resources: [pods], operations: [CREATE]}
  {{- end }}
{{- if include "larder.outsideCertificate" . }}
---
apiVersion: cert-manager.io/v1
kind: Certificate
metadata:
  {{- include "larder.metadata" $component | nindent 2 }}
spec:
  secretName: {{ $name }}-tls
  dnsNames: [{{ $name }}.{{ .Release.Namespace }}.svc]
  issuerRef:
    {{- toYaml .Values.controllers.webhook.certificateIssuerRef | nindent 4 }}
{{- end }}

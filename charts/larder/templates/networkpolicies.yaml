{{- /* Ingress only: where Larder may connect to is for `config.upstreams` to say. A node always reaches its own pods. */}}
{{- $policy := .Values.networkPolicy }}
{{- range $part := include "larder.parts" . | splitList " " }}
{{- if and $policy.create (not (and (eq $part "proxy") $.Values.proxy.hostNetwork)) }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "larder.metadata" (list $ $part) | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "larder.selector" (list $ $part) | nindent 6 }}
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: {{ include "larder.adminPort" (list $ $part) }}}]
      {{- with $policy.metricsFrom }}
      from:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    {{- with get (dict "webhook" 9443 "cache" 7443) $part }}
    - ports: [{port: {{ . }}}]
      {{- with $policy.nodeCidrs }}
      from:
        - podSelector:
            matchLabels:
              {{- omit (include "larder.selector" (list $ $part) | fromYaml) "app.kubernetes.io/component" | toYaml | nindent 14 }}
        {{- range . }}
        - ipBlock: {cidr: {{ quote . }}}
        {{- end }}
      {{- end }}
    {{- end }}
{{- end }}
{{- end }}
